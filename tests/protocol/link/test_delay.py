import pytest

from relayd.protocol.link.delay import QueueGauge
from relayd.protocol.link.health import LinkHealth
from relayd.protocol.link.monitor import PathMonitor


def gauge_after(delays):
    gauge = QueueGauge()
    for now, delay in delays:
        gauge.add(delay, 1400, 1e6, 15, now)
    return gauge.queue


def steady(start, seconds, delay):
    return [(start + step / 100, delay(start + step / 100)) for step in range(100 * seconds)]


def test_a_rise_in_delay_is_a_queue_whatever_the_clocks_read():
    delays = steady(0, 1, lambda _: -1234.5) + steady(1, 1, lambda _: -1234.45)
    assert gauge_after(delays) == pytest.approx(0.05, abs=0.001)


@pytest.mark.parametrize("idle", [0, 3600])
def test_clocks_that_drift_apart_make_no_queue(idle):
    def drift(now):
        return 50e-6 * now

    assert gauge_after(steady(0, 100, drift) + steady(100 + idle, 1, drift)) < 0.002


def test_a_few_packets_unanswered_long_ago_do_not_make_a_link_silent():
    monitor = PathMonitor(LinkHealth(False, str))
    monitor.on_sent(3, False, 0)
    monitor.on_sent(100, False, 3600)
    assert not monitor.silent
    for step in range(30):
        monitor.on_sent(1, False, 3600 + step / 10)
    assert monitor.silent
