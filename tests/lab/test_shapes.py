"""Links that change in time do what their description says. Expected values are worked out by hand."""

import math

import pytest

from relayd.lab import recordings
from relayd.lab.channel import Channel, Impairment
from relayd.lab.fades import Fades
from relayd.lab.radio import HalfDuplex
from relayd.lab.shapes import Handovers, Opportunities, Series, Stalls, Wander


def channel(seed=0, other=None, **shape):
    return Channel(Impairment(**{"framing": 0, "queue": 60} | shape), seed, carries_ip=True, other=other)


def drained(link, count):
    arrived = {}
    while (now := link.next_arrival()) < math.inf:
        arrived |= {number: now for number, _ in link.take(now)}
    return [arrived.get(number) for number in range(count)]


def arrivals(link, times, size=1000):
    for number, now in enumerate(times):
        link.put(number, [bytes(size)], now)
    return drained(link, len(times))


@pytest.mark.parametrize(
    ("carries_ip", "framing", "counted"), [(True, 0, 100), (False, 0, 128), (True, 14, 114), (False, 14, 142)]
)
def test_the_rate_counts_each_header_once(carries_ip, framing, counted):
    link = Channel(Impairment(rate=1000, framing=framing), 0, carries_ip)
    assert arrivals(link, [0], 100) == pytest.approx([counted / 1000])


def test_packets_share_and_span_opportunities_and_unused_ones_are_lost_and_the_recording_repeats():
    link = channel(capacity=Opportunities((10, 20, 20, 100), 100))
    times = [0, 0, 0, 0, 0.021, 0.1, 0.305]
    assert arrivals(link, times) == pytest.approx([0.01, 0.02, 0.02, 0.02, 0.1, 0.11, 0.31])


def test_a_packet_crosses_a_change_of_rate_and_waits_out_a_rate_of_nothing():
    link = channel(capacity=Series(1.0, (500, 0, 2000)))
    assert arrivals(link, [0, 0]) == pytest.approx([2.25, 2.75])


def test_a_stall_holds_packets_and_loses_none():
    link = channel(rate=100_000, stalls=Stalls(0.2, 2))
    assert arrivals(link, [1, 1.795, 1.9, 2.5]) == pytest.approx([1.01, 2.005, 2.015, 2.51])


def test_a_phase_brings_every_stall_forward():
    link = channel(rate=100_000, stalls=Stalls(0.2, 2, phase=0.25))
    assert arrivals(link, [1.2, 1.4, 1.9, 3.4]) == pytest.approx([1.21, 1.51, 1.91, 3.51])


def test_stalls_come_by_their_chance():
    times = [n / 10 + 0.05 for n in range(2000)]
    held = [
        at > sent
        for sent, at in zip(times, arrivals(channel(stalls=Stalls(0.06, 0.1, 0.4)), times), strict=True)
    ]
    assert sum(held) / 2000 == pytest.approx(0.4, abs=0.04)


def test_a_wandering_rate_covers_its_range_and_has_its_mean():
    times = [n + 0.25 for n in range(1000)]
    link = channel(capacity=Wander(1e5, 1e6, 0.5))
    rates = [1000 / (at - sent) for sent, at in zip(times, arrivals(link, times), strict=True)]
    assert (min(rates), sum(rates) / 1000, max(rates)) == pytest.approx((1e5, 5.5e5, 1e6), rel=0.05)


def test_a_handover_loses_its_gap_and_brings_a_new_delay():
    times = [0.1, 0.8, 0.95, 1.1, 1.8, 1.95]
    got = arrivals(channel(delay=0.01, handovers=Handovers(0.1, 1, 0.02)), times)
    first, same, lost, second, still, again = (
        at and round(at - t, 9) for t, at in zip(times, got, strict=True)
    )
    assert (same, still, lost, again) == (first, second, None, None)
    assert 0.01 <= min(first, second) < max(first, second) <= 0.03


def test_recorded_delays_keep_the_order_and_recorded_losses_go_by_time_or_by_packet():
    assert arrivals(channel(delays=Series(0.01, (0.05, 0.02))), [0, 0.01, 0.05]) == pytest.approx(
        [0.05, 0.05, 0.07]
    )
    assert arrivals(channel(blackouts=Series(1, (0, 1))), [0.5, 1.1, 1.9, 2.5]) == [0.5, None, None, 2.5]
    assert arrivals(channel(erasures=b"\0\1\0"), [1] * 5) == [1, None, 1, 1, None]


@pytest.mark.parametrize("limit", [{"queue_packets": 3}, {"queue_bytes": 3999}, {"queue": 0.35}])
def test_a_queue_is_limited_in_packets_or_bytes_or_time_at_the_mean_rate(limit):
    link = channel(capacity=Series(10, (1000, 19_000)), **limit)
    assert arrivals(link, [0] * 5 + [1.5]) == pytest.approx([1, 2, 3, None, None, 4])


def test_a_radio_finishes_one_sides_burst_and_then_turns_round():
    shape = {"rate": 10_000, "half_duplex": HalfDuplex(0.05, hold=1)}
    out = channel(**shape)
    back = channel(other=out, **shape)
    for link, number, now in [(out, 0, 0), (back, 0, 0.01), (out, 1, 0.02), (out, 2, 0.21)]:
        link.put(number, [bytes(1000)], now)
    assert drained(back, 1) + drained(out, 3) == pytest.approx([0.35, 0.1, 0.2, 0.5])


def test_a_radio_that_always_has_more_gives_the_other_side_its_turn():
    shape = {"rate": 10_000, "half_duplex": HalfDuplex(0.05, hold=0.25)}
    out = channel(**shape)
    back = channel(other=out, **shape)
    out.put(0, [bytes(1000)] * 50, 0)
    assert arrivals(back, [0]) == pytest.approx([0.45])


@pytest.mark.parametrize(
    "shape",
    [
        {"fades": Fades(0.1, 0.2)},
        {"stalls": Stalls(0.06, 0.1, 0.4)},
        {"capacity": Wander(1e6, 1e7, 0.5)},
        {"handovers": Handovers(0.1, 1, 0.02)},
    ],
    ids=lambda shape: next(iter(shape)),
)
def test_a_links_course_follows_from_its_seed_and_not_from_its_traffic(shape):
    sparse = [0.45 + n for n in range(50)]
    dense = sorted(sparse + [0.15 + n for n in range(50)])
    alone = arrivals(channel(1, **shape), sparse)
    assert alone == arrivals(channel(1, **shape), dense)[1::2] != arrivals(channel(2, **shape), sparse)


def test_shapes_follow_the_links_own_clock():
    link = channel()
    link.set(Impairment(stalls=Stalls(0.5, 1)), start=100.25)
    assert arrivals(link, [100.6, 100.8]) == pytest.approx([100.6, 101.25])


def test_each_format_of_recording_is_read_in_its_units(tmp_path):
    def read(reader, text):
        (tmp_path / "file").write_bytes(text)
        return reader(tmp_path / "file")

    rates = read(recordings.read_mahimahi, b"0\n5\n5\n1500\n2000\n")
    assert (rates.mean, rates.stretch(1, 1)) == (3750, Opportunities((500,), 1000))
    assert read(recordings.read_leocc_delays, b"12\n16\n") == Series(0.01, (0.012, 0.016))
    assert read(recordings.read_irtt_delays, b"36000000\r\n") == Series(0.01, (0.036,))
    assert read(recordings.read_irtt_losses, b"0\r\n1\r\n") == Series(0.01, (0, 1))
    assert read(recordings.read_orbit, b"0 7\n2 4\n300 1\n") == b"\0\1\0" + b"\1" * 297
