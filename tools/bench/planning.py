"""Time the solvers against HiGHS on the same problem, in one run. Run: python -m tools.bench.planning"""

import json
import subprocess
import sys
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from relayd.planning import GainTable, SlidingPlan, gain_table, independent, line_ranks, solve

BATCH_SIZE = 16
LOSS = independent(0.2)


def best_seconds(work: Callable[[], object], calls: int, repeats: int = 7) -> float:
    """The least time per call over several repeats, which leaves out most of other programs' noise."""
    return min(timeit.repeat(work, number=calls, repeat=repeats)) / calls


def highs(table: GainTable, shares: np.ndarray, budget: float) -> Callable[[], float]:
    """Problem (P) with its matrices built, so that only solving is timed.

    It allows up to 2M packets a batch, which holds the optimum and keeps the problem small.
    """
    packets = np.arange(2 * BATCH_SIZE + 1)
    ranks = np.array([[table.expected_rank(r, t) for t in packets] for r in range(len(shares))])
    cost = -(shares[:, None] * ranks).ravel()
    one_each = sparse.kron(sparse.eye(len(shares)), np.ones((1, len(packets))))
    rows = sparse.vstack([np.outer(shares, packets).reshape(1, -1), one_each]).tocsc()
    limits = [budget] + [1] * len(shares)
    return lambda: -linprog(cost, A_eq=rows, b_eq=limits, method="highs").fun


def command_seconds(*arguments: str) -> float:
    command = [sys.executable, "-m", "relayd", "plan", *arguments]
    return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 1, repeats=3)


def measure() -> dict[str, float]:
    """Times, and their ratios to HiGHS, for the first relay after a link with 20% loss."""
    table = gain_table(LOSS, BATCH_SIZE)
    shares = line_ranks([LOSS], BATCH_SIZE, BATCH_SIZE)[0]
    reference = highs(table, shares, BATCH_SIZE)
    batches = np.random.default_rng(1).choice(len(shares), 5000, p=shares).tolist()
    sliding = SlidingPlan(table, BATCH_SIZE)

    def observe_all() -> None:
        for rank in batches:
            sliding.observe(rank)

    linear = best_seconds(reference, 3)
    cold = best_seconds(lambda: solve(table, shares, BATCH_SIZE), 100)
    warm = best_seconds(observe_all, 1) / len(batches)
    results = {
        "objective_difference": abs(reference() - solve(table, shares, BATCH_SIZE).expected_rank),
        "highs_us": linear * 1e6,
        "cold_solve_us": cold * 1e6,
        "warm_retune_us": warm * 1e6,
        "cold_speedup": linear / cold,
        "warm_speedup": linear / warm,
    }
    for size in (16, 128):
        for recoding in ("random", "systematic"):
            build = partial(gain_table, LOSS, size, systematic=recoding == "systematic", cap=4 * size + 8)
            results[f"table_{size}_{recoding}_ms"] = best_seconds(build, 3) * 1e3
    results["plan_node_s"] = command_seconds("--loss", "20%", "--ranks", ",".join(map(str, shares)))
    results["plan_8_hops_s"] = command_seconds("--loss", "20%", "--hops", "8")
    results["plan_8_bursty_hops_s"] = command_seconds("--loss", "gemodel 6.25% 25%", "--hops", "8")
    return results


if __name__ == "__main__":
    print(json.dumps({name: float(f"{value:.3g}") for name, value in measure().items()}, indent=2))
