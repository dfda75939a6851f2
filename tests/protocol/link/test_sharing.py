"""A file beside another file, TCP or live traffic, in virtual time."""

from dataclasses import replace
from statistics import median

import pytest

from relayd.lab.bottleneck import Queue
from relayd.lab.chains import FileChain, TunnelChain, endless, endless_file
from relayd.lab.channel import Impairment
from relayd.lab.memory_disk import MemoryUpload
from relayd.planning import independent
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import CLEAN, cost, run_for
from tools.scoreboard.sharing import RATE, BesideCubic, beside_file, cubic_flow, rates_after


@pytest.mark.parametrize(("queue", "loss"), [(0.1, 0), (0.1, 0.1)])
def test_two_links_through_one_bottleneck_each_get_40_to_60_percent(queue, loss):
    rates = beside_file(queue, loss, 0.01)
    assert 0.4 < rates[0] / sum(rates) < 0.6
    assert sum(rates) > 0.85 * RATE * (1 - loss)


def test_neither_of_two_links_is_starved_at_a_queue_of_ten_packets():
    rates = beside_file(0.03, 0, 0.01)
    assert min(rates) > 0.2 * sum(rates)
    assert sum(rates) > 0.85 * RATE


@pytest.mark.parametrize("tcp_first", [False, True])
@pytest.mark.parametrize(("queue", "share"), [(0.02, 0.2), (0.15, 0.25)])
def test_a_file_and_cubic_each_get_a_share_and_the_queue_is_short_again_when_cubic_stops(
    queue, share, tcp_first
):
    *others, both = (BesideCubic(queue, delay, tcp_first) for delay in (0.009, 0.011, 0.01))
    assert median(min(each.rates()) for each in (*others, both)) > share * RATE
    chain, both.tcp.sender.stopped = both.chain, True
    run_for(chain, 20)
    waits = chain.links[0].forward.waits = []
    assert rates_after(chain, 0, 3, lambda: chain.sender.bytes_arrived)[0] > 0.85 * RATE
    assert sorted(waits)[len(waits) // 2] < 0.03


def test_competing_does_not_flood_a_link_whose_queue_is_hidden_in_the_base_delay():
    link = Impairment(delay=0.002, rate=5 * RATE, queue=0.05, shared=Queue())
    chain = FileChain([link])
    chain.links[0].set(link, replace(link, rate=None))
    chain.start_file(endless_file())
    chain.network.at(3, cubic_flow(chain.network, link).connect)
    run_for(chain, 15)
    counts = chain.links[0].forward.counts
    assert counts.overflowed < 0.05 * counts.packets


@pytest.mark.parametrize("live_first", [True, False])
@pytest.mark.parametrize(
    "bottleneck",
    [{"queue": 0.5}, {"queue": 0.01}, {"queue": 0.03, "policer": True}],
    ids=["long queue", "short queue", "policer"],
)
def test_live_traffic_keeps_its_delivery_and_latency_beside_a_file(bottleneck, live_first):
    shared = Impairment(independent(0.1), 0.003, rate=2 * RATE, **bottleneck)
    delays = []
    for seed in range(3):
        chain = TunnelChain([CLEAN, shared, CLEAN], source=SourceSettings(latency=0.05), seed=seed)
        chain.hosts[-1].node = Exit(chain.network.rng(), LinkSettings(), lambda _: MemoryUpload({}))
        sender = endless(chain.network, chain.hosts[1], 2 if live_first else 0)
        run_for(chain, 0 if live_first else 2)
        cost(chain, 200, 1000, 10)
        run_for(chain, 0.5)
        delays.append(chain.forward.delay(0.99, 2))
        assert chain.forward.delivered(2) >= 0.995  # a policer shows itself only by dropping
        assert chain.forward.delivered(3 if shared.policer else 2) >= 0.999
        assert sender.bytes_arrived > 0.4 * 2 * RATE * 8
    assert median(delays) <= 0.05 + 0.005  # the path's own delay
