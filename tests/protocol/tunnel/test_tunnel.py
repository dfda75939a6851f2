"""Live traffic over simulated chains, with --latency 50ms."""

import logging
import statistics
from dataclasses import replace
from statistics import median

import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Counts, Impairment
from relayd.lab.ip_chain import IpChain
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.wire.messages import PathFlag
from tests.protocol.helpers import BURSTS, CLEAN, DARK, LOSS, LOSSY, cost, onward, run_for

FAR = Impairment(LOSS, delay=0.03)  # no round trip fits the latency
LIVE = SourceSettings(latency=0.05)


def settled(path, link=LinkSettings(), source=LIVE, rate=2000, size=1200):
    chain = TunnelChain(path, link, source).connect()
    cost(chain, rate, size, 1.5)
    return chain


def assert_on_time(chain, path, least=0.999):
    run_for(chain, 1)
    stream, since = chain.forward, chain.forward.sent[0][0] + 1  # by when each link has measured its loss
    assert stream.faults == 0
    assert stream.delivered(since) >= least
    assert stream.delay(0.99, since) - sum(link.delay for link in path) <= 0.05


@pytest.mark.parametrize(
    ("link", "most"),
    [(LOSSY, 1.45), (FAR, 1.7), (Impairment(BURSTS, 0.001), 1.6)],
    ids=["near", "far", "bursts"],
)
def test_four_lossy_hops_deliver_on_time_and_cheaply(link, most):
    chain = settled([link] * 4)
    assert cost(chain, 2000, 1200, 3) <= most
    assert_on_time(chain, [link] * 4)


@pytest.mark.parametrize("delay", [0.001, 0.03])
def test_clean_links_cost_little_and_add_no_delay(delay):
    chain = settled([Impairment(delay=delay)] * 4)
    assert cost(chain, 2000, 1200, 1) <= 1.12
    assert chain.forward.delay(0.5) - 4 * delay < 0.001


def test_the_latency_is_not_paid_again_at_each_hop():
    chain = settled([FAR] * 12, rate=200, size=200)
    cost(chain, 200, 200, 2)
    assert_on_time(chain, [FAR] * 12)


@pytest.mark.parametrize("link", [LOSSY, FAR], ids=["near", "far"])
def test_a_lone_small_datagram_gets_through_unpadded(link):
    chain = TunnelChain([link] * 4, source=LIVE)
    cost(chain.connect(), 20, 128, 5)
    for each in chain.links:
        each.forward.counts = Counts()  # without the probes of its MTU
    since = chain.network.now
    chain.offer(2, 128, 100)
    run_for(chain, 101)
    assert chain.forward.faults == 0
    assert chain.forward.delivered(since) >= 199 / 200  # at the target, one run in six loses a datagram
    assert chain.forward.delay(0.99, since) <= 4 * link.delay + 0.05
    assert max(each.forward.counts.bytes / each.forward.counts.packets for each in chain.links) < 128 + 64


def packets_of(chain, datagrams):
    """The lengths of the packets that these make on the first link, when they are read together."""
    chain.entry.handle_client(b"client", datagrams, now := chain.network.now)
    return [len(packet) for each in chain.entry.poll_transmit(now) for packet in each.datagrams]


@pytest.mark.parametrize("size", [4, 100, 172, 1200])
def test_a_lone_datagram_carries_at_most_forty_bytes_more(size):
    chain = TunnelChain([CLEAN], source=SourceSettings(latency=0.05, batch_size=1))
    cost(chain, 100, size, 2.3)  # for the longer form of a batch's number
    run_for(chain, 0.3)
    assert packets_of(chain, [bytes(size)])[0] <= size + 40


def test_small_datagrams_that_wait_share_a_packet():
    chain = settled([CLEAN], rate=100, size=40)
    run_for(chain, 0.3)
    (length,) = packets_of(chain, [bytes(40)] * 20)
    assert length < 20 * (40 + 16)


def test_a_relay_under_loss_wakes_python_at_most_thirty_times_a_second():
    chain = settled([LOSSY] * 2, source=SourceSettings())
    relay, before = chain.hosts[1].node, chain.hosts[1].node.turns
    cost(chain, 2000, 1200, 3)
    assert 0 < relay.turns - before <= 3 * 30


@pytest.mark.parametrize("kind", [TunnelChain, IpChain], ids=["UDP", "--tun"])
@pytest.mark.parametrize("narrow", [0, 1], ids=["first link", "second link"])
def test_telemetry_gets_through_beside_video_that_overfills_the_link(kind, narrow):
    chain = kind([Impairment(delay=0.01, rate=(2e6 if hop == narrow else 20e6) / 8) for hop in range(2)])
    chain.offer_at([n / 300 for n in range(2400)], 1200, client=b"video")
    chain.offer_at([n / 50 for n in range(400)], 40, client=b"telemetry")
    run_for(chain, 10)
    stream = chain.forward
    delays = [stream.delays.get(n) for n, (at, size) in enumerate(stream.sent) if size == 40 and at > 1]
    assert stream.delivered() < 0.85
    assert None not in delays
    assert statistics.median(delays) < 0.25


