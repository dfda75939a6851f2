import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from relayd import planning
from relayd.planning import PlanningError, gain_table, independent, solve, why_not_preferred

PAPER = gain_table(independent(0.2), 4, math.inf)
PAPER_RANKS = [0.0625, 0.25, 0.375, 0.25, 0.0625]


def scattered(table):
    return np.random.default_rng(0).uniform(0, 3 * table.batch_size, table.batch_size + 1)


def by_tuning(table, ranks, budget):
    start = scattered(table)
    return planning.tune(table, ranks, budget, start * budget / np.average(start, weights=ranks))


def by_dual(method):
    def solver(*problem):
        return planning.plan_from_multiplier(*problem, planning.find_multiplier(*problem, method))

    return solver


SOLVERS = {
    "solve": solve,
    "fill": planning.fill,
    "tune": by_tuning,
    "retune": lambda table, ranks, budget: planning.retune(table, ranks, budget, scattered(table)),
    "bisection": by_dual("bisection"),
    "subgradient": by_dual("subgradient"),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def random_problem(seed, *, field=None, plain=False):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 13))
    loss = [
        independent(rng.uniform(0, 0.6)),
        planning.gilbert_elliott(*rng.uniform([0.02, 0.1, 0.5, 0], [0.3, 0.6, 1, 0.1])),
        planning.four_state(*rng.uniform(0.05, 0.45, 5)),
        planning.markov_chain(rng.dirichlet([0.5] * 3, 3), rng.uniform(0, 0.7, 3)),
    ][seed % 4]
    field = field or [2, 3, 16, 256, math.inf][seed % 5]
    cap = 2 * size if seed % 7 == 0 and not plain else None
    table = gain_table(loss, size, field, systematic=seed % 3 == 0 and not plain, cap=cap)
    counts = rng.integers(1, 30, size + 1) * (rng.random(size + 1) < 0.6)
    counts[rng.integers(1, size + 1)] += 1
    shares = counts / counts.sum()
    return table, shares, rng.uniform(0.2, 2.2) * (shares @ np.arange(size + 1))


def linear_program(table, shares, budget):
    """The optimum of problem (P), over the probabilities α of each number of packets for each rank."""
    packets = np.arange(table.gains.shape[1] + 1)
    ranks = np.array([table.expected_ranks([t] * len(shares)) for t in packets]).T
    scale = 1e4  # HiGHS's tolerances are absolute
    result = linprog(
        -scale * (shares[:, None] * ranks).ravel(),
        A_ub=np.outer(shares, packets).reshape(1, -1),
        b_ub=[budget],
        A_eq=sparse.kron(sparse.eye(len(shares)), np.ones((1, len(packets)))),
        b_eq=np.ones(len(shares)),
    )
    return -result.fun / scale


@every_solver
@pytest.mark.parametrize(
    ("ranks", "numbers"),
    [
        (PAPER_RANKS, (0, 2.25, 4, 6, 7)),
        ([1, 4, 6, 4, 1], (0, 2.25, 4, 6, 7)),
        ([0.0625, 0.2, 0.425, 0.3125, 0], (0, 2.125, 4, 6, 7)),
    ],
)
def test_the_worked_examples(solver, ranks, numbers):
    plan = solver(PAPER, ranks, 4)
    assert plan.numbers == pytest.approx(numbers, abs=1e-12)
    assert plan.multiplier == pytest.approx(0.2 * 0.2 * 0.8)


@pytest.mark.parametrize("seed", range(84))
def test_every_solver_finds_the_preferred_optimum_of_the_linear_program(seed):
    problem = random_problem(seed)
    optimum, first = linear_program(*problem), solve(*problem)
    for name, solver in SOLVERS.items():
        plan = solver(*problem)
        assert plan.expected_rank == pytest.approx(optimum, abs=1e-9), name
        assert why_not_preferred(*problem, plan.numbers) is None, name
        assert plan.numbers == pytest.approx(first.numbers, abs=1e-9), name
    for method in ("bisection", "subgradient"):
        multiplier = planning.find_multiplier(*problem, method)
        assert multiplier == pytest.approx(first.multiplier, rel=1e-9)
        assert planning.dual_bound(*problem, multiplier) == pytest.approx(optimum, abs=1e-9)
    assert planning.dual_bound(*problem, 0.3) >= optimum - 1e-9


