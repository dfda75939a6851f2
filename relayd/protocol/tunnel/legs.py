"""An entry's paths, and which of them lead to the exit in use: that of the last one given that is up."""

import logging
import math
from collections.abc import Callable

from relayd.protocol.context import Context, Timer
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.route import Route
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.tracing.witness import Witness
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.wire.hellos import Hello
from relayd.protocol.wire.messages import Note, NoteKind, Opening, PathFlag

log = logging.getLogger(__name__)

_LAST_PATH_GRACE = 0.3  # seconds for which the last of several paths may answer before another is trusted
_SURE = 2.0  # seconds for which a path must name another exit, since one that restarts gets a new name
# The exit's answer to a hello is late after so many seconds and round trips. Its first gets the last figure.
_ANSWER_SLACK, _ANSWER_TRIPS, _FIRST_ANSWER = 0.5, 2, 2.0


class Leg(Owner):
    def __init__(
        self, legs: "Legs", context: Context, witness: Witness, port: NextPort, opening: Opening, name: str
    ) -> None:
        self.route = Route(context, port, opening, self, self._on_opened)
        self.far_end = FarEnd(context, witness, port, name, self.ask)
        self.origin: int | None = None  # of the exit that has answered since the route was opened
        self.heard, self.differs_since = -math.inf, math.inf
        self.rtt = 0.0  # as of the last answer
        self.is_reported = False  # as leading to another exit
        self._legs = legs

    @property
    def is_up(self) -> bool:
        return self.origin is not None and not self.route.path.flags & PathFlag.SILENT

    def ask(self, now: float) -> None:
        path = self.route.path
        if self.route.segment:
            self.route.segment.send_note(NoteKind.HELLO, self._legs.hello(now).encode(), now)
        usual = _ANSWER_SLACK + _ANSWER_TRIPS * (path.delay + path.rounds)
        self.far_end.on_asked(_FIRST_ANSWER if self.origin is None else usual, now)

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        if note.kind != NoteKind.HELLO:
            super().on_note(segment, note, now)
            return
        hello = Hello.decode(note.content)
        is_first = self.heard == -math.inf
        self.origin, self.heard, self.rtt = hello.origin, now, 2 * segment.path.delay
        self.far_end.on_heard(segment.path.hops, now)
        self._legs.choose(now)
        if hello.origin == self._legs.origin:
            self._legs.on_answer(segment, hello, now)
        if hello.asks or (is_first and hello.carries_ip):  # the exit learns the round trip from a hello
            self.ask(now)

    def steer(self, segment: Segment, now: float) -> None:
        if segment.path.flags & PathFlag.SILENT and self.origin is not None:
            self.far_end.on_asked(_ANSWER_SLACK, now)
        self._legs.choose(now)

    def on_closed(self, segment: Segment, now: float) -> None:
        self.origin, self.differs_since = None, math.inf
        self._legs.end.remove_leg(segment)

    def _on_opened(self, segment: Segment, now: float) -> None:
        self.ask(now)
        self._legs.choose(now)


class Legs:
    def __init__(
        self,
        context: Context,
        end: TunnelEnd,
        hello: Callable[[float], Hello],
        on_answer: Callable[[Segment, Hello, float], None],
    ) -> None:
        self.all: list[Leg] = []
        self.end, self.hello, self.on_answer = end, hello, on_answer
        self.origin: int | None = None  # of the exit in use
        self._context, self._timer, self._trusts_any_at = context, Timer(self.choose), math.inf

    def open(self, now: float) -> None:
        self._trusts_any_at = now + _LAST_PATH_GRACE
        if len(self.all) > 1:
            self._context.wake_by(self._trusts_any_at, self._timer)
        for leg in self.all:
            leg.route.open(now)

    def choose(self, now: float) -> None:
        """A lone path is used before it has answered, since it can lead to only one exit."""
        last = next((leg for leg in reversed(self.all) if leg.is_up), None)
        if last and last.origin != self.origin and (last is self.all[-1] or now >= self._trusts_any_at):
            self.origin = last.origin
            self.end.restart()
        # Those that lead elsewhere are closed first, or what they hold would be copied to the new exit.
        for leg in sorted(self.all, key=lambda each: each.origin == self.origin):
            segment, is_ours = leg.route.segment, leg.origin is not None and leg.origin == self.origin
            if segment is None:
                continue
            if is_ours or len(self.all) == 1:
                self.end.add_leg(segment)
            elif segment in self.end.legs:  # its serial numbers would be taken for the other exit's
                segment.close(now)
            if is_ours:
                segment.route(end=self.end.slot)
                leg.differs_since, leg.is_reported = math.inf, False
            elif leg.origin is not None and last:
                self._note_difference(leg, last, now)
        self.end.steer()

    def _note_difference(self, leg: Leg, used: Leg, now: float) -> None:
        leg.differs_since = min(leg.differs_since, now)
        if min(leg.heard, used.heard) - leg.differs_since > _SURE and not leg.is_reported:
            leg.is_reported = True
            numbers = sorted(self.all.index(each) + 1 for each in (leg, used))
            log.warning(
                "--next %d and %d lead to different exits, or workers of one; only the last is used",
                *numbers, extra={"state_of": f"exits {numbers}"},
            )  # fmt: skip