def test_a_burst_passes_whole_long_after_the_link_was_slow():
    chain = TunnelChain([Impairment(delay=0.01, rate=96e3 / 8)])
    cost(chain, 20, 1000, 10)
    chain.links[0].set(Impairment(delay=0.01, rate=20e6 / 8))
    cost(chain, 5, 100, 60)
    since = chain.network.now
    chain.offer_at([0] * 60, 1000)
    run_for(chain, 2)
    assert chain.forward.delivered(since) == 1


def test_a_slow_full_link_counts_its_queue_and_takes_a_datagram_larger_than_that():
    chain = TunnelChain([Impairment(delay=0.01, rate=96e3 / 8, queue=2)])
    cost(chain, 20, 1000, 10)
    assert chain.entry.engine.waiting(onward(chain.entry).link.slot) >= 11  # a second of the link
    run_for(chain, 2)
    since = chain.network.now
    chain.offer_at([0], 30_000)
    run_for(chain, 5)
    assert chain.forward.delivered(since) == 1


@pytest.mark.parametrize("systematic", [True, False])
def test_packets_that_make_up_for_losses_count_as_top_ups(systematic):
    chain = TunnelChain([LOSSY], LinkSettings(systematic=systematic), SourceSettings(latency=0.2))
    cost(chain, 500, 1000, 2)
    assert chain.entry.traffic.forward.top_ups_sent == pytest.approx(1000 * 0.2 / 0.8, rel=0.25)


def test_a_wireguard_packet_costs_two_half_packets():
    chain = settled([CLEAN], size=1452)
    assert cost(chain, 2000, 1452, 1) < 1.15


@pytest.mark.parametrize("mtu", [512, 1400])
def test_every_size_comes_out_whole_within_the_mtu(mtu):
    chain = TunnelChain([LOSSY] * 3, LinkSettings(keys=(bytes(32),)), replace(LIVE, mtu=mtu))
    cost(chain.connect(), 100, 100, 2)
    since = chain.network.now
    sizes = [4, 65507, *range(mtu - 200, mtu), 3000, 65507, 20000]
    for backward in (False, True):
        for size in sizes:
            chain.offer(1000, size, 0.002, backward)
            run_for(chain, 0.002)
        run_for(chain, 1)
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(since), stream.faults) == (1, 0)
    largest = max(max(link.forward.counts.largest, link.backward.counts.largest) for link in chain.links)
    assert mtu - 16 < largest <= mtu


@pytest.mark.parametrize("delay", [0.001, 0.03])
def test_cost_and_delivery_settle_within_three_seconds_of_a_step(delay):
    clean, lossy = Impairment(delay=delay), Impairment(LOSS, delay)
    chains = [TunnelChain([clean] * 2, source=LIVE, seed=seed) for seed in range(3)]
    for path, most, seconds in ((clean, 1.12, 0.7), (lossy, 1.7, 3), (clean, 1.12, 3)):
        delivered = []
        for chain in chains:
            for link in chain.links:
                link.set(path)
            cost(chain, 2000, 1200, seconds)
            since = chain.network.now
            assert cost(chain, 2000, 1200, 1) <= most
            delivered.append(chain.forward.delivered(since, since + 0.8))
        assert median(delivered) >= 0.999  # one batch in a thousand may fail, and is 2% of these


def test_loss_in_one_direction_costs_the_other_nothing():
    chain = TunnelChain([CLEAN] * 2, source=LIVE)
    for link in chain.links:
        link.set(CLEAN, Impairment(parse_loss("30%"), 0.001))
    chain.offer(1000, 1200, 3.5, backward=True)
    cost(chain, 1000, 1200, 2)
    assert cost(chain, 1000, 1200, 1.5) <= 1.12
    assert chain.backward.delivered(0.1, 3) >= 0.999


def test_reordering_is_not_loss():
    chain = settled([replace(CLEAN, jitter=0.01)] * 2)
    assert cost(chain, 2000, 1200, 2) < 1.25
    for host in chain.hosts[:-1]:
        assert onward(host.node).link.controller.loss.loss_rate < 0.002


@pytest.mark.parametrize(("loss", "burst"), [(LOSS, 1.25), (BURSTS, 4)])
def test_a_sender_fits_its_links_loss_process(loss, burst):
    chain = settled([Impairment(loss, 0.03)], rate=6000, size=100)
    model = onward(chain.entry).link.loss
    assert model.loss_rate == pytest.approx(0.2, abs=0.05)
    assert model.mean_burst == pytest.approx(burst, rel=0.3)


