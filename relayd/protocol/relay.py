"""A relay: it carries each route that comes to it on to the next node, and the engine does the rest."""

import logging
import random

from relayd.protocol.context import MEMORY_FOR_FILES
from relayd.protocol.link.link import HEADER_BYTES
from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.node import Node
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.settings import PAPER_BATCH_SIZE, LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tracing.witness import TraceEnd, Witness
from relayd.protocol.wire.limits import MAX_HOPS
from relayd.protocol.wire.messages import Note, NoteKind, Opening, RouteKind
from relayd.protocol.wire.traces import Role

log = logging.getLogger(__name__)

_UNLIMITED = 1 << 30  # bytes
# A file may have here what the onward link sends in so many round trips of the link before and so many
# seconds more, for a busy host; and so many packets on top.
_ALLOWANCE_RTTS, _ALLOWANCE_SECONDS, _ALLOWANCE_PACKETS = 2.0, 0.02, 8


class _Splice(Owner):
    """A route's two segments."""

    def __init__(self, back: Segment, onward: Segment, port: NextPort, name: int, witness: Witness) -> None:
        self._back, self._onward, self._port, self._name, self._witness = back, onward, port, name, witness
        self._opening = back.opening  # as it was last passed on
        back.owner = onward.owner = self

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        self._other(segment).send_note(note.kind, note.content, now, segment.oldest_batch(note.oldest))
        if note.kind == NoteKind.TRACE and segment is self._back:
            self._witness.answer(note, Role.RELAY, segment, self._port, 0, now)

    def steer(self, segment: Segment, now: float) -> None:
        if self._opening != self._back.opening:
            self._opening = self._back.opening
            self._onward.send_opening(_passed_on(self._opening, self._name), now)
            self._port.neighbour.review(now)
        for inward, outward in ((self._back, self._onward), (self._onward, self._back)):
            inward.tell_path(outward.path, now)
            if inward.inflow is not None:
                inward.link.engine.set_flow(
                    inward.inflow, allowance=_allowance(inward.inflow, inward, outward)
                )
                if outward.can_send:
                    inward.route(outward)

    def on_closed(self, segment: Segment, now: float) -> None:
        self._other(segment).close(now)

    def _other(self, segment: Segment) -> Segment:
        return self._onward if segment is self._back else self._back


def _passed_on(opening: Opening, relay: int) -> Opening:
    return opening._replace(ahead=opening.ahead[1:], behind=(*opening.behind, relay))


def _allowance(flow: int, inward: Segment, outward: Segment) -> float:
    """The bytes that a flow may have here, or on their way here. Live traffic is free until it waits."""
    before, link, kind = inward.link, outward.link, inward.opening.kind
    is_waiting = link.engine.backlog(flow) > _ALLOWANCE_PACKETS * link.mtu
    if kind is not RouteKind.FILE and not (link.is_full or is_waiting):
        return _UNLIMITED
    rate = link.sending_rate
    seconds, packets = _ALLOWANCE_RTTS * before.rtt + _ALLOWANCE_SECONDS, _ALLOWANCE_PACKETS
    # Where a link repairs nothing, batches wait here until they end, and for others to interleave with.
    guard = before.peers_guard if isinstance(before, TwoWayLink) else 0
    if guard or link.is_open_loop:
        seconds += 2 * guard
        packets += 2 * (1 + link.bulk.depth) * (inward.opening.batch_size or PAPER_BATCH_SIZE)
    share = MEMORY_FOR_FILES / max(link.demand.files, 1)
    return min(rate * seconds, share) + packets * (link.mtu + HEADER_BYTES)


class Relay(Node):
    def __init__(self, rng: random.Random, listen: LinkSettings, *nexts: LinkSettings) -> None:
        """A route that names none of its next links takes the first."""
        super().__init__(rng, listen, nexts)
        self._name = rng.getrandbits(32)

    @property
    def flow_count(self) -> int:
        return len(self._routes)

    def _accept(self, segment: Segment, now: float) -> bool:
        opening = segment.opening
        number = opening.ahead[0] if opening.ahead else 1
        if self._name in opening.behind:  # it has come round a loop, and goes no further
            segment.owner = TraceEnd(self._witness, Role.RELAY, 1 + opening.behind.index(self._name))
            return True
        if not 0 < number <= len(self.paths) or len(opening.behind) >= MAX_HOPS - 1:
            segment.received.drop(Drop.NO_ROUTE, 1)
            return False
        port = self.paths[number - 1]
        onward = port.open(_passed_on(opening, self._name), now)
        if onward is None:
            segment.received.drop(Drop.TOO_MANY_FLOWS, 1)
            return False
        _Splice(segment, onward, port, self._name, self._witness)
        log.debug("a new route from %s", segment.peer())
        return True
