"""What `--budget auto` spends on live traffic, and what it says when that is not enough."""

import logging
from dataclasses import replace
from statistics import median

import numpy as np
import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.lab.fades import Fades
from relayd.planning import independent, parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import CLEAN, LOSS, cost, onward, run_for
from tests.simulated import lasting, measure
from tools.scoreboard.model import Hop
from tools.scoreboard.reference import LOADS, live_case

FAR = Impairment(parse_loss("10%"), 0.04)  # no round trip fits the latency
TARGETS = {  # the most that each may cost, on the busiest link
    "near": {"cost": 1.35},
    "few rounds": {"cost": 1.65},
    "near fades": {"cost": 1.35},
    "far": {"cost": 1.25},  # 0.2.0 cost 1.17 with a key
    "voice": {"cost": 1.9, "cost_back": 0.5},
    "game": {"cost": 1.65, "cost_back": 0.2, "packets": 1.1},
}


def tight(path, link=LinkSettings(), source=SourceSettings(latency=0.05)):
    return TunnelChain(path, link, source)


@pytest.mark.parametrize("name", TARGETS)
def test_a_reference_load_meets_its_targets(name):
    case = LOADS[name]
    result = measure(lasting(case, min(8000 / case.load.frame_rate, 40)))
    assert [figure for figure, most in TARGETS[name].items() if getattr(result, figure) > most] == []
    assert (result.faults, result.reordered) == (0, 0)
    assert result.in_time >= 0.999
    assert result.longest_added <= case.latency


def test_bursts_cost_at_most_a_tenth_more_than_in_the_last_release():
    result = measure(lasting(LOADS["bursts"], 15))
    assert (result.faults, result.reordered, result.longest_added <= 0.05) == (0, 0, True)
    assert result.in_time >= 0.998
    assert result.cost <= 1.1 * 1.50  # which 0.2.0 cost with a key


def test_fades_on_a_long_link_are_outlasted_within_the_cap():
    result = measure(lasting(LOADS["far fades"], 15))
    assert result.in_time >= 0.995
    assert result.cost <= 4


def test_a_nearly_full_link_keeps_its_queue_short_and_still_repairs():
    results = [measure(lasting(LOADS["crowded"], 10), seed) for seed in range(3)]
    assert min(each.in_time for each in results) > 0.96  # seeds give 0.966 to 0.99; no repair would give 0.73
    assert median(each.longest_added for each in results) < 0.08


def test_with_no_time_to_ask_again_spare_packets_alone_meet_the_target():
    chain = tight([Impairment(parse_loss("5%"), 0.15)]).connect()
    since = chain.network.now + 3
    assert cost(chain, 400, 1200, 25) < 1.4
    run_for(chain, 1)
    assert chain.forward.delivered(since) >= 0.999
    assert chain.forward.delay(0.999, since) <= 0.15 + 0.05
    assert chain.entry.traffic.forward.top_ups_sent == 0


def test_spare_packets_that_queue_at_each_link_still_come_in_time_and_protect_the_whole_batch():
    result = measure(live_case((Hop(*[replace(FAR, rate=1.2e6)] * 2),) * 3, 400, 1200, 10))
    assert result.in_time >= 0.997  # a failed batch loses about 0.15%
    assert result.reordered <= 8  # of 5200


def test_a_large_batchs_spare_packets_leave_the_hosts_time_to_handle_them():
    chain = tight([Impairment(LOSS, 0.02)] * 4)
    cost(chain, 2000, 1200, 3)
    assert chain.forward.delivered(1.5, 2.8) > 0.998
    assert chain.forward.delay(0.99, 1.5) < 4 * 0.02 + 0.044  # the deadline is at 46 ms


def test_the_adaptive_plan_costs_less_than_the_baseline_where_ranks_differ():
    video = lasting(LOADS["far video"], 10)
    adaptive, baseline = (measure(replace(video, policy=each)) for each in ("adaptive", "baseline"))
    assert adaptive.in_time >= 0.998
    assert adaptive.cost < 0.9 * baseline.cost


