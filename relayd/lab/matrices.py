"""Ranks along a line of links by Monte Carlo, with real random matrices over any finite field."""

import math
import random
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.planning import LossModel, PlanningError, SlidingPlan, gain_table
from relayd.planning.inputs import check_field, check_whole
from relayd.planning.line import Progress

# Matrix entries eliminated at once: enough to hide the cost of calling galois, and still in cache.
_CHUNK_ENTRIES = 1 << 18
# Even over GF(2), this many random packets beyond a batch's rank miss it with probability below 2^-64.
_SURPLUS = 64


def simulate_ranks(
    losses: Sequence[LossModel],
    batch_size: int,
    field: float,
    budget: float,
    *,
    adaptive: bool = True,
    systematic: bool = False,
    batches: int = 1000,
    seed: int = 0,
    progress: Progress = lambda _: None,
) -> list[list[int]]:
    """The rank of every batch after each link. Each node plans from a sliding window, as a relay does.

    Raises ImportError without galois, and PlanningError for a bad input.
    """
    batches = check_whole("the number of batches", batches, 1)
    progress("building the field")
    elements = _galois_field(field)
    loss_rng = random.Random(seed)
    matrix_rng = np.random.default_rng(loss_rng.getrandbits(64))
    ranks, after = [batch_size] * batches, []
    for hop, loss in enumerate(losses, start=1):
        progress(f"link {hop} of {len(losses)}")
        table = gain_table(loss, batch_size, field, systematic=systematic)
        plan, lost = SlidingPlan(table, budget, adaptive=adaptive), loss.sampler(loss_rng)
        held, shapes = [], []
        for rank in ranks:
            plan.observe(rank)
            packets = plan.packets_for(rank)
            uncoded = min(rank, packets) if systematic else 0
            held.append(sum(not lost() for _ in range(uncoded)))
            coded = sum(not lost() for _ in range(packets - uncoded))
            # In the sender's basis an uncoded packet is a unit vector, which clears one column of the rest.
            shapes.append((min(coded, rank + _SURPLUS), rank - held[-1]))
        gained: list[int] = []
        for chunk in _random_ranks(elements, np.array(shapes), matrix_rng):
            gained += chunk.tolist()
            progress(f"link {hop} of {len(losses)}, {len(gained) / batches:.0%} of its batches")
        ranks = np.add(held, gained).tolist()
        after.append(ranks)
    return after


def matrix_ranks(matrices: Any) -> NDArray[np.intp]:
    """The rank of each matrix in a 3-D galois array, by Gaussian elimination of them all in step."""
    each, ranks = np.arange(len(matrices)), np.zeros(len(matrices), dtype=np.intp)
    while matrices.size:
        column = matrices[:, :, 0]
        pivot_row = matrices[each, (column != 0).argmax(axis=1)]
        pivot = pivot_row[:, 0].copy()
        ranks += pivot != 0
        pivot[pivot == 0] = 1  # the column is all zeros there, so any value leaves the matrix alone
        # Scaling by the pivot in place of dividing keeps the rank. The pivot's own row cancels to zero.
        matrices = matrices[:, :, 1:] * pivot[:, None, None] - column[:, :, None] * pivot_row[:, None, 1:]
    return ranks


def _random_ranks(
    elements: Any, shapes: NDArray[np.intp], rng: np.random.Generator
) -> Iterator[NDArray[np.intp]]:
    """The ranks of uniformly random matrices with these (rows, columns), a chunk at a time."""
    step = max(1, _CHUNK_ENTRIES // max(1, int(shapes.max(axis=0).prod())))
    for start in range(0, len(shapes), step):
        rows, columns = shapes[start : start + step].T
        matrices = elements.Random((len(rows), rows.max(), columns.max()), seed=rng)
        matrices[np.arange(rows.max()) >= rows[:, None]] = 0
        matrices.transpose(0, 2, 1)[np.arange(columns.max()) >= columns[:, None]] = 0
        yield matrix_ranks(matrices)


def _galois_field(field: float) -> Any:
    if check_field(field) == math.inf:
        raise PlanningError("an infinite field has no random matrices; use a large prime such as 65537")
    try:
        import galois
    except ImportError as error:
        raise ImportError(
            f"simulating GF({field}) needs galois; install the fields extra: pip install 'relayd[fields]'"
        ) from error
    try:
        return galois.GF(int(field))
    except LookupError:
        raise PlanningError(f"galois has no polynomial for GF({field}); use a smaller field") from None