@pytest.mark.parametrize("seed", range(25))
def test_at_most_one_number_is_fractional_and_none_falls_with_rank(seed):
    table, shares, budget = random_problem(seed, plain=True)
    numbers = np.array(solve(table, shares, budget).numbers)
    assert np.count_nonzero(numbers % 1) <= 1
    assert (np.diff(numbers) >= 0).all()

    whole = np.floor(numbers)
    for solver in SOLVERS.values():
        exact = solver(table, shares, shares @ whole).numbers
        assert all(number.is_integer() for number in exact)
        assert list(np.array(exact)[shares > 0]) == list(whole[shares > 0])


@pytest.mark.parametrize("seed", range(12))
def test_over_an_infinite_field_a_budget_above_the_mean_rank_covers_every_rank(seed):
    table, shares, _ = random_problem(seed, field=math.inf, plain=True)
    ranks = np.arange(len(shares))
    numbers = np.array(solve(table, shares, 1.01 * (shares @ ranks)).numbers)
    assert (numbers >= ranks).all()
    assert (np.diff(numbers) > 0).all()


def test_ties_go_to_the_higher_rank():
    assert solve(PAPER, [1] * 5, 1.1).numbers == pytest.approx((0, 0, 0, 1.5, 4))


@every_solver
@pytest.mark.parametrize(
    ("loss", "ranks", "budget", "expected_rank", "spent"),
    [
        (0.2, [1, 0, 0, 0, 0], 4, 0, 0),
        (0.2, PAPER_RANKS, 0, 0, 0),
        (0, PAPER_RANKS, 4, 2, 2),
        (0, PAPER_RANKS, 1e6, 2, 2),
        (1, PAPER_RANKS, 4, 0, 0),
        (0.2, [1e308, 0, 0, 1e-10, 1e308], 1, 0.8, 1),
    ],
)
def test_extreme_inputs_end_without_wasting_packets(solver, loss, ranks, budget, expected_rank, spent):
    table = gain_table(independent(loss), 4, math.inf)
    if solver is by_tuning:
        ranks = np.array(ranks) / max(ranks)
    plan = solver(table, ranks, budget)
    assert (plan.expected_rank, plan.spent) == pytest.approx((expected_rank, spent))
    assert why_not_preferred(table, ranks, budget, plan.numbers) is None


@every_solver
def test_a_huge_budget_is_spent_only_while_packets_gain(solver):
    plan = solver(PAPER, PAPER_RANKS, 1e6)
    assert (plan.expected_rank, plan.multiplier) == pytest.approx((2, 0), abs=1e-12)
    assert max(plan.numbers) < 40


def test_a_link_that_loses_nearly_everything_has_a_finite_table():
    plan = solve(gain_table(independent(1 - 1e-9), 2, math.inf), [0, 0, 1], 1e6)
    assert plan.numbers == (0, 16384, 16384)


@pytest.mark.parametrize(
    ("ranks", "budget", "reason"),
    [
        ([1, -1, 1, 1, 1], 4, "share of rank 1 is -1"),
        ([1, 1, math.nan, 1, 1], 4, "share of rank 2 is nan"),
        ([0] * 5, 4, "every rank"),
        ([1] * 4, 4, "from 0 to 4; got 4"),
        (["many"] * 5, 4, "must be a number"),
        ([1] * 5, -1, "budget is -1"),
        ([1] * 5, math.nan, "budget is nan"),
        ([1] * 5, math.inf, "budget is inf"),
    ],
)
def test_bad_inputs_are_refused_with_the_reason(ranks, budget, reason):
    for name in SOLVERS.keys() - {"tune"}:
        with pytest.raises(PlanningError, match=reason):
            SOLVERS[name](PAPER, ranks, budget)


