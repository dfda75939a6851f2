"""Where an attempt's blocks come from: one file's own bytes, or the records of a bundle."""

from typing import Protocol

from relayd.protocol.transfer.files import File, Hash
from relayd.protocol.transfer.parcels import Parcel, Parcels
from relayd.protocol.wire.jobs import SAFE, JobOffer, JobStatus
from relayd.protocol.wire.messages import Offer, OfferFlag, Status

_UNACKNOWLEDGED = 128  # bytes of replies that are worth an offer, since every status repeats them until then
_LAST_BLOCKS, _LEAST_SYMBOLS = 4, 32  # for each path, in what is left; and in one of those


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
    """One path's share of a bundle."""

    is_bundle = True

    def __init__(self, offer: Offer, job: JobOffer, parcels: Parcels) -> None:
        self.symbol_size, self.block_symbols, self.size = job.symbol_size, job.block_symbols, job.size
        self.wants_offer = self.is_silent = self._said_idle = False
        self.unsafe_bytes = self._taken = 0
        self._offer, self._job, self._parcels = offer, job, parcels
        self._unsafe: dict[int, tuple[Parcel, int]] = {}  # by block, each with its bytes
        self._acknowledged = 0  # bytes of replies

    @property
    def bytes_taken(self) -> int:
        return self._parcels.packer.bytes_done

    @property
    def drained(self) -> bool:
        return self._parcels.packer.drained

    @property
    def busy(self) -> bool:
        return self._parcels.packer.busy

    @property
    def idle(self) -> bool:
        return self._parcels.packer.waits_for_stream and self._parcels.answered

    def take(self, symbols: int) -> bytes | None:
        room, paths, left = symbols * self.symbol_size, self._parcels.paths, self.size - self.bytes_taken
        if paths > 1 and left > 0:  # blocks shrink towards the end, so that the paths finish together
            room = min(
                room,
                max(left // (_LAST_BLOCKS * paths * self.symbol_size), _LEAST_SYMBOLS) * self.symbol_size,
            )
        taken = self._parcels.take(self, room, self.block_symbols * self.symbol_size)
        if taken is None:
            return None
        (parcel, data), self._said_idle = taken, False
        if not self._offer.flags & OfferFlag.ONE_WAY:
            self._unsafe[self._taken] = parcel, len(data)
            self.unsafe_bytes += len(data)
        self._taken += 1
        return data

    def offer(self) -> Offer:
        self.wants_offer, self._acknowledged = False, self._parcels.received
        job = self._job._replace(block=max(self._taken - 1, 0), acknowledged=self._acknowledged)
        self._said_idle = self.idle
        return _with_job(
            self._offer._replace(flags=self._offer.flags | OfferFlag(OfferFlag.IDLE * self.idle)), job
        )

    def on_status(self, status: Status) -> Status:
        """A block is let go once it is safe, and the replies to it have come."""
        (window, offset, replied), parcels = JobStatus.decode(status.options.job or b""), self._parcels
        parcels.on_replies(offset, status.text)
        safe = {status.written + at for at, needs in enumerate(status.missing) if needs == SAFE}
        for index in list(self._unsafe) if parcels.received >= replied else ():
            if index < status.written or index in safe:
                parcel, size = self._unsafe.pop(index)
                parcels.on_safe(parcel)
                self.unsafe_bytes -= size
        news = parcels.received - self._acknowledged
        self.wants_offer = news > (0 if parcels.received < replied else _UNACKNOWLEDGED)
        self.wants_offer |= self.idle and not self._said_idle
        untouched = (self.block_symbols,) * (window - len(status.missing))
        return status._replace(missing=tuple(needs % SAFE for needs in status.missing) + untouched)


def _with_job(offer: Offer, job: JobOffer) -> Offer:
    return offer._replace(options=offer.options._replace(job=job.encode()))
