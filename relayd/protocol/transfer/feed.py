"""One path's share of a job's blocks, and the offer that describes the job on that path."""

from relayd.protocol.transfer.parcels import Parcel, Parcels
from relayd.protocol.wire.jobs import SAFE, Offer, OfferFlag, Status

_UNACKNOWLEDGED = 128  # bytes of replies that are worth an offer, since every status repeats them until then
_LAST_BLOCKS, _LEAST_SYMBOLS = 4, 32  # for each path, in what is left; and in one of those


class Feed:
    def __init__(self, offer: Offer, parcels: Parcels) -> None:
        self.symbol_size, self.block_symbols, self.size = offer.symbol_size, offer.block_symbols, offer.size
        self.wants_offer = False  # it has news for the receiver
        self.is_silent = self._said_idle = False
        self.unsafe_bytes = 0  # in blocks that a restart of the receiver would cost
        self._offer, self._parcels = offer, parcels
        self._unsafe: dict[int, tuple[Parcel, int]] = {}  # by block, each with its bytes
        self._taken = 0  # blocks
        self._acknowledged = 0  # bytes of replies

    @property
    def bytes_taken(self) -> int:
        return self._parcels.packer.bytes_done

    @property
    def drained(self) -> bool:
        """Whether it has given all its blocks."""
        return self._parcels.packer.drained

    @property
    def busy(self) -> bool:
        """Whether it is still making the next."""
        return self._parcels.packer.busy

    @property
    def idle(self) -> bool:
        """Whether it waits for a pipe, and for nothing from the receiver."""
        return self._parcels.packer.waits_for_stream and self._parcels.answered

    def take(self, symbols: int, now: float) -> bytes | None:
        """The next block, if there is one now. It should have about so many symbols."""
        room, paths, left = symbols * self.symbol_size, self._parcels.paths, self.size - self.bytes_taken
        if paths > 1 and left > 0:  # blocks shrink towards the end, so that the paths finish together
            room = min(
                room,
                max(left // (_LAST_BLOCKS * paths * self.symbol_size), _LEAST_SYMBOLS) * self.symbol_size,
            )
        taken = self._parcels.take(self, room, self.block_symbols * self.symbol_size, now)
        if taken is None:
            return None
        (parcel, data), self._said_idle = taken, False
        if not self._offer.flags & OfferFlag.ONE_WAY:
            self._unsafe[self._taken] = parcel, len(data)
            self.unsafe_bytes += len(data)
        self._taken += 1
        return data

    def offer(self) -> Offer:
        self.wants_offer, self._acknowledged, self._said_idle = False, self._parcels.received, self.idle
        return self._offer._replace(
            flags=self._offer.flags | OfferFlag(OfferFlag.IDLE * self._parcels.has_nothing_to_send),
            block=max(self._taken - 1, 0),
            acknowledged=self._acknowledged,
        )

    def on_status(self, status: Status) -> Status:
        """Returns it with what is missing of every block that may be sent. Raises MalformedError.

        A block is let go once it is safe, and the replies to it have come.
        """
        parcels = self._parcels
        parcels.on_replies(status.offset, status.text)
        safe = {status.written + at for at, needs in enumerate(status.missing) if needs == SAFE}
        for index in list(self._unsafe) if parcels.received >= status.replied else ():
            if index < status.written or index in safe:
                parcel, size = self._unsafe.pop(index)
                parcels.on_safe(parcel)
                self.unsafe_bytes -= size
        news = parcels.received - self._acknowledged
        self.wants_offer = news > (0 if parcels.received < status.replied else _UNACKNOWLEDGED)
        self.wants_offer |= self.idle and not self._said_idle
        untouched = (self.block_symbols,) * (status.window - len(status.missing))
        return status._replace(missing=tuple(needs % SAFE for needs in status.missing) + untouched)
