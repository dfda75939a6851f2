"""Tells the operator when a tunnel loses more than `--delivery` allows, and what would help."""

import logging
import math

from relayd.protocol.settings import SourceSettings
from relayd.protocol.wire.notes import PathFlag

log = logging.getLogger(__name__)

_PERIOD = 3.0  # seconds that are judged together, which outlasts the far end's delay in counting a loss
# So many datagrams may be lost in a period beyond twice the target's share: a batch's worth is bad luck. Thin
# traffic cannot lose so many in that time, so a period goes on until its count says one thing or the other.
_TOLERATED = 8
_COUNTS = 1 << 32  # where a note's counts wrap


class DeliveryWatch:
    def __init__(self) -> None:
        self._since, self._sent, self._lost = -math.inf, 0, 0
        self._flags = PathFlag(0)  # that any note has had in this period
        self._missed_by = 0.0  # the share that was lost, while the target is out of reach

    def on_note(
        self, sent: int, lost: int, flags: PathFlag, settings: SourceSettings, needs: float, now: float
    ) -> None:
        """The counts are running totals. A few rounds of repair on this path need so many seconds."""
        self._flags |= flags
        new, short = sent - self._sent, (lost - self._lost) % _COUNTS
        if self._since == -math.inf or short >= _COUNTS // 2:  # the first note, or a restarted far end's
            self._begin_period(sent, lost, now)
            return
        if now - self._since < _PERIOD or new < _TOLERATED:
            return
        allowed = (1 - settings.delivery) * new
        if short > 2 * allowed + _TOLERATED:
            self._missed_by = min(short / new, 0.99)
            log.warning(
                "the delivery target of %.6g%% is out of reach: %.2g%% of datagrams were lost. %s",
                100 * settings.delivery, 100 * self._missed_by, _advice(self._flags, settings, needs),
            )  # fmt: skip
        elif short > 2 * allowed or 0 < self._missed_by * new < _TOLERATED:
            return
        elif self._missed_by and short <= allowed:
            self._missed_by = 0.0
            log.info("the delivery target is being met again")
        self._begin_period(sent, lost, now)

    def _begin_period(self, sent: int, lost: int, now: float) -> None:
        self._since, self._sent, self._lost, self._flags = now, sent, lost, PathFlag(0)


def _advice(flags: PathFlag, settings: SourceSettings, needs: float) -> str:
    if flags & PathFlag.RATE_LIMITED:
        return "A link has no room for more repair, so send less"
    if flags & PathFlag.FIXED:
        return "A link has a fixed --budget; raise it, or make it auto"
    advice = ["a higher --budget-cap on the worst link's sender"] if flags & PathFlag.CAPPED else []
    if settings.latency:
        advice.insert(0, f"--latency {math.ceil(100 * max(needs, 2 * settings.latency))}0ms")
    return f"Try {', or '.join(advice or ['a --latency longer than the outages on the path'])}"
