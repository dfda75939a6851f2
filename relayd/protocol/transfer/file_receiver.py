"""The part of a node that receives files: it answers offers, and keeps the files that are under way."""

import logging

from relayd.native.packets import Arrival
from relayd.protocol.context import Context
from relayd.protocol.node import MAX_FLOWS
from relayd.protocol.peer import Peer
from relayd.protocol.stats import Drop, Files
from relayd.protocol.transfer.files import Begin, Outcome, Received
from relayd.protocol.transfer.incoming_file import IncomingFile, send_status
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, State, Status
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import Options
from relayd.protocol.wire.packets import MAX_MTU, NUMBERS, route_of

log = logging.getLogger(__name__)

MAX_TRANSFERS = 8  # files at once: each then has three blocks of the receiver's window
MAX_BLOCK_SYMBOLS, MAX_BLOCK_BYTES = 2048, 9 << 20  # the wire format's limits
_CROWDED_SILENCE = 5.0  # seconds after which a silent transfer gives way to a new one


class FileReceiver:
    def __init__(self, context: Context, files: Files, begin: Begin | None) -> None:
        """With no `begin`, files are refused."""
        self.transfers: dict[int, IncomingFile] = {}
        self.received: list[Received] = []  # for the daemon to take
        # Routes whose sender may not know the outcome yet, and when it last asked.
        self.unconfirmed: dict[int, float] = {}
        self._context, self._files, self._begin = context, files, begin
        self._stopping = False
        self._ended: dict[int, Status | None] = {}  # kept so that a late offer does not start the file again

    def stop(self, now: float) -> None:
        """Give up the files under way. The node may be about to restart, so their senders are not told."""
        self._stopping = True
        for transfer in list(self.transfers.values()):
            transfer.fail("the receiver was stopped", now)

    def _end(self, transfer: IncomingFile, outcome: Outcome, now: float) -> None:
        del self.transfers[transfer.route]
        transfer.close(outcome, now)
        self._record(transfer.peer, transfer.route, transfer.offer, outcome, now - transfer.started, now)

    def _withdraw(self, route: int | None, now: float) -> None:
        """The sender has begun this file again under another route, so it has neither ended nor failed."""
        if route is not None and (transfer := self.transfers.pop(route, None)):
            transfer.close(Outcome(False, "withdrawn"), now)
            self._remember(route, None)

    def _remember(self, route: int, status: Status | None) -> None:
        if len(self._ended) >= MAX_FLOWS:
            oldest = next(iter(self._ended))
            del self._ended[oldest]
            self.unconfirmed.pop(oldest, None)
        self._ended[route] = status

    def _record(
        self, peer: Peer, route: int, offer: Offer, outcome: Outcome, seconds: float, now: float
    ) -> None:
        more, one_way = bool(offer.flags & OfferFlag.MORE), bool(offer.flags & OfferFlag.ONE_WAY)
        self.received.append(
            Received(route, plain_name(offer.name), offer.size, seconds, outcome, more, one_way)
        )
        self._files.count(outcome.ok, offer.size)
        status = Status(State.STORED if outcome.ok else State.FAILED, text=outcome.text.encode())
        self._remember(route, None if one_way else status)
        if not one_way:
            self.unconfirmed[route] = now
            if not self._stopping or outcome.ok:
                send_status(peer, route, status, now)

    def on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        route = route_of(arrival.flow)
        transfer = self._heard_of(route, peer, now)
        if transfer:
            transfer.on_arrival(arrival, now)
        else:
            peer.traffic.drops[Drop.LATE if route in self._ended else Drop.NO_ROUTE] += arrival.data_packets

    def _heard_of(self, route: int, peer: Peer, now: float) -> IncomingFile | None:
        transfer = self.transfers.get(route)
        if transfer:
            transfer.heard = now
            if peer.replaces(transfer.peer, now):
                transfer.peer = peer
        return transfer

    def on_note(self, peer: Peer, note: Note, now: float) -> None:
        transfer = self._heard_of(note.route, peer, now)
        if note.kind == Kind.GOODBYE:
            self._withdraw(Options.decode(note.content).replaces, now)
            if transfer and note.route in self.transfers:
                transfer.fail("the sender gave up", now)
            self.unconfirmed.pop(note.route, None)
        elif note.kind == Kind.OFFER:
            offer = Offer.decode(note.content)
            peer.traffic.unknown_options += offer.options.unknown
            self._withdraw(offer.options.replaces, now)
            if transfer:
                transfer.on_offer(offer, now)
            else:
                self._on_new_offer(peer, note.route, offer, now)
        else:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1

    def _on_new_offer(self, peer: Peer, route: int, offer: Offer, now: float) -> None:
        if self._stopping:
            return
        refusal = None
        if route in self._ended:
            if route in self.unconfirmed:
                self.unconfirmed[route] = now
            if status := self._ended[route]:
                send_status(peer, route, status, now)
        elif self._begin is None:
            refusal = "it is an exit with no --output, so it takes no files"
        elif offer.receiver:
            send_status(peer, route, Status(State.FORGOTTEN), now)
        elif _too_large(offer):
            refusal = "the file or its blocks are larger than the protocol allows"
        elif self._has_place(now) and (upload := self._begin(plain_name(offer.name), offer.size)):
            transfer = IncomingFile(self._context, route, offer, upload, peer, self.transfers, self._end, now)
            self.transfers[route] = transfer
            transfer.on_offer(offer, now)
        elif offer.flags & OfferFlag.ONE_WAY:
            refusal = "too many files are arriving, and a one-way sender cannot wait; nothing was stored"
        else:
            peer.traffic.drops[Drop.TOO_MANY_FLOWS] += 1
            log.warning("making a sender wait: too many files are arriving, or the disk has hung")
            send_status(peer, route, Status(State.BUSY), now)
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