@pytest.mark.parametrize(
    ("link", "cap"),
    [
        (Impairment(parse_loss("70%"), 0.04), 2),
        (Impairment(parse_loss("80%"), 0.002), 4),
        (Impairment(delay=0.08, fades=Fades(0.03, 0.06)), 3),
    ],
    ids=["far", "near", "fades"],
)
def test_no_second_costs_more_than_the_cap_and_the_log_says_why(link, cap, caplog):
    chain, sent = tight([CLEAN], LinkSettings(budget_cap=cap)), []
    chain.keep_alive()
    run_for(chain, 0.5)
    chain.links[0].set(link, replace(link, loss=independent(0.1)))
    chain.offer(400, 1200, 12)
    with caplog.at_level(logging.WARNING):
        for _ in range(120):
            counts = chain.entry.engine.link_counts(onward(chain.entry).link.slot)
            sent.append((counts["originals"], counts["resent"] + counts["spares"]))
            run_for(chain, 0.1)
    originals, repair = (np.array(sent[10:]) - sent[:-10]).T  # in each second
    assert max(repair) > 0.5 * (cap - 1) * 400
    assert all(repair <= (cap - 1) * (originals + 0.1 * 400) + 48)  # as docs/live-traffic.md says
    assert "the delivery target of 99.9% is out of reach" in caplog.text
    assert "a higher --budget-cap" in caplog.text


@pytest.mark.parametrize(("loss", "rate"), [(0.3, 10), (0.3, 20), (0.4, 20), (0.4, 30)])
def test_thin_traffic_after_thick_shares_the_cap_evenly(loss, rate):
    """Large batches are cheap for their rank, and stay in the histogram long after they have stopped."""
    link = Impairment(independent(loss), FAR.delay)
    chain = tight([link], LinkSettings(loss=link.loss))
    cost(chain, 400, 1200, 2)
    cost(chain, rate, 1200, 10)
    run_for(chain, 1)
    # The cap has room for over three copies of each datagram, and the margin is two standard deviations.
    lost = loss**3
    assert 1 - chain.forward.delivered(3, 12) < lost + 2 * (lost / (9 * rate)) ** 0.5


def test_the_log_says_when_the_target_is_met_again_and_nothing_while_it_is(caplog):
    chain = tight([Impairment(LOSS, 0.002)])
    with caplog.at_level(logging.INFO, "relayd.protocol.tunnel"):
        cost(chain, 400, 200, 8)
        assert caplog.messages == []
        chain.links[0].set(Impairment(parse_loss("85%"), 0.002), CLEAN)
        cost(chain, 400, 200, 8)
        chain.links[0].set(CLEAN)
        cost(chain, 400, 200, 10)
    poor, *lines = caplog.messages
    assert "is poor" in poor
    assert "out of reach" in lines[0]
    assert lines[-1] == "the delivery target is being met again"


def test_repair_resumes_as_soon_as_a_longer_route_has_proved_to_be_no_queue():
    chain = tight([Impairment(LOSS, 0.01)])
    chain.offer(400, 1200, 6)
    chain.network.at(2, lambda: chain.links[0].set(Impairment(LOSS, 0.06)))
    run_for(chain, 7)
    assert chain.forward.delivered(3.2, 5.8) > 0.995


def test_repair_resumes_on_a_slightly_longer_route_after_a_real_queue():
    """With no repair the link delivers 90%. The room for it grows from the rate that the queue showed."""
    chain = tight([FAR])
    chain.offer(400, 1200, 23)
    chain.network.at(1, lambda: chain.links[0].set(replace(FAR, rate=450e3)))
    chain.network.at(1.5, lambda: chain.links[0].set(FAR))
    chain.network.at(6, lambda: chain.links[0].set(replace(FAR, delay=FAR.delay + 0.012)))
    run_for(chain, 24)
    assert chain.forward.delivered(20, 22.8) > 0.995


