"""The rows of the one rule's table that have rounds left, against sums worked out another way."""

import functools
import itertools
import math

import numpy as np
import pytest

from relayd.planning import gain_table, parse_loss, solve
from relayd.planning.rounds import (
    arrival_chances,
    delivery_gains,
    earlier_rounds,
    even_numbers,
    least_budget,
    least_even_budget,
)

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

    budget = least_budget(gains, counts, 0.1)
    assert lost(budget) <= 0.1 < lost(budget - 0.1)
    assert least_budget(gains, counts, 1000) == 0


@pytest.mark.parametrize("systematic", [True, False])
@pytest.mark.parametrize("rank", [1, 3, 8])
def test_delivery_gains_are_the_concave_envelope_of_a_sum_over_every_pattern(rank, systematic):
    def delivered(sent):
        return sum(
            0.8 ** sum(came) * 0.2 ** (sent - sum(came))
            * (rank if sum(came) >= rank else systematic * sum(came[:rank]))
            for came in itertools.product((0, 1), repeat=sent)
        )  # fmt: skip

    exact = [delivered(sent) for sent in range(15)]
    chords = [np.interp(range(15), (a, b), (exact[a], exact[b]), 0, 0) for b in range(15) for a in range(b)]
    ranks = gain_table(LOSS, 8, math.inf, systematic=systematic, cap=14)
    gains = delivery_gains(ranks, arrival_chances(LOSS, 14), systematic)
    assert [gains.expected_rank(rank, sent) for sent in range(15)] == pytest.approx(np.max(chords, axis=0))


def test_the_baseline_gives_every_rank_the_fewest_packets_that_meet_the_target():
    gains, counts = gain_table(LOSS, 4), np.array([50.0, 20, 0, 20, 10])

    def lost(packets):
        return counts @ (np.arange(5) - gains.expected_ranks([packets] * 5))

    budget = least_even_budget(gains, counts, 0.1)
    packets = 2 * budget  # half of the batches have rank 0
    assert even_numbers(gains, counts, budget).tolist() == [0, *[packets] * 4]
    assert lost(packets) <= 0.1 < lost(packets - 1)
    assert even_numbers(gains, counts, 1.6).tolist() == pytest.approx([0, 3, 3, 3, 4])
