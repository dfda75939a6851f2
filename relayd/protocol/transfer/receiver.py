"""The receiving end of file transfers."""

import logging
import math
import random

from relayd.native.packets import Batch
from relayd.protocol.context import Timed
from relayd.protocol.link.receive_session import Run
from relayd.protocol.node import MAX_FLOWS, Node, Peer, Side
from relayd.protocol.recoding.collector import Collector, IncomingBatch
from relayd.protocol.settings import DEFAULT_TARGET, LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.assembly import Assembly
from relayd.protocol.transfer.files import Begin, Outcome, Received, Upload
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.wire.labels import Label
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, State, Status
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.packets import LIVE, MAX_MTU, NUMBERS

log = logging.getLogger(__name__)

MAX_TRANSFERS = 8
MAX_BLOCK_SYMBOLS, MAX_BLOCK_BYTES = 2048, 9 << 20
_WINDOW_BYTES, _WINDOW_BLOCKS = 32 << 20, 24  # blocks not yet on disk, shared by all transfers
_CROWDED_SILENCE = 5.0  # a silent transfer gives way to a new one after this long
_ONE_WAY_QUIET = 2.0  # for stragglers, after a one-way sender has finished
_TICK = 0.01
# A status goes out every _BUSY_INTERVAL if that many packets came, and otherwise every _IDLE_INTERVAL.
_BUSY_PACKETS, _BUSY_INTERVAL, _IDLE_INTERVAL = 32, 0.015, 0.2


