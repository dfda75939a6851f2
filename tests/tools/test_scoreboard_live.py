"""The two schemes that live traffic is held against, and a few of the random loads."""

import math

import pytest

from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from tests.simulated import measure
from tools.scoreboard import schemes
from tools.scoreboard.generate import random_load

LOSS = parse_loss("20%")


def packets(scheme, delay, rate=1000, most_lost=1e-2):
    task = schemes.Task([Impairment(LOSS, delay)], latency=0.1)
    return scheme(task, [number / rate for number in range(5000)], most_lost, 0)


def test_selective_repeat_with_time_to_spare_sends_only_what_is_lost():
    assert packets(schemes.selective_repeat, 0.001) == pytest.approx(1 / 0.8, abs=0.02)


@pytest.mark.parametrize("scheme", [schemes.selective_repeat, schemes.block_code])
def test_a_lone_datagram_with_no_time_to_ask_is_sent_in_copies(scheme):
    assert packets(scheme, 1.0, rate=1) == math.ceil(math.log(1e-2, 0.2))


def test_a_block_of_100_needs_its_mean_loss_and_about_two_deviations():
    assert packets(schemes.block_code, 1.0) == pytest.approx(
        1.25 + 1.7 * math.sqrt(100 * 0.2) / 0.8 / 100, abs=0.03
    )


# The last has five links, one of which is in a fade for a third of the time. Two seconds of it vary widely.
# Its first repair waits for links that are not yet measured, so up to 1% of its datagrams miss their turn.
@pytest.mark.parametrize(
    ("seed", "least", "overtaken"), [*((seed, 0.97, 0) for seed in (1, 2, 10, 19, 29)), (13, 0.85, 60)]
)
def test_a_random_load_keeps_its_order_its_latency_and_its_cap(seed, least, overtaken):
    case = random_load(seed, seconds=2)
    result = measure(case, seed)
    assert (result.faults, result.longest_added <= case.latency) == (0, True)
    assert result.reordered <= overtaken
    assert result.in_time > least
    assert result.packets < 4