def test_when_reports_stop_the_last_plan_stays_and_the_log_says_so(caplog):
    chain = settled([LOSSY] * 2, rate=1000)
    model = onward(chain.entry).link.loss
    chain.links[0].set(LOSSY, DARK)
    with caplog.at_level(logging.WARNING):
        cost(chain, 1000, 1200, 3)
    assert "no reports from the next node" in caplog.text
    assert onward(chain.entry).link.loss.loss_rate == pytest.approx(model.loss_rate, abs=0.02)
    assert_on_time(chain, [LOSSY] * 2)


@pytest.mark.parametrize(
    ("back", "changes"),
    [(DARK, {"one_way": True}), (LOSSY, {}), (LOSSY, {"systematic": False})],
    ids=["one-way", "two-way", "random"],
)
def test_a_batch_is_as_large_as_a_fixed_budget_can_deliver(back, changes):
    chain = TunnelChain([LOSSY] * 4, LinkSettings(loss=LOSS, budget=16, **changes), replace(LIVE, hops=4))
    for link in chain.links:
        link.set(LOSSY, back)
    cost(chain, 2000, 1100, 0.5)
    # Of 16 packets, fewer than 7 arrive once in 4000 times, and fewer than 8 once in 700.
    assert 16 / 7 < cost(chain, 2000, 1100, 2) < 2.5
    assert_on_time(chain, [LOSSY] * 4)


def test_a_lower_target_costs_less():
    costs = [cost(settled([FAR] * 2, source=replace(LIVE, delivery=d)), 2000, 1200, 1) for d in (0.9, 0.9999)]
    assert costs[0] < costs[1] - 0.15


def test_a_block_that_cannot_be_decoded_still_gives_what_arrived_and_counts_the_rest():
    believed = LinkSettings(loss=parse_loss("0%"), budget=16, one_way=True)
    chain = TunnelChain([LOSSY], believed)
    chain.links[0].set(CLEAN, DARK)  # an exit counts from the first that it gets
    cost(chain, 1000, 100, 0.2)
    chain.links[0].set(LOSSY, DARK)
    cost(chain, 1000, 100, 1.8)
    run_for(chain, 5)
    seen = chain.exit.traffic[0]
    assert chain.forward.delivered(0.2) == pytest.approx(0.8, abs=0.03)
    assert seen.datagrams_delivered == len(chain.forward.delays)
    assert seen.datagrams_lost == pytest.approx(2000 - seen.datagrams_delivered, abs=2)


def test_the_cap_bounds_what_auto_spends():
    loss = parse_loss("70%")
    chain = TunnelChain([Impairment(loss, 0.03)], LinkSettings(loss=loss, budget_cap=2), LIVE).connect()
    cost(chain, 1000, 100, 3)
    link = onward(chain.entry).link
    counts = link.counts
    assert 1.5 < 1 + (counts["resent"] + counts["spares"]) / counts["originals"] <= 2.25
    assert PathFlag.CAPPED in link.path.flags


def test_reports_that_overtake_each_other_do_not_spoil_the_fit():
    chain = settled([replace(LOSSY, jitter=0.004)] * 2)
    cost(chain, 2000, 1200, 3)
    run_for(chain, 1)
    for host in chain.hosts[:-1]:
        assert onward(host.node).link.loss.loss_rate == pytest.approx(0.2, abs=0.05)
    assert chain.forward.delivered(chain.forward.sent[0][0] + 1) > 0.998


@pytest.mark.parametrize("seed", range(3))
def test_repair_that_comes_seconds_after_its_block_repeats_nothing(seed):
    chain = TunnelChain([LOSSY] * 2, LinkSettings(loss=LOSS, budget=16), LIVE, seed)
    chain.keep_alive()
    run_for(chain, 2)
    chain.offer(2000, 100, 0.01)
    chain.network.at(2.02, lambda: chain.links[1].set(replace(LOSSY, delay=1.5), LOSSY))
    run_for(chain, 5)
    assert chain.forward.delays
    assert chain.forward.faults == 0


def test_blocks_kept_for_repair_that_never_comes_do_not_fill_an_exit():
    chain = TunnelChain(
        [CLEAN], LinkSettings(loss=parse_loss("0%"), budget=16), SourceSettings(latency=10, mtu=9000)
    )
    cost(chain, 2000, 8000, 4)
    run_for(chain, 1)
    assert chain.forward.delivered() == 1


def test_with_no_way_back_an_automatic_budget_meets_the_target_for_thin_traffic():
    chain = TunnelChain([LOSSY] * 4, LinkSettings(loss=LOSS, one_way=True), replace(LIVE, hops=4))
    for link in chain.links:
        link.set(LOSSY, DARK)
    assert cost(chain, 50, 200, 20) < 6  # a budget of 20 for each batch of two costs twice that
    run_for(chain, 1)
    assert chain.forward.delivered(1) >= 0.998
