"""The congestion controller's states, on one link with an endless file, in virtual time."""

import random
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain, endless_file
from relayd.lab.channel import Impairment
from relayd.lab.fades import Fades
from relayd.lab.shapes import Opportunities, Series
from relayd.planning import independent
from relayd.protocol.link.controller import Controller
from relayd.protocol.link.measurement import Round
from tests.protocol.helpers import BURSTS, onward, run_for

RATE = 250_000  # 2 Mbit/s
ROOMY = Impairment(delay=0.01, rate=RATE, queue=0.5)


class Watched:
    def __init__(self, link, seed=0):
        self.chain = FileChain([link], seed=seed)
        self.chain.start_file(endless_file())
        self.channel = self.chain.links[0].forward
        self.states = []

    @property
    def controller(self):
        return onward(self.chain.sender).link.controller

    def run(self, seconds):
        """Returns the bytes a second that the link took, and the share of the packets that it refused."""
        counts, before = self.channel.counts, replace(self.channel.counts)
        for _ in range(round(seconds / 0.01)):
            run_for(self.chain, 0.01)
            if self.states[-1:] != [name := self.controller.state.name]:
                self.states.append(name)
        packets, dropped = counts.packets - before.packets, counts.overflowed - before.overflowed
        offered = counts.bytes - before.bytes + 42 * packets  # with Ethernet, IP and UDP headers
        return offered * (1 - dropped / packets) / seconds, dropped / packets


def test_it_starts_drains_and_cruises_with_no_loss():
    link = Watched(ROOMY)
    link.run(2)
    assert link.states[:3] == ["STARTUP", "PROBE_DOWN", "CRUISE"]
    assert link.controller.bandwidth == pytest.approx(RATE, rel=0.05)
    link.states.clear()
    taken, dropped = link.run(11)
    assert dropped == 0
    assert taken > 0.96 * RATE
    assert set(link.states) <= {"CRUISE", "PROBE_UP", "PROBE_DOWN", "PROBE_RTT"}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "loss",
    [{"loss": independent(0.4)}, {"loss": BURSTS}, {"fades": Fades(0.008, 0.08)}],
    ids=["40%", "bursts", "short fades"],
)
def test_a_links_own_loss_is_not_taken_for_congestion(loss, seed):
    link = Watched(replace(ROOMY, **loss), seed)
    link.run(3)
    taken, dropped = link.run(15)
    assert (taken > 0.92 * RATE, dropped) == (True, 0)


@pytest.mark.parametrize("seed", range(2))
def test_fades_that_outlast_the_window_stop_it_but_leave_its_bandwidth(seed):
    link = Watched(replace(ROOMY, fades=Fades(0.1, 0.4)), seed)
    link.run(3)
    taken, dropped = link.run(15)
    assert taken > 0.8 * 0.8 * RATE  # each way is clear for 80% of the time
    assert dropped == 0
    assert link.controller.bandwidth > 0.95 * RATE


@pytest.mark.parametrize("loss", [0, 0.05])
def test_a_policer_is_recognised_and_stayed_under(loss):
    link = Watched(replace(ROOMY, loss=independent(loss), rate=5 * RATE, queue=0.03, policer=True))
    link.run(3)
    taken, dropped = link.run(20)
    assert "TRIAL" in link.states
    assert taken > 0.9 * 5 * RATE
    assert dropped < 0.03 + loss / 2


@pytest.mark.parametrize("rate", [RATE, 20 * RATE])
def test_a_queue_of_three_packets_is_filled_without_overflowing(rate):
    link = Watched(replace(ROOMY, loss=independent(0.1), rate=rate, queue=3 * 1442 / rate))
    link.run(2)
    taken, dropped = link.run(2.5e6 / rate + 2)
    assert taken > 0.85 * rate
    assert dropped < 0.05


def test_a_fast_policer_that_drops_long_runs_is_not_taken_for_a_fade():
    link = Watched(Impairment(independent(0.3), 0.002, rate=8e6, queue=0.0005, policer=True))
    link.run(0.7)
    assert link.run(0.7)[1] < 0.2


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("rate", [RATE / 4, RATE])
def test_it_follows_a_rate_that_halves_or_doubles(rate, factor):
    link = Watched(replace(ROOMY, loss=independent(0.1), rate=rate))
    link.run(4)
    link.chain.links[0].set(replace(ROOMY, loss=independent(0.1), rate=factor * rate))
    link.run(6)
    link.channel.waits = []
    assert link.run(6)[0] > 0.92 * factor * rate
    assert sorted(link.channel.waits)[len(link.channel.waits) // 2] < 2 * ROOMY.delay + 4 * 1442 / (
        factor * rate
    )


def test_blackouts_on_a_link_whose_delay_varies_are_not_taken_for_overflows():
    rng = random.Random(0)
    delays = Series(0.01, tuple(rng.uniform(0, 0.015) for _ in range(2000)))
    blackouts = Series(0.01, tuple(float(tick % 70 == 69) for tick in range(2000)))
    link = Watched(replace(ROOMY, rate=5 * RATE, delays=delays, blackouts=blackouts))
    link.run(2)
    assert link.run(8)[0] > 0.97 * 5 * RATE


def test_a_link_that_serves_in_bunches_is_soon_followed_when_it_grows():
    """Every 400 ms it takes 4 packets for the first 6 s, and then 24."""
    times = [tick + n for tick in range(0, 20_000, 400) for n in range(4 if tick < 6000 else 24)]
    link = Watched(Impairment(delay=0.02, capacity=Opportunities(tuple(times), 20_000), queue_packets=100))
    link.run(6)
    assert link.run(6)[0] > 0.5 * 24 * 1500 / 0.4


@pytest.mark.parametrize(("stalled_rounds", "is_free"), [(1, True), (2, False)])
def test_a_lone_round_with_a_queue_was_a_stall_and_a_second_shows_a_full_link(stalled_rounds, is_free):
    controller, seen = Controller(1400, 0.08, 0), []
    controller.latency, controller.is_elastic = 0.05, False
    for index in range(32):  # rounds of 0.1 s
        rtt = 0.18 if 10 <= index < 10 + stalled_rounds else 0.08
        sample = Round(0.1, 28_000, 0, 20, 0, 0, (20, 0, 0), 0, rtt, rtt, rtt, 0, 0, 22_400, 22_400, True)
        controller.on_round(sample, index / 10)
        seen.append(controller.is_free)
    assert (seen[9], seen[10], seen[-1], controller.full_at < 0) == (True, False, is_free, is_free)


@pytest.mark.parametrize("delay", [0.0001, 0.001])
def test_a_file_reaches_a_short_fast_links_rate_in_a_fifth_of_a_second(delay):
    chain = FileChain([Impairment(delay=delay, rate=50e6, queue=0.05)])
    chain.start_file(endless_file())
    run_for(chain, 0.2)
    before = chain.links[0].forward.counts.bytes
    run_for(chain, 0.1)
    assert chain.links[0].forward.counts.bytes - before > 0.7 * 50e6 * 0.1


def test_a_steady_link_takes_few_turns_and_a_step_in_its_loss_gets_one_at_once():
    chain = TunnelChain([Impairment(delay=0.002)] * 2).connect()
    chain.offer(1000, 1200, 9)
    run_for(chain, 4)
    relay = chain.hosts[1].node
    before = relay.turns
    run_for(chain, 4)
    assert relay.turns - before < 4 * 10
    chain.links[1].set(Impairment(independent(0.2), 0.002), Impairment(delay=0.002))
    run_for(chain, 0.07)
    assert relay.paths[0].neighbour.link.counts["lost_packets"] > 0
