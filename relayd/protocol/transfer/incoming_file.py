"""One file as it arrives: its batches are decoded into blocks, which go to the disk in order."""

import math
from collections.abc import Callable, Sized

from relayd.native.packets import Arrival, Batch, Lane, Run
from relayd.protocol.context import Context, Timed
from relayd.protocol.peer import Peer
from relayd.protocol.recoding.collector import Collector
from relayd.protocol.recoding.incoming import IncomingBatch
from relayd.protocol.settings import DEFAULT_TARGET
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.assembly import Assembly
from relayd.protocol.transfer.files import Outcome, Upload
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.wire.labels import Label
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, State, Status

_WINDOW_BYTES, _WINDOW_BLOCKS = 32 << 20, 24  # blocks not yet on disk, shared by all the files arriving
_ONE_WAY_QUIET = 2.0  # seconds to wait for late packets, after a one-way sender has finished
# A file's first data may take so many timeouts, since the sender chose its timeout before it knew the path.
_FIRST_TIMEOUTS = 3
_TICK = 0.01  # seconds between looks at the disk's progress
# A status goes out once so many packets have come, which holds statuses to 1% of a shared channel, and so
# many seconds have passed, which is often enough for a progress bar. A trickle gets a few in the sender's
# timeout.
_STATUS_PACKETS, _STATUS_INTERVAL, _STATUSES_PER_TIMEOUT = 32, 0.2, 8
# Where a node gives no credit, the sender paces itself by statuses. They then come after this many seconds
# if there are the packets, and after _STATUS_INTERVAL if not.
_PACING_INTERVAL = 0.015


def send_status(peer: Peer, route: int, status: Status, now: float) -> None:
    peer.neighbour.start_note(route, DEFAULT_TARGET, Kind.STATUS, status.encode(), now)


