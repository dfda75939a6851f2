"""Live traffic over simulated chains, with --latency 50ms."""

import logging
from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.timing import LIVE_TIMING
from relayd.protocol.wire.notes import PathFlag, PathState
from tests.protocol.helpers import BURSTS, CLEAN, DARK, LOSS, LOSSY, cost, onward, run_for

FAR = Impairment(LOSS, delay=0.03)  # no round trip fits the latency


def settled(path, link=LinkSettings(), source=SourceSettings(), rate=2000, size=1200):
    chain = TunnelChain(path, link, source)
    cost(chain, rate, size, 1.5)
    return chain


def assert_on_time(chain, path, least=0.999):
    run_for(chain, 1)
    stream = chain.forward
    assert stream.faults == 0
    assert stream.delivered() >= least
    assert stream.delay(0.99) - sum(link.delay for link in path) <= 0.05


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
    assert_on_time(chain, [FAR] * 12)


@pytest.mark.parametrize("link", [LOSSY, FAR], ids=["near", "far"])
def test_a_lone_small_datagram_gets_through_unpadded(link):
    chain = TunnelChain([link] * 4)
    chain.offer(1 / 2, 128, 2000)
    run_for(chain, 2000)
    assert_on_time(chain, [link] * 4)
    assert max(link.forward.counts.largest for link in chain.links) < 128 + 64


def test_a_wireguard_packet_costs_two_half_packets():
    chain = settled([CLEAN], size=1452)
    assert cost(chain, 2000, 1452, 1) < 1.15


@pytest.mark.parametrize("mtu", [512, 1400])
def test_every_size_comes_out_whole_within_the_mtu(mtu):
    chain = TunnelChain([LOSSY] * 3, LinkSettings(keys=(bytes(32),)), SourceSettings(mtu=mtu))
    sizes = [4, 65507, *range(mtu - 200, mtu), 3000, 65507, 20000]
    for backward in (False, True):
        for size in sizes:
            chain.offer(1000, size, 0.002, backward)
            run_for(chain, 0.002)
        run_for(chain, 1)
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(), stream.faults) == (1, 0)
    largest = max(max(link.forward.counts.largest, link.backward.counts.largest) for link in chain.links)
    assert mtu - 16 < largest <= mtu


@pytest.mark.parametrize("delay", [0.001, 0.03])
def test_cost_and_delivery_settle_within_three_seconds_of_a_step(delay):
    clean, lossy = Impairment(delay=delay), Impairment(LOSS, delay)
    chain = settled([clean] * 2)
    for path, most in ((lossy, 1.7), (clean, 1.12)):
        for link in chain.links:
            link.set(path)
        cost(chain, 2000, 1200, 3)
        since = chain.network.now
        assert cost(chain, 2000, 1200, 1) <= most
        assert chain.forward.delivered(since, since + 0.8) >= 0.999


def test_loss_in_one_direction_costs_the_other_nothing():
    chain = TunnelChain([CLEAN] * 2)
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
        assert onward(host.node).control.status(0).measured.loss[0] == 0


@pytest.mark.parametrize(("loss", "burst"), [(LOSS, 1.25), (BURSTS, 4)])
def test_a_sender_fits_its_links_loss_process(loss, burst):
    chain = settled([Impairment(loss, 0.03)], rate=6000, size=100)
    model = onward(chain.entry).control.loss
    assert model.loss_rate == pytest.approx(0.2, abs=0.05)
    assert model.mean_burst == pytest.approx(burst, rel=0.3)


def test_when_reports_stop_the_last_plan_stays_and_the_log_says_so(caplog):
    chain = settled([LOSSY] * 2, rate=1000)
    model = onward(chain.entry).control.loss
    chain.links[0].set(LOSSY, DARK)
    with caplog.at_level(logging.WARNING):
        cost(chain, 1000, 1200, 3)
    assert "no reports from the next node: keeping the last plan" in caplog.text
    assert onward(chain.entry).control.loss.loss_rate == pytest.approx(model.loss_rate, abs=0.02)
    assert_on_time(chain, [LOSSY] * 2)


@pytest.mark.parametrize(
    ("back", "changes"),
    [(DARK, {}), (LOSSY, {}), (LOSSY, {"systematic": False}), (LOSSY, {"interleave": 3})],
    ids=["one-way", "two-way", "random", "interleaved"],
)
def test_the_outer_code_makes_up_for_a_fixed_budget(back, changes):
    chain = TunnelChain([LOSSY] * 4, LinkSettings(loss=LOSS, budget=16, **changes))
    for link in chain.links:
        link.set(LOSSY, back)
    assert cost(chain, 2000, 1200, 2) < 2.5
    assert_on_time(chain, [LOSSY] * 4)


def test_a_lower_target_costs_less():
    costs = [
        cost(settled([FAR] * 2, source=SourceSettings(delivery=d)), 2000, 1200, 1) for d in (0.9, 0.9999)
    ]
    assert costs[0] < costs[1] - 0.15


def test_a_block_that_cannot_be_decoded_still_gives_what_arrived_and_counts_the_rest():
    believed = LinkSettings(loss=parse_loss("0%"), budget=16)
    chain = TunnelChain([LOSSY], believed)
    chain.links[0].set(LOSSY, DARK)
    cost(chain, 1000, 100, 2)
    run_for(chain, 5)
    seen = chain.exit.traffic[0]
    assert chain.forward.delivered() == pytest.approx(0.8, abs=0.03)
    assert seen.datagrams_delivered == len(chain.forward.delays)
    assert seen.datagrams_lost == pytest.approx(2000 - seen.datagrams_delivered, abs=2)


def test_the_cap_bounds_what_auto_spends():
    loss = parse_loss("70%")
    chain = TunnelChain([Impairment(loss, 0.03)], LinkSettings(loss=loss, budget_cap=2))
    cost(chain, 4000, 100, 1)
    sent = chain.entry.traffic[0]
    assert sent.packets_sent <= (2 * 128 + 32) * sent.batches_sent
    assert (
        PathFlag.CAPPED in onward(chain.entry).add_to_path(PathState(), LIVE_TIMING, chain.network.now).flags
    )


def test_reports_that_overtake_each_other_do_not_spoil_the_fit():
    chain = settled([replace(LOSSY, jitter=0.004)] * 2)
    cost(chain, 2000, 1200, 3)
    run_for(chain, 1)
    for host in chain.hosts[:-1]:
        assert onward(host.node).control.loss.loss_rate == pytest.approx(0.2, abs=0.05)
    assert chain.forward.delivered() > 0.998


@pytest.mark.parametrize("seed", range(3))
def test_repair_that_comes_seconds_after_its_block_repeats_nothing(seed):
    chain = TunnelChain([LOSSY] * 2, LinkSettings(loss=LOSS, budget=16), seed=seed)
    chain.offer(2000, 100, 0.01)
    chain.network.at(0.02, lambda: chain.links[1].set(replace(LOSSY, delay=1.5), LOSSY))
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
    chain = TunnelChain([LOSSY] * 4, LinkSettings(loss=LOSS), SourceSettings(hops=4))
    for link in chain.links:
        link.set(LOSSY, DARK)
    assert cost(chain, 50, 200, 20) < 6  # a budget of 20 for each batch of two costs twice that
    run_for(chain, 1)
    assert chain.forward.delivered() >= 0.998
