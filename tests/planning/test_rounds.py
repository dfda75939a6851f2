"""The rows of the one rule's table that have rounds left, against sums worked out another way."""

import functools
import itertools
import math

import numpy as np
import pytest

from relayd.planning import gain_table, parse_loss, solve
from relayd.planning.rounds import arrival_chances, earlier_rounds, least_budget

LOSS = parse_loss("20%")


def binomial(sent, arrive):
    return math.comb(sent, arrive) * 0.8**arrive * 0.2 ** (sent - arrive)


def test_arrivals_under_independent_loss_are_binomial():
    assert arrival_chances(LOSS, 9)[7] == pytest.approx([binomial(7, j) if j <= 7 else 0 for j in range(10)])


def test_arrivals_under_bursts_agree_with_a_sum_over_every_pattern():
    steps, expected = [[0.9, 0.1], [0.3, 0.7]], np.zeros(7)
    for lost in itertools.product((0, 1), repeat=6):
        expected[6 - sum(lost)] += (0.75, 0.25)[lost[0]] * math.prod(
            steps[a][b] for a, b in itertools.pairwise(lost)
        )
    assert arrival_chances(parse_loss("gemodel 10% 30%"), 6)[6] == pytest.approx(expected)


@pytest.mark.parametrize("price", [5, 300, 1e5])
def test_each_entry_is_the_cheapest_by_plain_recursion(price):
    @functools.cache
    def best(rounds, short):
        def cost(sent):
            after = (
                price * left if not rounds else best(rounds - 1, left)[0] for left in range(short, 0, -1)
            )
            return sent + sum(
                binomial(sent, arrive) * later for arrive, later in zip(range(sent + 1), after, strict=False)
            )

        return min((cost(sent), sent) for sent in range(short, 41))

    table = earlier_rounds(gain_table(LOSS, 6, math.inf, cap=40), arrival_chances(LOSS, 40), 1 / price, 3)
    assert table.tolist() == [[best(rounds, short)[1] for short in range(7)] for rounds in (1, 2, 3)]


def test_the_least_budget_meets_the_target_and_a_packet_less_for_any_rank_does_not():
    gains, counts = gain_table(LOSS, 4), np.array([50.0, 20, 0, 20, 10])

    def lost(budget):
        return counts @ np.arange(5) - counts.sum() * solve(gains, counts, budget).expected_rank

    budget = least_budget(gains, counts, np.ones(5), 0.1)
    assert lost(budget) <= 0.1 < lost(budget - 0.1)
    assert least_budget(gains, counts, np.ones(5), 1000) == 0
