"""Tells the losses of a policer or a full queue from a link's own.

A bottleneck that drops instead of delaying shows one sign only: more is lost than the link usually loses, and
sending less cures that. As in the policer detection of Linux's BBR, it takes two lossy periods in a row, and
the rate that got through then becomes a ceiling for a while. BBR calls a fixed 20% lossy. Here it is whatever
exceeds the link's own loss by more than chance.
"""

import math

from relayd.protocol.link.readings import Losses, Reading, Span

_GUESS = Losses(8, 2, 0.5)  # a link's own loss before any is measured: 25% in runs of 4, as if from 8 packets
_MEMORY_PACKETS = 4000  # which fix an independent loss rate to within a point
LEAST_PERIOD = 0.1  # seconds; the next node takes this long to count a run of losses
_LEAST_PACKETS, _MOST_PACKETS = 8, 2000  # in a period. An excess that the most cannot show is under 3 points
# Standard deviations above the usual loss. Independent loss passes one and then the other once in 10,000.
_FIRST_SIGN, _SECOND_SIGN = 2.5, 2.0
_OVERWHELMING, _OVERWHELMING_RUNS = 5.0, 8  # one sign is enough, however soon, if it has so many runs
# A period grows until it is within these of the usual loss, or so far below that the usual one was wrong.
_NO_SIGN, _LOWER_SIGN, _SURE = 0.5, 1.5, 3.5
_DOUBT = 1.5  # standard deviations of the excess that a cut leaves alone, so that a false alarm costs little
# Few links lose this share on their own. So it is a sign whatever chance allows, unless the usual loss is
# within the margin of it, or it came in fewer runs than these.
HEAVY_LOSS, _HEAVY_MARGIN, _HEAVY_RUNS = 0.6, 0.1, 12
_MEASURED_PACKETS = 12  # after a cut: if none is lost, a usual loss of a quarter or more is ruled out


class OverflowDetector:
    def __init__(self) -> None:
        self.usual = _GUESS  # the link's own loss
        self._start: Reading | None = None
        self._sign: Span | None = None  # the last period, if it lost too much
        self._skip_until = -math.inf
        self.refuted = False  # the loss has outlasted the last cut
        self.measuring = False  # since a cut, too few packets have been reported to tell the link's own loss
        self._before_cut: Losses | None = None  # set until it is known whether the cut has cured that

    @property
    def undecided(self) -> bool:
        """Whether the latest losses may yet prove to be an overflow's."""
        return self._sign is not None or self._before_cut is not None

    def on_reading(self, reading: Reading, round_time: float, typical: bool, elastic: bool) -> Span | None:
        """Returns a period that confirms an overflow. The caller then either cuts its rate or accepts it.

        The link's own loss is learnt only while its state is `typical`. A needless cut only delays `elastic`
        traffic, so for that one sign can be enough.
        """
        if self._start is None or self._start.sent_at < self._skip_until:
            self._start = reading
            return None
        period = Span(self._start, reading)
        if period.packets < _LEAST_PACKETS:
            return None
        if elastic and not self._before_cut and self._is_overwhelming(period.losses):
            self._sign, self._start = None, reading
            return period
        if period.seconds < max(round_time / 2, LEAST_PERIOD):
            return None
        if self.measuring and period.packets < _MEASURED_PACKETS:
            return None
        losses, measured, self.measuring = period.losses, self.measuring, False
        excess = losses.deviations_above(self.usual)
        if excess < -(_FIRST_SIGN if measured else _SURE):  # the usual loss was an overflow, or has ended
            self.accept(period)
        elif self._before_cut:
            self._check_cut(period, self._before_cut)
        elif self._is_heavy(losses) or excess > (_SECOND_SIGN if self._sign else _FIRST_SIGN):
            earlier, self._sign, self._start = self._sign, period, reading
            if earlier:
                self._sign = None
                return Span(earlier.first, reading) if earlier.losses.share > losses.share / 2 else period
        elif typical and self._is_ordinary(losses, excess):
            self._learn(losses.plus(self._sign.losses) if self._sign else losses, reading)
        return None

    def skip_until(self, when: float) -> None:
        """Packets sent before then say nothing of the link's own loss, or of the present rate."""
        self._sign, self._skip_until = None, when

    def on_cut(self, period: Span, partial: bool, now: float) -> float:
        """Returns the most that can have been arriving, in bytes a second, but for bad luck.

        A `partial` cut is to a rate above that.
        """
        losses = period.losses
        doubt = _DOUBT * math.sqrt(losses.spread / losses.packets)
        self.usual = self.usual.scaled_to(losses.packets)  # some of it may have been the overflow
        self._skip_until, self.measuring, self.refuted = now, True, False
        # A cut that leaves much in doubt may not be enough, so loss that outlasts it proves nothing.
        self._before_cut = losses if doubt < (1 - losses.share) / 2 and not partial else None
        return period.delivery_rate + doubt * period.service_rate

    def accept(self, period: Span) -> None:
        """The link's own loss has changed to this period's."""
        self.usual, self._before_cut = self.usual.scaled_to(period.packets / 2).plus(period.losses), None
        self._sign, self._start = None, period.last

    def _check_cut(self, period: Span, before: Losses) -> None:
        """Wait until the loss is clearly not the old one, or clearly not the usual one."""
        losses = period.losses
        if before.deviations_above(losses) > _SECOND_SIGN or period.packets > _MOST_PACKETS:
            self._before_cut = None
            self._learn(losses, period.last)
        elif before.deviations_above(losses) < 1 and losses.deviations_above(self.usual) > _SECOND_SIGN:
            self.accept(period)
            self.refuted = True

    def _is_ordinary(self, losses: Losses, excess: float) -> bool:
        light = losses.share < max(HEAVY_LOSS, self.usual.share + _HEAVY_MARGIN)
        return (-_LOWER_SIGN < excess < _NO_SIGN and light) or losses.packets > _MOST_PACKETS

    def _is_overwhelming(self, losses: Losses) -> bool:
        return losses.runs >= _OVERWHELMING_RUNS and losses.deviations_above(self.usual) > _OVERWHELMING

    def _is_heavy(self, losses: Losses) -> bool:
        return losses.share > HEAVY_LOSS > self.usual.share + _HEAVY_MARGIN and losses.runs >= _HEAVY_RUNS

    def _learn(self, losses: Losses, end: Reading) -> None:
        self.usual = self.usual.scaled_to(_MEMORY_PACKETS).plus(losses)
        self._sign, self._start = None, end
