"""Telling an overflow from a link's own loss, on made-up reports."""

import random

import pytest

from relayd.protocol.link.congestion.overflow import OverflowDetector
from relayd.protocol.link.readings import Reading

PACKETS, INTERVAL = 20, 0.02  # in each report; seconds between them


class Reports:
    def __init__(self, seed=0):
        self.detector, self._rng = OverflowDetector(), random.Random(seed)
        self.last, self._losing = Reading(*[0] * len(Reading._fields)), False

    def overflows(self, seconds, loss, run=None):
        """The periods that are called overflows. `run` is the mean run of losses, if not independent."""
        stay = 1 - 1 / run if run else loss
        enter, found = loss * (1 - stay) / (1 - loss), []
        for _ in range(round(seconds / INTERVAL)):
            lost = runs = 0
            for _ in range(PACKETS):
                before, self._losing = self._losing, self._rng.random() < (stay if self._losing else enter)
                lost, runs = lost + self._losing, runs + (self._losing and not before)
            arrived = PACKETS - lost
            step = (
                INTERVAL,
                PACKETS,
                1000 * PACKETS,
                0,
                INTERVAL,
                arrived,
                1000 * arrived,
                runs,
                lost > 0,
                0,
                0,
            )
            self.last = Reading(*map(sum, zip(self.last, step, strict=True)))
            if period := self.detector.on_reading(self.last, 2 * INTERVAL, True, True):
                found.append(period)
        return found


@pytest.mark.parametrize(("loss", "run"), [(0.01, None), (0.2, None), (0.4, None), (0.2, 5), (0.3, 10)])
def test_steady_loss_is_learnt_and_seldom_raises_an_alarm(loss, run):
    reports = Reports()
    assert len(reports.overflows(120, loss, run)) < (12 if run else 3)  # of 1200 periods
    assert reports.detector.usual.share == pytest.approx(loss, abs=0.04)


@pytest.mark.parametrize(("excess", "within"), [(0.2, 0.4), (0.6, 0.25)])
def test_more_loss_than_usual_is_found_quickly_with_the_rate_that_got_through(excess, within):
    reports = Reports()
    reports.overflows(5, 0.1)
    period = reports.overflows(within, 0.1 + excess)[-1]
    through = (0.9 - excess) * 1000 * PACKETS / INTERVAL
    assert 0.9 * through < reports.detector.on_cut(period, False, reports.last.sent_at) < through + 250_000


@pytest.mark.parametrize("cured", [True, False])
def test_loss_that_outlasts_a_cut_becomes_the_links_own(cured):
    reports, after = Reports(), 0.1 if cured else 0.4
    reports.overflows(5, 0.1)
    found, cuts = reports.overflows(0.3, 0.4), 0
    while found:  # a cut that chance made too small is followed by another
        reports.detector.on_cut(found[0], False, reports.last.sent_at)
        found, cuts = reports.overflows(1, after), cuts + 1
    assert (cuts <= 3, reports.detector.refuted) == (True, not cured)
    reports.overflows(5, after)
    assert reports.detector.usual.share == pytest.approx(after, abs=0.03)