class Transfer(Timed):
    def __init__(
        self, node: "FileReceiver", route: int, offer: Offer, upload: Upload, peer: Peer, now: float
    ):
        super().__init__()
        self.route, self.offer, self.peer = route, offer, peer
        self.name = plain_name(offer.name)
        self.heard = self.started = now
        self._node, self._upload = node, upload
        self._identity = node.context.rng.getrandbits(32) or 1
        self._collector: Collector | None = None
        self._assemblies: dict[int, Assembly] = {}
        self._decoded: dict[int, bytes] = {}  # waiting for the blocks before them
        self._appended = 0
        self._finishing = False
        self._serial = self._packets = self._written_told = 0
        self._closed_at = self._told_at = self._data_at = now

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
            digest=self.offer.digest or offer.digest,
        )
        self._write()
        self._tell(now)
        self._node.context.wake_by(now + _TICK, self)

    def on_run(self, run: Run, now: float) -> None:
        if self._collector is None:
            self._collector = Collector(self._node.context, self._node.traffic[Side.LISTEN], self, run, now)
        self._packets += run[6]
        self._data_at = now
        self._collector.absorb(run, self.peer.inbound, now)
        self._node.context.wake_by(now + _TICK, self)

    def patient(self, incoming: IncomingBatch, now: float) -> bool:
        return False

    def on_rank(self, incoming: IncomingBatch, batch: Batch, now: float) -> None:
        if incoming.closed:
            self._take(incoming, batch, now)

    def on_close(self, incoming: IncomingBatch, now: float) -> None:
        self._closed_at = now
        if incoming.batch:
            self._take(incoming, incoming.batch, now)

    def on_timer(self, now: float) -> None:
        if self._node.transfers.get(self.route) is not self:
            return
        offer, upload = self.offer, self._upload
        stragglers = _ONE_WAY_QUIET + (self._collector.file_quiet if self._collector else 0)
        if upload.outcome:
            self._node.end(self, upload.outcome, now)
        elif not self._finishing and now - self.heard > offer.timeout:
            self.fail(f"nothing came from the sender for {offer.timeout} s", now)
        elif not self._finishing and offer.flags & OfferFlag.FINISHED and now - self._data_at > stragglers:
            self.fail("the sender has finished", now)
        else:
            due = _BUSY_INTERVAL if self._packets >= _BUSY_PACKETS else _IDLE_INTERVAL
            if (self._packets and now - self._told_at >= due) or self._written() > self._written_told:
                self._tell(now)
            waiting = self._finishing or self._packets or self._written() < self._appended
            self._node.context.wake_by(now + (_TICK if waiting else _IDLE_INTERVAL), self)

    def fail(self, why: str, now: float) -> None:
        if self._finishing:
            return  # all of it is here: let the disk decide
        share = math.floor(100 * self.bytes_arrived / (self.offer.size or 1))
        self._node.end(self, Outcome(False, f"incomplete, {share}% arrived: {why}; nothing was stored"), now)

    def close(self, outcome: Outcome, now: float) -> None:
        if not outcome.ok:
            self._upload.abort()
        self._appended = self.offer.blocks  # nothing more is wanted
        self._assemblies.clear()
        self._decoded.clear()
        if self._collector:
            self._node.context.wake_by(now, self._collector)

    def _written(self) -> int:
        return -(-self._upload.written // self.offer.block_bytes)

    def _window(self) -> range:
        # A decoder's equations take memory even where its symbols are tiny.
        block_bytes = self.offer.block_symbols * max(self.offer.symbol_size, 1024)
        blocks = _WINDOW_BYTES // (block_bytes * max(len(self._node.transfers), 1))
        first = self._written()
        return range(first, min(first + min(max(blocks, 1), _WINDOW_BLOCKS), self.offer.blocks))

    def _take(self, incoming: IncomingBatch, batch: Batch, now: float) -> None:
        label, drops = Label.decode(batch.label, self._appended), self._node.traffic[Side.LISTEN].drops
        index, first, incoming.taken = label.block, incoming.taken, batch.rank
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
        return self._assemblies[index].missing if index in self._assemblies else self.offer.symbols_in(index)

    def _tell(self, now: float) -> None:
        window, collector = self._window(), self._collector
        self._packets, self._told_at, self._written_told = 0, now, window.start
        if self.offer.flags & OfferFlag.ONE_WAY:
            return
        self._serial += 1
        closed, symbols, lacking = (
            (collector.unclosed, collector.symbols, collector.lacking) if collector else (0, 0, 0)
        )
        status = Status(
            State.RECEIVING, self._identity, self._serial, self.offer.batches, closed, now - self._closed_at,
            symbols, lacking, window.start, tuple(map(self._missing, window)),
        )  # fmt: skip
        self._node.answer(self.peer, self.route, status, now)


class FileReceiver(Node):
    def __init__(self, rng: random.Random, link: LinkSettings, begin: Begin | None) -> None:
        """With no `begin`, files are refused."""
        super().__init__(rng, link, None)
        self.transfers: dict[int, Transfer] = {}
        self.received: list[Received] = []  # for the daemon to take
        # Routes whose sender may not know the outcome yet, and when it last asked.
        self.unconfirmed: dict[int, float] = {}
        self._begin = begin
        self._stopping = False
        self._ended: dict[int, Status | None] = {}  # kept so that a late offer does not start the file again

    @property
    def flow_count(self) -> int:
        return len(self.transfers)

    def flush(self, now: float) -> None:
        # It may be about to restart, so senders are not told to give up.
        self._stopping = True
        for transfer in list(self.transfers.values()):
            transfer.fail("the receiver was stopped", now)

    def answer(self, peer: Peer, route: int, status: Status, now: float) -> None:
        self.say(peer.sender, route, DEFAULT_TARGET, Kind.STATUS, status.encode(), now)

    def end(self, transfer: Transfer, outcome: Outcome, now: float) -> None:
        del self.transfers[transfer.route]
        transfer.close(outcome, now)
        self._record(transfer.peer, transfer.route, transfer.offer, outcome, now - transfer.started, now)

    def _record(
        self, peer: Peer, route: int, offer: Offer, outcome: Outcome, seconds: float, now: float
    ) -> None:
        more, one_way = bool(offer.flags & OfferFlag.MORE), bool(offer.flags & OfferFlag.ONE_WAY)
        self.received.append(
            Received(route, plain_name(offer.name), offer.size, seconds, outcome, more, one_way)
        )
        if outcome.ok:
            self.files.done += 1
            self.files.bytes_done += offer.size
        else:
            self.files.failed += 1
        if len(self._ended) >= MAX_FLOWS:
            oldest = next(iter(self._ended))
            del self._ended[oldest]
            self.unconfirmed.pop(oldest, None)
        status = Status(State.STORED if outcome.ok else State.FAILED, text=outcome.text.encode())
        self._ended[route] = None if one_way else status
        if not one_way:
            self.unconfirmed[route] = now
            if not self._stopping or outcome.ok:
                self.answer(peer, route, status, now)

    def _on_run(self, peer: Peer, run: Run, now: float) -> None:
        route = run[0] >> 8
        transfer = self._heard_of(route, peer, now)
        if transfer and not run[2] & LIVE:
            transfer.on_run(run, now)
            return
        self.traffic[Side.LISTEN].drops[Drop.LATE if route in self._ended else Drop.NO_ROUTE] += run[6]
        if run[2] & LIVE:
            log.warning("live traffic is arriving, but this node receives files; `relayd exit` takes both")

    def _heard_of(self, route: int, peer: Peer, now: float) -> Transfer | None:
        transfer = self.transfers.get(route)
        if transfer:
            transfer.heard = now
            if peer.replaces(transfer.peer, now):
                transfer.peer = peer
        return transfer

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        transfer = self._heard_of(note.route, peer, now)
        if note.kind == Kind.GOODBYE:
            if transfer:
                transfer.fail("the sender gave up", now)
            self.unconfirmed.pop(note.route, None)
        elif note.kind == Kind.OFFER:
            offer = Offer.decode(note.content)
            self.traffic[Side.LISTEN].unknown_options += offer.options
            if transfer:
                transfer.on_offer(offer, now)
            else:
                self._on_new_offer(peer, note.route, offer, now)
        else:
            self.traffic[Side.LISTEN].drops[Drop.UNKNOWN_TYPE] += 1

    def _on_new_offer(self, peer: Peer, route: int, offer: Offer, now: float) -> None:
        if self._stopping:
            return
        refusal = None
        if route in self._ended:
            if route in self.unconfirmed:
                self.unconfirmed[route] = now
            if status := self._ended[route]:
                self.answer(peer, route, status, now)
        elif self._begin is None:
            refusal = "it is an exit with no --output, so it takes no files"
        elif offer.receiver:
            self.answer(peer, route, Status(State.FORGOTTEN), now)
        elif _too_large(offer):
            refusal = "the file or its blocks are larger than the protocol allows"
        elif self._has_place(now) and (upload := self._begin(plain_name(offer.name), offer.size)):
            transfer = self.transfers[route] = Transfer(self, route, offer, upload, peer, now)
            transfer.on_offer(offer, now)
        elif offer.flags & OfferFlag.ONE_WAY:
            refusal = "too many files are arriving, and a one-way sender cannot wait; nothing was stored"
        else:
            self.traffic[Side.LISTEN].drops[Drop.TOO_MANY_FLOWS] += 1
            log.warning("making a sender wait: too many files are arriving, or the disk has hung")
            self.answer(peer, route, Status(State.BUSY), now)
        if refusal:
            self._record(peer, route, offer, Outcome(False, refusal), 0.0, now)

    def _has_place(self, now: float) -> bool:
        if len(self.transfers) >= MAX_TRANSFERS:
            quietest = min(self.transfers.values(), key=lambda transfer: transfer.heard)
            if now - quietest.heard > _CROWDED_SILENCE:
                quietest.fail("the sender fell silent, and another needed its place", now)
        return len(self.transfers) < MAX_TRANSFERS


def _too_large(offer: Offer) -> bool:
    return (
        offer.block_symbols > MAX_BLOCK_SYMBOLS
        or offer.symbol_size > MAX_MTU
        or offer.block_bytes > MAX_BLOCK_BYTES
        or offer.blocks > NUMBERS
    )
