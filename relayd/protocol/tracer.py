"""The role behind `relayd trace`: a source that only asks."""

import random

from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.settings import DEFAULT_TARGET, LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tracing.findings import Ending
from relayd.protocol.tracing.prober import PROBE_BYTES
from relayd.protocol.tracing.survey import Survey
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, TunnelNote
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.traces import MOST_PROBES, Role

# An end of release 0.1.0 replies to no trace. After so many rounds that point to one, an exit is asked in its
# own terms, and after twice as many a receiver. An exit with no --output logs the latter as a failure.
_OLD_END_ROUNDS = 4
_TUNNEL = TunnelNote(SourceSettings(), 0, 0, 0, 0).encode()
_FORGOTTEN_FILE = Offer(OfferFlag(0), 1, 0, 0, 1, 1, 1, b"relayd trace", b"").encode()


class Tracer(Node):
    survey: Survey

    def __init__(self, rng: random.Random, link: LinkSettings) -> None:
        """A rate in the settings also caps the probes on every later link."""
        super().__init__(rng, LinkSettings(), [link])
        self._probes = min(max(int(link.rate / PROBE_BYTES), 1), MOST_PROBES) if link.rate else MOST_PROBES
        self._hidden_rounds = 0
        self._old_end: Role | None = None

    @property
    def flow_count(self) -> int:
        return 0

    def start(self, now: float) -> None:
        self.survey = Survey(self.context, self._witness, self.paths[0], self._probes, self._on_round, now)

    def _on_round(self, now: float) -> None:
        is_hidden = self.survey.findings(now).ending == Ending.HIDDEN
        self._hidden_rounds = self._hidden_rounds + 1 if is_hidden else 0
        if self._old_end == Role.EXIT or self._hidden_rounds >= _OLD_END_ROUNDS:
            self._ask(Kind.TUNNEL, _TUNNEL, now)
        if self._old_end == Role.RECEIVE or self._hidden_rounds >= 2 * _OLD_END_ROUNDS:
            self._ask(Kind.OFFER, _FORGOTTEN_FILE, now)

    def _ask(self, kind: Kind, content: bytes, now: float) -> None:
        self.paths[0].neighbour.start_note(self.survey.route, DEFAULT_TARGET, kind, content, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind == Kind.TRACE_REPLY:
            self.survey.on_reply(note, now)
        elif note.kind in (Kind.TUNNEL, Kind.STATUS):
            is_exit = note.kind == Kind.TUNNEL or self._old_end == Role.EXIT
            self._old_end = Role.EXIT if is_exit else Role.RECEIVE
            self.survey.on_old_end(note.path.hops, self._old_end, now)
        else:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1
