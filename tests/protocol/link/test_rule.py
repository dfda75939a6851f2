"""The one rule and the window, over simulated chains."""

import statistics
from dataclasses import replace

import pytest

from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.core.messages import Traffic
from relayd.protocol.settings import SourceSettings
from tests.protocol.core.rig import KEYED, Rig
from tests.protocol.helpers import DARK, LOSS, LOSSY


@pytest.mark.parametrize(
    ("adaptive", "expected"), [(True, 11.528), (False, 11.122)], ids=["adaptive", "baseline"]
)
def test_with_a_budget_of_16_the_mean_rank_after_four_links_is_the_models(adaptive, expected):
    """The figures are from an independent implementation of the paper."""
    link = replace(KEYED, loss=LOSS, budget=16, systematic=False, adaptive=adaptive, rate=1e6)
    rig = Rig([LOSSY] * 4, link=link, traffic=Traffic.BULK)
    rig.run(3)
    rig.write(2000, symbol_size=700)
    rig.near.wake()
    rig.run(40)
    assert statistics.fmean(len(rig.batches.get(number, ())) for number in range(2000)) == pytest.approx(
        expected, rel=0.01
    )


def test_at_2000_a_second_and_20_percent_loss_a_relay_has_at_most_30_turns_a_second():
    rig = Rig([LOSSY] * 3, source=SourceSettings())
    rig.run(2)
    rig.offer(2000, 1200, 4)
    rig.run(1)
    relay, sent = rig.paths[0][1].node, rig.links[0][1][0].counts
    turns, before = relay.turns, sent.bytes
    rig.run(3)
    assert relay.turns - turns <= 3 * 30
    assert sent.bytes - before < 1.35 * 3 * 2000 * 1200  # 1.25 is what the loss costs, and 1.03 the headers
    rig.run(1)
    assert (rig.forward.delivered(start=3) >= 0.999, rig.forward.faults) == (True, 0)


def test_with_no_time_to_ask_again_spare_packets_meet_the_target():
    rig = Rig([Impairment(parse_loss("5%"), delay=0.15)], source=SourceSettings())
    rig.run(3)
    rig.offer(400, 1200, 25)
    rig.run(27)
    assert rig.forward.delivered(start=6) >= 0.999
    assert rig.forward.delay(0.999) <= 0.15 + 0.05
    assert rig.near.node.engine.link_counts(0)["resent"] == 0
    assert rig.links[0][0][0].counts.bytes < 1.4 * 400 * 1200 * 25


def test_credit_holds_a_file_to_its_slowest_link_and_little_waits_at_the_relay():
    rig = Rig(
        [Impairment(delay=0.01, rate=5e6), Impairment(delay=0.01, rate=1e5, queue=0.5)], traffic=Traffic.BULK
    )
    rig.write(10_000)
    rig.run(20)
    assert len(rig.batches) * 16_000 > 0.88 * 20 * 1e5
    assert rig.paths[0][1].node.engine.memory() < 300_000


@pytest.mark.parametrize("cut", [0, 1])
def test_a_stream_on_two_paths_loses_nothing_when_one_is_cut_and_comes_back(cut):
    paths = [[Impairment(delay=0.005, rate=1e6)] * 1, [Impairment(delay=0.03, rate=1e6)] * 1]
    rig = Rig(*paths)
    rig.run(1)
    rig.offer(200, 1000, 12)
    rig.run(3)
    rig.set(0, DARK, cut)
    rig.run(4)
    rig.set(0, paths[cut][0], cut)
    rig.run(6)
    assert (rig.forward.delivered(), rig.forward.faults) == (1, 0)
    assert max(rig.forward.delays[number] for number in range(2000, 2400)) < 0.01  # on the quicker one again