def least_rtt_seen(link, full_from, rate, size):
    """The most that the entry takes it for, in the last 3 s of 7. The link has its rate from that time on."""
    chain, seen = tight([replace(link, rate=None)]), []
    chain.network.at(full_from, lambda: chain.links[0].set(link))
    chain.offer(rate, size, 7)
    run_for(chain, 4)
    for _ in range(30):
        run_for(chain, 0.1)
        seen.append(onward(chain.entry).link.controller.min_rtt)
    return max(seen)


@pytest.mark.parametrize("full_from", [0, 2])
@pytest.mark.parametrize(("room", "queue", "loss"), [(0.9, 0.012, 0.1), (0.95, 0.02, 0), (1.0, 0.015, 0.1)])
def test_a_short_queue_that_stays_full_is_not_taken_for_a_longer_route(room, queue, loss, full_from):
    link = Impairment(independent(loss), 0.02, rate=room * 300 * 1300, queue=queue)
    assert least_rtt_seen(link, full_from, 300, 1200) < 2 * link.delay + queue / 2


def test_a_link_that_slows_and_drops_at_a_short_queue_is_not_taken_for_a_longer_route():
    """Less arrives and the delay is flat, as on a longer route. Only the added loss tells them apart."""
    link = Impairment(LOSS, 0.02, rate=0.7 * 1500 * 400, queue=0.018)
    assert least_rtt_seen(link, 2, 1500, 300) < 2 * link.delay + link.queue / 2


@pytest.mark.parametrize("field", [2, 16])
def test_a_random_mix_that_adds_no_rank_is_repaired_on_a_clean_link(field):
    link = LinkSettings(loss=independent(0), systematic=False, budget_cap=8)
    chain = tight([CLEAN] * 2, link, SourceSettings(field=field, latency=0.05))
    cost(chain, 40, 100, 20)
    assert chain.forward.delivered(2, 19.5) > 0.995


@pytest.mark.parametrize("delay", [0.005, 0.08])
def test_a_policer_is_not_answered_with_more_repair(delay, caplog):
    policer = Impairment(delay=delay, rate=0.9 * 400 * 1285, policer=True, queue=0.03)
    chain = tight([CLEAN, policer])
    with caplog.at_level(logging.WARNING):
        cost(chain, 400, 1200, 4)
        assert cost(chain, 400, 1200, 12) < 1.1
    assert chain.forward.delivered(4, 15) > 0.87
    assert "send less" in caplog.messages[-1]


def test_repair_comes_back_when_a_policer_goes():
    lossy = Impairment(parse_loss("10%"), 0.005)
    chain = tight([replace(lossy, rate=0.9 * 400 * 1285, policer=True, queue=0.03)])
    cost(chain, 400, 1200, 4)
    chain.links[0].set(lossy)
    cost(chain, 400, 1200, 12)
    assert chain.forward.delivered(12, 15) > 0.998


def test_heavy_random_loss_is_not_taken_for_a_policer():
    chain = tight([Impairment(parse_loss("55%"), 0.001)])
    cost(chain, 400, 1200, 8)
    assert chain.forward.delivered(1, 7) > 0.99


@pytest.mark.parametrize("delay", [0.002, 0.1])
def test_an_automatic_latency_is_a_few_round_trips_and_lets_links_send_only_what_is_missing(delay):
    link = Impairment(parse_loss("5%"), delay)
    chain = tight([link] * 2, source=SourceSettings(latency=None))
    chain.offer(100, 1200, 12, backward=True)
    cost(chain, 200, 1200, 6)
    assert cost(chain, 200, 1200, 6) < 1.04 / 0.95 + 0.07
    # A round of each link and three more. Each has a round trip, the gap to the next packet and a timer.
    assert onward(chain.entry).link.demand.latency == pytest.approx(5 * (2 * delay + 0.005 + 0.001), rel=0.1)
    run_for(chain, 3)
    for stream in (chain.forward, chain.backward):
        assert stream.delivered(3) >= 0.998
