"""Asks every node of a path, round after round, and keeps their recent replies."""

from collections import deque
from collections.abc import Callable

from relayd.protocol.context import Context, Timed
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.route import Route, opening_of
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.settings import SourceSettings
from relayd.protocol.tracing.findings import Ending, Findings
from relayd.protocol.tracing.hops import Answer, measure
from relayd.protocol.tracing.witness import Witness
from relayd.protocol.wire.codec import MalformedError, difference
from relayd.protocol.wire.limits import MAX_HOPS
from relayd.protocol.wire.messages import Note, NoteKind, RouteKind
from relayd.protocol.wire.traces import ROUNDS, Role, Trace, TraceReply

# Rounds are so many seconds apart; or so many of the slowest reply's
# delays, so that on a slow path one round has left its queues before the next.
LEAST_GAP, _GAP_TRIPS = 0.25, 1.5
_PROBED_ROUNDS = 3  # for which a question asks for probes, since the next may be lost
_KEPT_ROUNDS = 40  # that the figures are of: 10 s on a quick path
_FRESH, _FRESH_ROUNDS = 2.5, 4  # a node has stopped answering after so many seconds and so many rounds


class Survey(Timed, Owner):
    def __init__(
        self,
        context: Context,
        witness: Witness,
        port: NextPort,
        probes: int,
        on_round: Callable[[float], None],
        now: float,
    ) -> None:
        """Each link is to carry up to so many datagrams a second."""
        super().__init__()
        opening, self.started = opening_of(RouteKind.TRACE, SourceSettings()), now
        self._route = Route(context, port, opening, self, lambda segment, now: None)
        self.least_gap, self.rounds = LEAST_GAP, 0
        self._context, self._witness, self._port = context, witness, port
        self._probes, self._on_round = probes, on_round
        self._asked: deque[float] = deque(maxlen=_KEPT_ROUNDS)  # when each round was
        self._answers: dict[int, deque[Answer]] = {}  # by hop. This node's own are hop 0
        self._heard: dict[int, tuple[float, float]] = {}  # by hop: when its last reply came, and how late
        # Rounds that were on the path together, which a slow link may have had no room for.
        self._crowded: set[int] = set()
        self._route.open(now)
        context.wake_by(now, self)

    def stop(self, now: float) -> None:
        self._route.close(now)
        self._context.cancel(self)

    def gap(self, now: float) -> float:
        """Seconds between rounds."""
        delays = (delay for at, delay in self._heard.values() if now - at < _FRESH + _FRESH_ROUNDS * delay)
        return max(self.least_gap, _GAP_TRIPS * max(delays, default=0))

    def on_timer(self, now: float) -> None:
        gap = self.gap(now)
        trace = Trace(self.rounds, self._probes, _PROBED_ROUNDS * gap)
        self._asked.append(now)
        self._keep(Answer(self.rounds, now, self._witness.describe(trace, self._port, now)))
        self._crowded.discard(self.rounds - _KEPT_ROUNDS)
        self.rounds += 1
        if self._route.segment:
            self._route.segment.send_note(NoteKind.TRACE, trace.encode(), now)
        self._context.wake_by(now + gap, self)
        self._on_round(now)

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        if note.kind != NoteKind.TRACE_REPLY:
            super().on_note(segment, note, now)
            return
        reply = TraceReply.decode(note.content)
        if reply.hop > MAX_HOPS:
            raise MalformedError("a trace's reply is from too far")
        age = difference(self.rounds, reply.round, ROUNDS)
        if 0 < age <= len(self._asked):
            if age > 1:
                self._crowded.update(range(self.rounds - age, self.rounds))
            self._heard[reply.hop] = now, now - self._asked[-age]
            self._keep(Answer(self.rounds - age, self._asked[-age], reply))

    def findings(self, now: float) -> Findings:
        fresh = max(_FRESH, _FRESH_ROUNDS * self.gap(now))
        count = max((hop for hop, (at, _) in self._heard.items() if now - at < fresh), default=0)
        if count not in self._answers:  # no round has gone yet
            return Findings([], Ending.BREAK)
        _, asked_at, last = self._answers[count][-1]
        reported = {each.reply.next.sent for each in self._answers[count] if asked_at - each.asked_at < fresh}
        ending = Ending.BREAK
        if last.seen_at:
            ending = Ending.LOOP
        elif last.role != Role.RELAY:
            ending = Ending.END
        elif len(reported) > 1 and not last.next.is_dead:  # the node after it still reports new packets
            ending, count = Ending.HIDDEN, count + 1
        elif last.next.one_way:
            ending = Ending.ONE_WAY
        hops = [
            measure(hop, self._recent(hop - 1), self._recent(hop), self._crowded)
            for hop in range(1, count + 1)
        ]
        if ending in (Ending.BREAK, Ending.ONE_WAY):
            return Findings(hops, ending, last.next_address, last.next_error, is_dead=last.next.is_dead)
        return Findings(hops, ending, loops_to=last.seen_at)

    def _keep(self, answer: Answer) -> None:
        answers = self._answers.setdefault(answer.reply.hop, deque(maxlen=_KEPT_ROUNDS))
        if not answers or answer.round > answers[-1].round:
            answers.append(answer)

    def _recent(self, hop: int) -> list[Answer]:
        return [each for each in self._answers.get(hop, ()) if self.rounds - each.round <= _KEPT_ROUNDS]
