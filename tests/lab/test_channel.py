"""A simulated link does what its description says. Expected values are worked out by hand."""

import itertools
import math

import pytest

from relayd.lab.bottleneck import Queue
from relayd.lab.channel import Channel, Impairment
from relayd.lab.fades import Fades

FRAME = bytes(1000 - 42)  # 1000 bytes with its headers


def arrivals(channel, times):
    """For a frame sent at each time, when it arrives, or None."""
    for number, now in enumerate(times):
        channel.put(number, [FRAME], now)
    arrived = {}
    while (now := channel.next_arrival()) < math.inf:
        arrived |= {number: now for number, _ in channel.take(now)}
    return [arrived.get(number) for number in range(len(times))]


@pytest.mark.parametrize(("spacing", "run"), [(0.0005, 16.6), (0.008, 1.65), (1, 1.1)])
def test_a_fade_lasts_a_time_and_not_a_number_of_packets(spacing, run):
    """A fade goes on to the next packet with chance 1/11 + 10/11 exp(-137.5 spacing)."""
    channel = Channel(Impairment(fades=Fades(0.008, 0.08)), seed=1)
    lost = [at is None for at in arrivals(channel, [spacing * n for n in range(60_000)])]
    runs = [len(list(group)) for is_lost, group in itertools.groupby(lost) if is_lost]
    assert sum(lost) / len(lost) == pytest.approx(8 / 88, rel=0.2)
    assert sum(runs) / len(runs) == pytest.approx(run, rel=0.15)


def test_a_policer_passes_its_burst_and_then_its_rate_and_delays_nothing():
    channel = Channel(Impairment(rate=100_000, queue=0.03, policer=True), seed=0)
    assert arrivals(channel, [0] * 5) == [0, 0, 0, None, None]
    times = [1 + n / 200 for n in range(2000)]
    passed = [(sent, at) for sent, at in zip(times, arrivals(channel, times), strict=True) if at]
    assert len(passed) == pytest.approx(1000, abs=4)
    assert all(sent == at for sent, at in passed)
    assert channel.counts.overflowed == 2 + 2000 - len(passed)


def test_links_on_one_channel_wait_for_each_other():
    link = Impairment(rate=100_000, queue=0.025, shared=Queue())
    first, second = Channel(link, seed=0), Channel(link, seed=1)
    assert arrivals(first, [0, 0]) == pytest.approx([0.01, 0.02])
    assert arrivals(second, [0, 0]) == [pytest.approx(0.03), None]
