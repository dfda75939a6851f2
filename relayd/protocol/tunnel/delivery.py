"""Tells the operator when a tunnel loses more than `--delivery` allows, and what would help."""

import logging
import math

from relayd.protocol.wire.hellos import COUNTS
from relayd.protocol.wire.messages import Opening, PathFlag, RouteKind

log = logging.getLogger(__name__)

_PERIOD = 3.0  # seconds that are judged together, which outlasts the far end's delay in counting a loss
# So many datagrams may be lost in a period beyond twice the target's share: a batch's worth is bad luck. Thin
# traffic cannot lose so many in that time, so a period goes on until its count says one thing or the other.
_TOLERATED = 8
_CUT_LATENCY = 2  # times that of `auto`, for rounds enough to do without spare packets


class DeliveryWatch:
    def __init__(self) -> None:
        self._since, self._counts = -math.inf, (0, 0, 0)
        self._flags = PathFlag(0)  # that any path has had in this period
        self._earlier = PathFlag(0)  # a silence in the last, whose losses may be counted only in this one
        self._is_backed_up = True  # this end's queue has not been seen empty in this period
        self._is_limited = True  # a link has had no room throughout it. A spell of loss can briefly seem so
        self._missed_by = 0.0  # the share that was lost, while the target is out of reach

    def on_hello(
        self,
        offered: int,
        dropped: int,
        lost: int,
        flags: PathFlag,
        opening: Opening,
        needs: float,
        now: float,
    ) -> None:
        """The counts are running totals, of which the second is of this end's queue.

        A few rounds of repair on this path need so many seconds.
        """
        self._flags |= flags & ~PathFlag.RATE_LIMITED
        self._is_limited &= PathFlag.RATE_LIMITED in flags
        counts = offered, dropped, lost
        new, refused, missing = (
            (count - old) % COUNTS for count, old in zip(counts, self._counts, strict=True)
        )
        if self._since == -math.inf or missing >= COUNTS // 2:  # the first hello, or a restarted far end's
            self._flags = PathFlag(0)
            self._begin_period(counts, now)
            return
        if now - self._since < _PERIOD or new < _TOLERATED:
            return
        allowed, short = opening.allowed_loss * new, refused + missing
        if short > 2 * allowed + _TOLERATED:
            self._missed_by = min(short / new, 0.99)
            # Datagrams that wait go ahead of repair, unless their senders slow down for that.
            is_overloaded = refused > missing or (self._is_backed_up and opening.kind is RouteKind.UDP)
            flags = self._flags if self._flags & PathFlag.CAPPED else self._flags | self._earlier
            flags |= PathFlag.RATE_LIMITED if self._is_limited else PathFlag(0)
            log.warning(
                "the delivery target of %.6g%% is out of reach: %.2g%% of datagrams were lost. %s",
                100 * (1 - opening.allowed_loss), 100 * self._missed_by,
                _advice(flags, is_overloaded, opening.latency or needs, needs),
            )  # fmt: skip
        elif short > 2 * allowed or 0 < self._missed_by * new < _TOLERATED:
            return
        elif self._missed_by and short <= allowed:
            self._missed_by = 0.0
            log.info("the delivery target is being met again")
        self._begin_period(counts, now)

    def on_empty_queue(self) -> None:
        self._is_backed_up = False

    def on_silence(self) -> None:
        self._flags |= PathFlag.SILENT

    def _begin_period(self, counts: tuple[int, int, int], now: float) -> None:
        self._earlier = self._flags & PathFlag.SILENT
        self._since, self._counts, self._flags = now, counts, PathFlag(0)
        self._is_backed_up = self._is_limited = True


def _advice(flags: PathFlag, is_overloaded: bool, latency: float, needs: float) -> str:
    if flags & PathFlag.SILENT:
        return "A link was silent for part of that time"
    if is_overloaded:
        return "More was offered than the path carried, so send less"
    if flags & PathFlag.FIXED:
        return "A link has a fixed --budget; raise it, or make it auto"
    advice = ["a higher --budget-cap on the worst link's sender"] if flags & PathFlag.CAPPED else []
    is_cut = flags & (PathFlag.CAPPED | PathFlag.RATE_LIMITED)
    if latency < (enough := _CUT_LATENCY * needs if is_cut else needs):
        advice.insert(0, f"--latency {math.ceil(100 * enough)}0ms{'' if is_cut else ', or auto'}")
    if flags & PathFlag.RATE_LIMITED:
        advice.append("sending less, since a link has no room for more repair")
    return f"Try {', or '.join(advice or ['a --latency longer than the outages on the path'])}"
