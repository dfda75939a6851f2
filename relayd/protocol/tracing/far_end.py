"""Whether the far end of a source's path answers. If it stops, a survey finds out where the chain fails."""

import logging
import math
from collections.abc import Callable

from relayd.protocol.context import Context, Timed
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.tracing.findings import Ending, Findings
from relayd.protocol.tracing.survey import LEAST_GAP, Survey
from relayd.protocol.tracing.witness import Witness
from relayd.protocol.wire.traces import Role

log = logging.getLogger(__name__)

# A link that is known to be dead is named at once. Any other verdict waits for so many seconds at least, and
# one that rests on the lack of a reply so many times longer, since links send a note until it has crossed.
_SURVEY_TIME, _UNSURE_TIMES = 2.0, 8
_ROUNDS_IN_PATIENCE = 4  # at most, so that on a slow path they do not fill it before any reply is back
_REVIEW_GAP = 3.0  # seconds between rounds after that: under two packets a second on each of a few links
_ONE_WAY_GAP = 30.0  # the same where a link is one-way by design, so that the silence will last


class FarEnd(Timed):
    def __init__(
        self,
        context: Context,
        witness: Witness,
        port: NextPort,
        name: str,
        ask: Callable[[float], None] | None = None,
    ) -> None:
        """`ask` sends something that the far end answers. With none, its reply to a trace will do."""
        super().__init__()
        self.is_up: bool | None = None  # None until it is known, and where nothing can come back
        self.problem: str | None = None
        self.hops = 0  # that answer
        self._context, self._witness, self._port, self._name, self._ask = context, witness, port, name, ask
        self._survey: Survey | None = None
        self._suspect_at, self._patience = math.inf, 0.0
        self._has_answered, self._suspected = False, ""

    def on_asked(self, patience: float, now: float) -> None:
        """An answer is due within so many seconds."""
        if self._survey is None and not self._port.is_one_way:
            self._suspect_at, self._patience = (
                min(self._suspect_at, now + patience),
                max(self._patience, patience),
            )
            self._context.wake_by(self._suspect_at, self)

    def on_heard(self, hops: int, now: float) -> None:
        if self.problem:
            log.info("%s is answering", self._name, extra=self._state)
        self.is_up, self.problem, self.hops, self._has_answered = True, None, hops, True
        self._rest(now)

    def stop(self, now: float) -> None:
        """Nothing more is expected. `problem` keeps what a survey has found so far."""
        if self._survey and (found := self._survey.findings(now)).problem:
            self.problem = found.problem
        self._rest(now)

    def on_idle(self, now: float) -> None:
        """The source has stopped asking, so whether the far end is up is no longer known."""
        self.stop(now)
        self.is_up = None

    def on_timer(self, now: float) -> None:
        if now < self._suspect_at:
            self._context.wake_by(self._suspect_at, self)
        elif self._survey is None:
            log.debug("%s is late to answer; tracing the path", self._name)
            self._survey = Survey(self._context, self._witness, self._port, 0, self._on_round, now)
            self._survey.least_gap = max(LEAST_GAP, self._patience / _ROUNDS_IN_PATIENCE)
            self._context.wake_by(now + LEAST_GAP, self)
        else:
            survey, findings = self._survey, self._survey.findings(now)
            if not self._suspected and not self._is_ripe(findings, now - survey.started):
                self._context.wake_by(now + LEAST_GAP, self)
                return
            least = _ONE_WAY_GAP if self._is_expected(findings) else _REVIEW_GAP
            survey.least_gap = max(least, self._patience / _ROUNDS_IN_PATIENCE)
            self._context.wake_by(now + survey.least_gap, self)
            self._judge(findings, now)

    def _is_ripe(self, findings: Findings, seconds: float) -> bool:
        times = _UNSURE_TIMES if findings.ending in (Ending.BREAK, Ending.HIDDEN) else 1
        return findings.is_dead or seconds >= times * max(_SURVEY_TIME, self._patience)

    @property
    def _state(self) -> dict[str, str]:
        return {"state_of": f"end {self._name}"}

    def _on_round(self, now: float) -> None:
        if self._ask:
            self._ask(now)
        elif self._survey and (found := self._survey.findings(now)).ending == Ending.END:
            self.on_heard(len(found.hops), now)

    def _is_expected(self, findings: Findings) -> bool:
        return findings.ending == Ending.ONE_WAY and not self._has_answered

    def _judge(self, findings: Findings, now: float) -> None:
        """A verdict changes only when two looks agree, since a path that is mending passes through others."""
        if findings.ending == Ending.END and not self._ask:
            self.on_heard(len(findings.hops), now)
            return
        problem, is_expected = _problem(findings), self._is_expected(findings)
        is_sure, self._suspected = self._suspected in ("", problem), problem
        if is_sure and problem != self.problem:
            level = logging.INFO if is_expected else logging.WARNING
            verb = "has stopped answering" if self._has_answered else "is not answering"
            log.log(level, "%s %s: %s", self._name, verb, problem, extra=self._state)
        if is_sure:
            self.is_up, self.problem, self.hops = None if is_expected else False, problem, len(findings.hops)

    def _rest(self, now: float) -> None:
        if self._survey:
            self._survey.stop(now)
        self._suspected = ""
        self._survey, self._suspect_at, self._patience = None, math.inf, 0.0


def _problem(findings: Findings) -> str:
    if findings.problem:
        return findings.problem
    end = findings.hops[-1]
    why = (
        "only takes files; `relayd exit` takes both" if end.role == Role.RECEIVE else "may say why in its log"
    )
    return f"the chain is whole, and its end, {end.address or f'hop {end.number}'}, {why}"
