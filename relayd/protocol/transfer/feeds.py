"""Where an attempt's blocks come from: one file's own bytes, or the records of a bundle."""

from typing import Protocol

from relayd.protocol.transfer.files import File, Hash
from relayd.protocol.transfer.packer import Packer
from relayd.protocol.wire.jobs import SAFE, JobOffer, JobStatus
from relayd.protocol.wire.messages import Offer, Status
from relayd.protocol.wire.records import Record
from relayd.protocol.wire.replies import take_replies

_UNACKNOWLEDGED = 128  # bytes of replies that are worth an offer, since every status repeats them until then
_EARLY_PARTS = 64  # of replies, kept while one before them is missing


class Feed(Protocol):
    symbol_size: int
    block_symbols: int  # at most
    wants_offer: bool  # it has news for the receiver
    is_bundle: bool
    unsafe_bytes: int  # in blocks that a restart of the receiver would cost, where it need not cost all
    size: int  # bytes in all, as far as they are known

    @property
    def bytes_taken(self) -> int: ...

    @property
    def drained(self) -> bool:
        """Whether it has given all its blocks."""

    @property
    def busy(self) -> bool:
        """Whether it is still making the next."""

    @property
    def idle(self) -> bool:
        """Whether it waits for its source, and for nothing from the receiver."""

    def take(self, symbols: int) -> bytes | None:
        """The next block, if there is one now. It should have about so many symbols. May raise OSError."""

    def offer(self) -> Offer:
        """What describes it to the receiver."""

    def on_status(self, status: Status) -> Status:
        """Returns it with what is missing of every block that may be sent. May raise MalformedError."""


class PlainFeed:
    """The format that every release takes."""

    busy = idle = is_bundle = False
    unsafe_bytes = 0

    def __init__(self, offer: Offer, job: JobOffer | None, file: File, digest: Hash) -> None:
        self.symbol_size, self.block_symbols, self.size = offer.symbol_size, offer.block_symbols, offer.size
        self.wants_offer = False
        self.digest = b"" if offer.size else digest.digest()
        self._offer, self._job, self._file, self._hash = offer, job, file, digest
        self._taken = 0

    @property
    def bytes_taken(self) -> int:
        return min(self._taken * self._offer.block_bytes, self._offer.size)

    @property
    def drained(self) -> bool:
        return self._taken == self._offer.blocks

    def take(self, symbols: int) -> bytes | None:
        if self.drained:
            return None
        data = self._file.read(self.bytes_taken, self._offer.bytes_in(self._taken))
        self._hash.update(data)
        self._taken += 1
        if self.drained:
            self.digest, self.wants_offer = self._hash.digest(), True
        return data

    def offer(self) -> Offer:
        self.wants_offer, offer = False, self._offer._replace(digest=self.digest)
        return _with_job(offer, self._job._replace(block=max(self._taken - 1, 0))) if self._job else offer

    def on_status(self, status: Status) -> Status:
        return status


class BundleFeed:
    """It keeps each block's records until the receiver has them safe, and its replies to them have come."""

    is_bundle = True

    def __init__(self, offer: Offer, job: JobOffer, packer: Packer, one_way: bool) -> None:
        self.symbol_size, self.block_symbols, self.size = job.symbol_size, job.block_symbols, job.size
        self.wants_offer = False
        self._offer, self._job, self._packer, self._one_way = offer, job, packer, one_way
        self._taken = self.unsafe_bytes = 0
        self._kept: dict[int, tuple[list[Record], int]] = {}  # by block: its records, and its bytes
        self._replies, self._early = bytearray(), dict[int, bytes]()
        self._received = self._acknowledged = 0  # bytes of replies

    @property
    def bytes_taken(self) -> int:
        return self._packer.bytes_done

    @property
    def drained(self) -> bool:
        return self._packer.drained

    @property
    def busy(self) -> bool:
        return self._packer.busy

    @property
    def idle(self) -> bool:
        return self._packer.waits_for_stream and self.answered

    @property
    def answered(self) -> bool:
        """Whether the receiver has dealt with every block so far."""
        return not self._kept and self._received > 0

    def take(self, symbols: int) -> bytes | None:
        block = self._packer.take(symbols * self.symbol_size)
        if block is None:
            return None
        data, self._taken = block.finish(with_checksum=self._one_way), self._taken + 1
        if not self._one_way:
            self._kept[self._taken - 1] = block.records, len(data)
            self.unsafe_bytes += len(data)
        return data

    def give_back(self) -> None:
        """The attempt is over, and another will send what this one could not."""
        while self._kept:
            self._packer.give_back(self._kept.popitem()[1][0])

    def offer(self) -> Offer:
        self.wants_offer, self._acknowledged = False, self._received
        return _with_job(
            self._offer, self._job._replace(block=max(self._taken - 1, 0), acknowledged=self._received)
        )

    def on_status(self, status: Status) -> Status:
        window, offset, replied = JobStatus.decode(status.options.job or b"")
        if offset <= self._received or len(self._early) < _EARLY_PARTS:
            self._early[offset] = max(status.text, self._early.get(offset, b""), key=len)
        while self._early and (first := min(self._early)) <= self._received:
            part = self._early.pop(first)[self._received - first :]
            self._replies += part
            self._received += len(part)
        for reply in take_replies(self._replies):
            self._packer.on_reply(reply)
        safe = {status.written + at for at, needs in enumerate(status.missing) if needs == SAFE}
        for index in list(self._kept) if self._received >= replied else ():
            if index < status.written or index in safe:
                self.unsafe_bytes -= self._kept.pop(index)[1]
        news = self._received - self._acknowledged
        self.wants_offer = news > (0 if self._received < replied else _UNACKNOWLEDGED)
        untouched = (self.block_symbols,) * (window - len(status.missing))
        return status._replace(missing=tuple(needs % SAFE for needs in status.missing) + untouched)


def _with_job(offer: Offer, job: JobOffer) -> Offer:
    return offer._replace(options=offer.options._replace(job=job.encode()))
