"""A node's part in a trace: it probes its links, and says what it knows of them."""

from relayd.protocol.context import Context
from relayd.protocol.link.receive_session import ReceiveSession
from relayd.protocol.peer import Peer
from relayd.protocol.port import NextPort
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.timing import LIVE_TIMING
from relayd.protocol.tracing.prober import Prober
from relayd.protocol.wire.notes import PathState
from relayd.protocol.wire.traces import Count, LinkEnd, Role, Trace, TraceReply

_MOST_PROBED = 16  # links at once, which bounds what traces cost a node
_MEMORY = 5.0  # seconds after a trace for which a link's probing rate still holds


class Witness:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._probers: dict[Neighbour, Prober] = {}

    def reply(
        self, trace: Trace, hop: int, role: Role, peer: Peer | None, onward: NextPort | None, now: float
    ) -> TraceReply:
        """The question came from that peer, unless this node asks it."""
        reply = TraceReply(trace.round, hop, role)
        if peer:
            ranks = peer.traffic.ranks
            reply = reply._replace(
                octets=peer.traffic.bytes_received,
                batches=sum(ranks),
                rank=sum(rank * count for rank, count in enumerate(ranks)),
                previous=self._look_at(peer.neighbour, peer.session, trace, now),
            )
        if onward:
            neighbour, sessions = onward.neighbour, (each.session for each in onward.peers.values())
            latest = max(sessions, key=lambda session: session.heard, default=None)
            reply = reply._replace(
                next=self._look_at(neighbour, latest, trace, now)._replace(one_way=onward.is_one_way),
                next_address=self._context.address_of(onward.name, b""),
                next_error=neighbour.health.error,
            )
        return reply

    def forget(self, now: float) -> None:
        self._probers = {key: each for key, each in self._probers.items() if now < each.until + _MEMORY}

    def _look_at(
        self, neighbour: Neighbour, session: ReceiveSession | None, trace: Trace, now: float
    ) -> LinkEnd:
        self.forget(now)
        prober, control = self._probers.get(neighbour), neighbour.control
        if trace.probes and (prober or len(self._probers) < _MOST_PROBED):
            prober = self._probers[neighbour] = prober or Prober(self._context, neighbour)
            prober.on_trace(trace, now)
        report = control.last_report
        end = LinkEnd(
            sent=Count.of(report.session, report.highest, report.packets) if report else Count(),
            round_trip=control.status(now).measured.round_trip,
            queue=control.add_to_path(PathState(), LIVE_TIMING, now).queue,
            capacity=control.capacity,
            overloads=prober.overloads if prober else 0,
        )
        if session is None:
            return end
        return end._replace(
            received=Count.of(int.from_bytes(session.prefix), session.highest, session.packets)
        )
