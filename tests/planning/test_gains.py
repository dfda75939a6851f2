import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.stats import binom

from relayd.planning import (
    PlanningError,
    custom_table,
    gain_table,
    independent,
    line_ranks,
    parse_loss,
    solve,
)

SPECS = ["20%", "gemodel 6.25% 25%", "gemodel 5% 30% 80% 2%", "state 5% 25% 10% 50% 1%"]


@cache
def mean_matrix_rank(rows, columns, q):
    """The sum of j ζ_j, in exact fractions."""
    if q == math.inf:
        return min(rows, columns)

    def zeta(j, m):
        return math.prod(1 - Fraction(q) ** (k - m) for k in range(j))

    return sum(
        j * zeta(j, rows) * zeta(j, columns) / (zeta(j, j) * q ** ((rows - j) * (columns - j)))
        for j in range(1, min(rows, columns) + 1)
    )


def enumerated_rank(loss, rank, packets, q, systematic):
    """E_r(t) as a sum over every pattern of losses."""
    total, lost = 0.0, np.array(loss.state_loss)
    for pattern in itertools.product([0, 1], repeat=packets):
        state = np.array(loss.stationary)
        for arrives in pattern:
            state = (state * (1 - lost if arrives else lost)) @ loss.transitions
        held = sum(pattern[:rank]) if systematic else 0
        total += state.sum() * float(held + mean_matrix_rank(sum(pattern) - held, rank - held, q))
    return total


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("q", [2, 9, 256, math.inf])
@pytest.mark.parametrize("spec", SPECS)
def test_expected_ranks_match_a_sum_over_every_loss_pattern(spec, q, systematic):
    loss = parse_loss(spec)
    table = gain_table(loss, 4, q, systematic=systematic)
    for rank, packets in itertools.product([0, 1, 3, 4], [0, 1, 3, 6]):
        expected = enumerated_rank(loss, rank, packets, q, systematic)
        assert -1e-12 <= table.expected_rank(rank, packets) - expected <= table.envelope_gap + 1e-12
    assert table.envelope_gap <= (0.01 if systematic and q == 2 else 0)


@pytest.mark.parametrize("q", [2, 3, 256, math.inf])
@pytest.mark.parametrize("spec", SPECS)
def test_true_gains_fall_with_packets_and_rise_with_rank(spec, q):
    # The table enforces both orders, so check that this changed nothing: the line's ranks are not reordered.
    loss = parse_loss(spec)
    true = [
        [line_ranks([loss], r, t, q, adaptive=False)[0] @ np.arange(r + 1) for t in range(8)]
        for r in (1, 2, 3)
    ]
    gains = np.diff(true)
    assert (np.diff(gains, axis=1) <= 1e-12).all()
    assert (np.diff(gains, axis=0) >= -1e-12).all()
    assert gain_table(loss, 3, q).gains[1:, :7] == pytest.approx(gains, abs=1e-12)


@pytest.mark.parametrize("systematic", [False, True])
def test_tiny_gains_keep_their_precision_at_batch_size_256(systematic):
    table = gain_table(independent(0.2), 256, math.inf, systematic=systematic)
    exact = 0.8 * binom.cdf(255, np.arange(table.gains.shape[1]), 0.8)
    assert exact[-1] < 1e-13
    np.testing.assert_allclose(table.gains[256], exact, rtol=1e-10)


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("q", [2, 256])
def test_enough_packets_deliver_the_whole_rank_at_batch_size_256(q, systematic):
    table = gain_table(parse_loss("gemodel 6.25% 25%"), 256, q, systematic=systematic)
    assert table.expected_ranks([1e6] * 257) == pytest.approx(np.arange(257), abs=1e-9)
    assert (np.diff(table.gains, axis=1) <= 0).all()


def test_systematic_recoding_that_is_not_concave_gets_its_envelope():
    alternating = parse_loss("gemodel 100% 100%")
    table = gain_table(alternating, 1, 2, systematic=True)
    true = [enumerated_rank(alternating, 1, t, 2, systematic=True) for t in range(9)]
    assert np.diff(true, 2).max() > 0.1
    corners = sorted(ConvexHull([*enumerate(true), (8, 0)]).vertices)[:-1]
    envelope = np.interp(range(9), corners, np.array(true)[corners])
    assert [table.expected_rank(1, t) for t in range(9)] == pytest.approx(envelope)
    assert table.envelope_gap == pytest.approx((envelope - true).max())


def test_fractional_packets_interpolate_and_a_cap_flattens():
    table = gain_table(independent(0.5), 1, math.inf, cap=3)
    assert [table.expected_rank(1, t) for t in (1.5, 3, 100)] == [0.625, 0.875, 0.875]
    assert [table.packets_at(price) for price in (0.6, 0.25, 0)] == [[0, 0], [0, 2], [0, 3]]


@pytest.mark.parametrize("q", [0, 1, -4, 6, 100, 2.5, math.nan, -math.inf, 3215031751, 2**64 + 1])
def test_a_field_size_that_is_no_prime_power_is_refused(q):
    with pytest.raises(PlanningError, match="not a prime power"):
        gain_table(independent(0.2), 4, q)


@pytest.mark.parametrize("q", [2, 3, 49, 43**2, 65537, 2**61 - 1, 3**40])
def test_any_prime_power_is_a_field(q):
    assert gain_table(independent(0), 1, q).expected_rank(1, 1) == pytest.approx(1 - 1 / q)


@pytest.mark.parametrize(("rank", "packets"), [(-1, 1), (5, 1), (1, -1), (1, math.nan)])
def test_a_look_up_outside_the_table_is_refused(rank, packets):
    with pytest.raises(PlanningError, match="no entry"):
        gain_table(independent(0.2), 4).expected_rank(rank, packets)


def first_packet_decided(arrives):
    """The paper's non-stationary link: the first packet's fate is fixed, and 20% of the rest are lost."""

    def expected(rank, t):
        return sum(binom.pmf(i, t - 1, 0.8) * min(rank, i + arrives) for i in range(t))

    return [[expected(rank, t) for t in range(8)] for rank in range(3)]


def test_the_non_stationary_example_is_solved_from_a_table():
    plan = solve(custom_table(first_packet_decided(True)), [0, 1, 1], 1.5)
    assert plan.numbers == (0, 1, 2)
    assert plan.expected_rank == pytest.approx((1 + 1.8) / 2)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (first_packet_decided(False), "not concave at r=1, t=1"),
        ([[0], [0, 0.5, 0.4]], "falls at r=1, t=2"),
        ([[0], [0, 1.5]], "r=1, t=1 is 1.5"),
        ([[0], [0, math.nan]], "r=1, t=1 is nan"),
        ([[0], [0.8, 0.9]], "r=1, t=0 must be 0"),
        ([[0, 0]], "highest rank"),
    ],
)
def test_a_bad_table_is_refused_naming_the_entry(rows, reason):
    with pytest.raises(PlanningError, match=reason):
        custom_table(rows)


def test_a_table_may_favour_a_low_rank():
    assert solve(custom_table([[0], [0, 0.9], [0, 0.5, 1]]), [0, 1, 1], 0.5).numbers == (0, 1, 0)