def test_filling_keeps_a_poor_start_and_tuning_mends_it():
    filled = planning.fill(PAPER, PAPER_RANKS, 4, [0, 6.5, 0.5, 0, 0])
    assert (filled.numbers[1], filled.spent) == pytest.approx((6.5, 4))
    assert planning.tune(PAPER, PAPER_RANKS, 4, filled.numbers).numbers == pytest.approx((0, 2.25, 4, 6, 7))


def test_each_algorithm_refuses_a_start_it_cannot_take():
    with pytest.raises(PlanningError, match=r"spends 5 of a budget of 4.*not interior"):
        planning.fill(PAPER, PAPER_RANKS, 4, [5] * 5)
    with pytest.raises(PlanningError, match="not feasible"):
        planning.tune(PAPER, PAPER_RANKS, 4, [1] * 5)


@pytest.mark.parametrize("seed", range(8))
def test_an_old_plan_is_retuned_after_everything_changes(seed):
    old = solve(*random_problem(seed + 100))
    plan = planning.retune(PAPER, PAPER_RANKS, 4, old.numbers)
    assert plan.numbers == pytest.approx((0, 2.25, 4, 6, 7))


@pytest.mark.parametrize("multiplier", [0, 0.032, 0.5, 7])
def test_an_inexact_multiplier_still_leads_to_the_preferred_plan(multiplier):
    plan = planning.plan_from_multiplier(PAPER, PAPER_RANKS, 4, multiplier)
    assert plan.numbers == pytest.approx((0, 2.25, 4, 6, 7))


@pytest.mark.parametrize(
    ("numbers", "reason"),
    [
        ((0, 3, 4, 6, 7), "spends 4.175 of a budget of 4"),
        ((0, 2, 4, 6, 7), "would gain"),
        ((0, 2.125, 4, 6, 7.5), "ranks 1, 4 all have fractional"),
        ((0, 2.125, 4, 6, 0), "packet 1 of rank 4 gains 0.8 "),
        ((0, 2.125, 4, 6, 99), "packet 99 of rank 4 gains only 0"),
    ],
)
def test_the_check_says_why_a_point_is_not_preferred(numbers, reason):
    assert reason in why_not_preferred(PAPER, [0.0625, 0.2, 0.425, 0.3125, 0], 4, numbers)


def test_a_cap_moves_packets_to_other_ranks():
    capped = gain_table(independent(0.2), 4, math.inf, cap=5)
    assert solve(capped, PAPER_RANKS, 4).numbers == pytest.approx((0, 3, 4.5, 5, 5))
    assert "above the cap of 5" in why_not_preferred(capped, PAPER_RANKS, 4, (0, 2.25, 4, 6, 7))


def test_the_distribution_splits_only_the_fractional_rank():
    assert solve(PAPER, [1, 4, 6, 4, 1], 4).distribution() == [
        {0: 1},
        {2: 0.75, 3: 0.25},
        {4: 1},
        {6: 1},
        {7: 1},
    ]


@pytest.mark.parametrize("packets", [0, 1, 7, 10, 13])
def test_whole_numbers_for_a_group_match_exhaustive_search(packets):
    ranks = [2, 4, 0, 2]

    def total(numbers):
        return sum(map(PAPER.expected_rank, ranks, numbers))

    splits = [split for split in itertools.product(range(packets + 1), repeat=4) if sum(split) == packets]
    numbers = planning.allocate(PAPER, ranks, packets)
    assert sum(numbers) == packets
    assert total(numbers) == pytest.approx(max(map(total, splits)))


def test_a_group_with_nothing_to_gain_gets_nothing():
    assert planning.allocate(PAPER, [0, 0], 10**6) == [0, 0]
    assert planning.allocate(PAPER, [], 5) == []
