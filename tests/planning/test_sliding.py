import math
import random

import numpy as np
import pytest

from relayd.planning import PlanningError, SlidingPlan, fill, gain_table, independent, parse_loss

TABLE = gain_table(independent(0.2), 16)


def test_the_worked_example_is_reached_one_batch_at_a_time():
    plan = SlidingPlan(gain_table(independent(0.2), 4, math.inf), 4, window=16)
    for rank in [4] * 20 + [0] + [1] * 4 + [2] * 6 + [3] * 4 + [4]:
        plan.observe(rank)
    assert plan.counts == [1, 4, 6, 4, 1]
    assert plan.numbers == [0, 2.25, 4, 6, 7]
    assert [plan.floor(rank) for rank in range(5)] == [0, 2, 4, 6, 7]
    assert [plan.packets_for(1) for _ in range(8)] == [2, 2, 2, 3] * 2


@pytest.mark.parametrize("window", [1, 5, 64])
def test_it_always_agrees_with_algorithm_1_from_scratch(window):
    rng, recent = random.Random(window), []
    table, budget = TABLE, 16
    plan = SlidingPlan(table, budget, window)
    for _ in range(300):
        if rng.random() < 0.05:
            budget = rng.choice([0, 3.25, 8, 16, 1e6])
            plan.set_budget(budget)
        if rng.random() < 0.05:
            table = gain_table(independent(rng.choice([0, 0.1, 0.5, 1])), rng.choice([4, 8, 16]), cap=40)
            recent = [min(rank, table.batch_size) for rank in recent]
            plan.set_table(table)
        recent = [*recent, rng.choice([0, rng.randint(0, table.batch_size)])][-window:]
        plan.observe(recent[-1])
        counts = np.bincount(recent, minlength=table.batch_size + 1)
        cold = fill(table, counts, budget)
        assert plan.counts == list(counts)
        assert plan.numbers == pytest.approx(cold.numbers)
        assert (plan.multiplier, plan.expected_rank) == pytest.approx((cold.multiplier, cold.expected_rank))


@pytest.mark.parametrize("spec", ["20%", "gemodel 6.25% 25%", "gemodel 1% 4%"])
def test_a_long_run_spends_the_budget(spec):
    lost, plan, sent = parse_loss(spec).sampler(random.Random(1)), SlidingPlan(TABLE, 17.3), 0
    for _ in range(10_000):
        rank = sum(not lost() for _ in range(16))
        plan.observe(rank)
        sent += plan.packets_for(rank)
    assert sent / 10_000 == pytest.approx(17.3, rel=0.003)


def test_an_empty_window_plans_for_full_rank():
    plan = SlidingPlan(TABLE, 18.5)
    assert plan.counts == [0] * 17
    assert (plan.numbers[0], plan.numbers[16]) == (0, 18.5)
    assert plan.expected_rank == pytest.approx(TABLE.expected_rank(16, 18.5))


def test_the_baseline_gives_the_budget_to_every_rank_above_zero():
    plan, sent = SlidingPlan(TABLE, 4.5, adaptive=False), []
    for rank in (1, 16, 0, 7, 3):
        plan.observe(rank)
        sent.append(plan.packets_for(rank))
    assert sent == [4, 5, 0, 4, 5]
    assert plan.numbers == [0] + [4.5] * 16
    assert (plan.floor(0), plan.floor(9), plan.multiplier) == (0, 4, 0)


@pytest.mark.parametrize("rank", [-1, 17])
def test_a_rank_outside_the_batch_is_refused(rank):
    with pytest.raises(PlanningError, match="outside 0 to 16"):
        SlidingPlan(TABLE, 16).observe(rank)


def test_a_revised_batch_gives_the_plan_of_having_seen_it_right():
    table = gain_table(independent(0.2), 8)
    revised, right = (SlidingPlan(table, 8, window=5) for _ in range(2))
    for seen, true in ((0, 0), (8, 8), (0, 6), (3, 3)):
        revised.observe(seen)
        right.observe(true)
    revised.revise(0, 6)
    revised.revise(7, 1)  # no such batch is in the window
    for rank in (8, 8, 8, 8):  # and they leave the window in their turn
        assert (revised.counts, revised.numbers) == (right.counts, right.numbers)
        revised.observe(rank)
        right.observe(rank)
