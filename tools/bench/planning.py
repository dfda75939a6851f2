"""Time the solvers against HiGHS on the same problem, in one run."""

import importlib.util
import subprocess
import sys
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from relayd.planning import GainTable, SlidingPlan, gain_table, independent, line_ranks, solve
from tools.bench.report import Figures, Section, ratio

BATCH_SIZE = 16
LOSS = independent(0.2)
TIME, PEER = "µs", "HiGHS"


def timed(work: Callable[[], object], calls: int, items: int = 1) -> Figures:
    return {TIME: timeit.timeit(work, number=calls) / calls / items * 1e6}


def highs(table: GainTable, shares: np.ndarray, budget: float) -> Callable[[], float]:
    """Problem (P) with its matrices built, so that only solving is timed.

    It allows up to 2M packets a batch, which holds the optimum and keeps the problem small.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    packets = np.arange(2 * BATCH_SIZE + 1)
    ranks = np.array([[table.expected_rank(r, t) for t in packets.tolist()] for r in range(len(shares))])
    cost = -(shares[:, None] * ranks).ravel()
    one_each = sparse.kron(sparse.eye(len(shares)), np.ones((1, len(packets))))
    rows = sparse.vstack([np.outer(shares, packets).reshape(1, -1), one_each]).tocsc()
    limits = [budget] + [1] * len(shares)
    return lambda: -linprog(cost, A_eq=rows, b_eq=limits, method="highs").fun


def _solvers(section: Section, shares: np.ndarray) -> None:
    table = gain_table(LOSS, BATCH_SIZE)
    batches = np.random.default_rng(1).choice(len(shares), section.options.size(5000, 200), p=shares).tolist()
    sliding = SlidingPlan(table, BATCH_SIZE)

    def observe_all() -> None:
        for rank in batches:
            sliding.observe(rank)

    cases = {
        "cold solve": partial(timed, lambda: solve(table, shares, BATCH_SIZE), 100),
        "warm re-tune": partial(timed, observe_all, 1, len(batches)),
    }
    if importlib.util.find_spec("scipy"):
        reference = highs(table, shares, BATCH_SIZE)
        cases[PEER] = partial(timed, reference, 3)
        difference = abs(reference() - solve(table, shares, BATCH_SIZE).expected_rank)
        section.at_most("expected rank against HiGHS's, in millionths", difference * 1e6, 1)
    else:
        section.skipped.append("HiGHS: install the `bench` extra")
    rows = section.medians(cases)
    for name, row in rows.items():
        if speed := ratio(rows, PEER, name, TIME):
            row["× HiGHS's speed"] = speed
    section.table("Solvers", "The first relay after a link with 20% loss, at M=16, with tables ready.", rows)


def _tables(section: Section) -> None:
    cases = {}
    for size in (16, 128):
        for recoding in ("random", "systematic"):
            build = partial(gain_table, LOSS, size, systematic=recoding == "systematic", cap=4 * size + 8)
            cases[f"M={size}, {recoding}"] = partial(timed, build, 3)
    section.table("Gain tables", "Building one for 20% loss.", section.medians(cases))


def _command(*arguments: str) -> Figures:
    command = [sys.executable, "-m", "relayd", "plan", *arguments]
    return {
        "seconds": timeit.timeit(lambda: subprocess.run(command, check=True, capture_output=True), number=1)
    }


def run(section: Section) -> None:
    shares = line_ranks([LOSS], BATCH_SIZE, BATCH_SIZE)[0]
    _solvers(section, shares)
    _tables(section)
    cases = {
        "one node": partial(_command, "--loss", "20%", "--ranks", ",".join(map(str, shares))),
        "8 hops": partial(_command, "--loss", "20%", "--hops", "8"),
        "8 bursty hops": partial(_command, "--loss", "gemodel 6.25% 25%", "--hops", "8"),
    }
    section.table("`relayd plan`", "The whole command, start-up included.", section.medians(cases))
