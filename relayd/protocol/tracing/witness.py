"""A node's part in a trace: it probes its links, and says what it knows of them."""

from collections.abc import Callable

from relayd.protocol.context import Context
from relayd.protocol.link.health import LinkState
from relayd.protocol.link.link import Link
from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.tracing.prober import Prober
from relayd.protocol.wire.messages import Note, NoteKind
from relayd.protocol.wire.traces import Count, LinkEnd, Role, Trace, TraceReply

_MOST_PROBED = 16  # links at once, which bounds what traces cost a node
_MEMORY = 5.0  # seconds after a trace for which a link's probing rate still holds


class Witness:
    def __init__(self, context: Context, tally: Callable[[], None]) -> None:
        """`tally` brings the node's counters up to date."""
        self._context, self._tally = context, tally
        self._probers: dict[Link, Prober] = {}

    def answer(
        self, note: Note, role: Role, back: Segment, onward: NextPort | None, seen_at: int, now: float
    ) -> None:
        """In a loop, `seen_at` is the hop at which this node first had it. May raise MalformedError."""
        trace, traffic = Trace.decode(note.content), back.received
        self._tally()
        reply = self.describe(trace, onward, now)._replace(
            hop=len(back.opening.behind) + 1, role=role, seen_at=seen_at, octets=traffic.bytes_received,
            batches=sum(traffic.ranks), rank=sum(rank * count for rank, count in enumerate(traffic.ranks)),
            previous=self._look_at(back, trace, now),
        )  # fmt: skip
        back.send_note(NoteKind.TRACE_REPLY, reply.encode(), now)

    def describe(self, trace: Trace, onward: NextPort | None, now: float) -> TraceReply:
        """The part of a reply that is about the next link."""
        reply, segments = TraceReply(trace.round, 0), onward.neighbour.segments.values() if onward else ()
        if onward is None:
            return reply
        segment = next(reversed(list(segments)), None)
        end = self._look_at(segment, trace, now) if segment else LinkEnd()
        return reply._replace(
            next=end._replace(one_way=onward.is_one_way, is_dead=onward.health.state is LinkState.DEAD),
            next_address=self._context.address_of(onward.name, b""),
            next_error=onward.health.error,
        )

    def forget(self, now: float) -> None:
        self._probers = {key: each for key, each in self._probers.items() if now < each.until + _MEMORY}

    def _look_at(self, segment: Segment, trace: Trace, now: float) -> LinkEnd:
        link = segment.link
        if not isinstance(link, TwoWayLink) or not link.is_up:
            return LinkEnd()
        self.forget(now)
        prober, counts = self._probers.get(link), link.engine.link_counts(link.slot)
        if trace.probes and (prober or len(self._probers) < _MOST_PROBED):
            prober = self._probers[link] = prober or Prober(self._context, link)
            prober.on_trace(trace, segment, now)
        settled = int(counts["acked_packets"] + counts["lost_packets"])
        return LinkEnd(
            Count.of(link.name, int(counts["highest_received"]), int(counts["received_packets"])),
            Count.of(link.name, settled, int(counts["acked_packets"] + counts["late_packets"])),
            link.rtt if link.is_measured else None,
            link.queue_delay,
            link.rate if link.is_full else link.settings.rate,
            prober.overloads if prober else 0,
        )


class TraceEnd(Owner):
    """A trace's route, at the node where it ends."""

    def __init__(self, witness: Witness, role: Role, seen_at: int = 0) -> None:
        self._witness, self._role, self._seen_at = witness, role, seen_at

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        if note.kind == NoteKind.TRACE:
            self._witness.answer(note, self._role, segment, None, self._seen_at, now)
        else:
            super().on_note(segment, note, now)