class IncomingFile(Timed):
    def __init__(
        self,
        context: Context,
        route: int,
        offer: Offer,
        upload: Upload,
        peer: Peer,
        arriving: Sized,
        on_end: Callable[["IncomingFile", Outcome, float], None],
        now: float,
    ) -> None:
        """It shares its memory with all the files in `arriving`."""
        super().__init__()
        self.route, self.offer, self.peer = route, offer, peer
        self.name = plain_name(offer.name)
        self.heard = self.started = now
        self._context, self._upload, self._arriving, self._on_end = context, upload, arriving, on_end
        self._identity = context.rng.getrandbits(32) or 1
        self._collector: Collector | None = None
        self._assemblies: dict[int, Assembly] = {}
        self._open: dict[int, Batch] = {}  # on a slow path a batch is open for minutes, and counts meanwhile
        self._decoded: dict[int, bytes | bytearray] = {}  # waiting for the blocks before them
        self._appended = 0
        self._finishing = self._ended = self._elastic = False
        self._serial = self._packets = self._written_at_status = 0
        self._closed_at = self._status_at = self._data_at = now

    @property
    def bytes_arrived(self) -> int:
        offer = self.offer
        partial = sum(each.symbols - each.missing for each in self._assemblies.values())
        whole = (self._appended + len(self._decoded)) * offer.block_bytes
        return min(whole + partial * offer.symbol_size, offer.size)

    def on_offer(self, offer: Offer, now: float) -> None:
        self.offer = self.offer._replace(
            flags=self.offer.flags | offer.flags,
            batches=max(self.offer.batches, offer.batches),
            timeout=max(self.offer.timeout, offer.timeout),
            digest=self.offer.digest or offer.digest,
        )
        self._write()
        self._send_status(now)
        self._context.wake_by(now + _TICK, self)

    def on_arrival(self, arrival: Arrival, now: float) -> None:
        if self._collector is None:
            self._collector = Collector(self._context, self.peer.traffic, self, arrival, now)
        self._packets += arrival.data_packets
        self._data_at, self._elastic = now, bool(arrival.ttl)
        self._collector.absorb(arrival, self.peer.session, now)
        self._context.wake_by(now + _TICK, self)

    def waits_for_top_up(self, incoming: IncomingBatch, expected: bool, now: float) -> bool:
        return False

    def on_rank(self, incoming: IncomingBatch, batch: Batch, largest: int, now: float) -> None:
        if incoming.closed:
            self._take(incoming, batch, now)
        else:
            self._open[incoming.number] = batch

    def direct(self, lane: Lane, incoming: IncomingBatch, seconds: float, now: float) -> bool:
        return True

    def roll(self, lane: Lane, now: float) -> bool:
        return False

    def on_run(self, incoming: IncomingBatch, run: Run, largest: int, now: float) -> None:
        self._packets += len(run.times)
        self._data_at = run.times[-1]
        self.on_rank(incoming, run.batch, largest, now)

    def on_close(self, incoming: IncomingBatch, largest: int, now: float) -> None:
        self._closed_at = now
        self._open.pop(incoming.number, None)
        if incoming.batch:
            self._take(incoming, incoming.batch, now)

    def on_timer(self, now: float) -> None:
        if self._ended:
            return
        offer, upload = self.offer, self._upload
        stragglers = _ONE_WAY_QUIET + (self._collector.pause_length if self._collector else 0)
        if upload.outcome:
            self._on_end(self, upload.outcome, now)
        elif not self._finishing and now - self.heard > self._timeout:
            self.fail(f"nothing came from the sender for {self._timeout} s", now)
        elif not self._finishing and offer.flags & OfferFlag.FINISHED and now - self._data_at > stragglers:
            self.fail("the sender has finished", now)
        else:
            if now >= self._status_due() or self._written() > self._written_at_status:
                self._send_status(now)
            writing = self._finishing or self._written() < self._appended
            self._context.wake_by(
                min(now + (_TICK if writing else _STATUS_INTERVAL), self._status_due()), self
            )

    @property
    def _timeout(self) -> int:
        waits_for_answer = self._collector is None and not self.offer.flags & OfferFlag.ONE_WAY
        return self.offer.timeout * (_FIRST_TIMEOUTS if waits_for_answer else 1)

    def _status_due(self) -> float:
        if not self._packets:
            return math.inf
        if self._elastic:
            busy, trickle = _STATUS_INTERVAL, self.offer.timeout / _STATUSES_PER_TIMEOUT
        else:
            busy, trickle = _PACING_INTERVAL, _STATUS_INTERVAL
        return self._status_at + (busy if self._packets >= _STATUS_PACKETS else max(trickle, busy))

    def fail(self, why: str, now: float) -> None:
        if self._finishing:
            return  # all of it is here: let the disk decide
        share = math.floor(100 * self.bytes_arrived / (self.offer.size or 1))
        self._on_end(self, Outcome(False, f"incomplete, {share}% arrived: {why}; nothing was stored"), now)

    def close(self, outcome: Outcome, now: float) -> None:
        self._ended = True
        if not outcome.ok:
            self._upload.abort()
        self._appended = self.offer.blocks  # nothing more is wanted
        self._assemblies.clear()
        self._decoded.clear()
        self._open.clear()
        if self._collector:
            self._context.wake_by(now, self._collector)

    def _written(self) -> int:
        return -(-self._upload.written // self.offer.block_bytes)

    def _window(self) -> range:
        # A decoder's equations take memory even where its symbols are tiny.
        block_bytes = self.offer.block_symbols * max(self.offer.symbol_size, 1024)
        blocks = _WINDOW_BYTES // (block_bytes * max(len(self._arriving), 1))
        first = self._written()
        return range(first, min(first + min(max(blocks, 1), _WINDOW_BLOCKS), self.offer.blocks))

    def _take(self, incoming: IncomingBatch, batch: Batch, now: float) -> None:
        label, drops = Label.decode(batch.label, self._appended), self.peer.traffic.drops
        index, first, incoming.rows_taken = label.block, incoming.rows_taken, batch.rank
        if index < self._appended or index in self._decoded:
            return
        if index not in self._assemblies and index in self._window():
            self._assemblies[index] = Assembly(self.offer.symbols_in(index), self.offer.symbol_size)
        assembly = self._assemblies.get(index)
        if assembly is None and index < self.offer.blocks:
            drops[Drop.MEMORY] += batch.rank - first
            if self.offer.flags & OfferFlag.ONE_WAY:
                slow = self._written() < self._appended
                self.fail(
                    "the disk is too slow for the sender's --rate" if slow else "too much was lost", now
                )
        elif assembly is None or not assembly.fits(label, batch):
            drops[Drop.MALFORMED] += batch.rank - first
        elif data := assembly.add(label, batch, first):
            del self._assemblies[index]
            self._decoded[index] = data
            self._write()

    def _write(self) -> None:
        while self._appended in self._decoded:
            data = self._decoded.pop(self._appended)
            self._upload.append(memoryview(data)[: self.offer.bytes_in(self._appended)])
            self._appended += 1
        if self._appended == self.offer.blocks and self.offer.digest and not self._finishing:
            self._finishing = True
            self._upload.finish(self.offer.digest)

    def _missing(self, index: int) -> int:
        if index < self._appended or index in self._decoded:
            return 0
        missing = (
            self._assemblies[index].missing if index in self._assemblies else self.offer.symbols_in(index)
        )
        for batch in self._open.values():
            if Label.decode(batch.label, self._appended).block == index:
                missing -= batch.rank
        return max(missing, 1)

    def _send_status(self, now: float) -> None:
        window, collector = self._window(), self._collector
        self._packets, self._status_at, self._written_at_status = 0, now, window.start
        if self.offer.flags & OfferFlag.ONE_WAY:
            return
        self._serial += 1
        closed, symbols, lacking = (
            (collector.oldest_open, collector.symbols, collector.lacking) if collector else (0, 0, 0)
        )
        status = Status(
            State.RECEIVING, self._identity, self._serial, self.offer.batches, closed, now - self._closed_at,
            symbols, lacking, window.start, tuple(map(self._missing, window)),
        )  # fmt: skip
        send_status(self.peer, self.route, status, now)
