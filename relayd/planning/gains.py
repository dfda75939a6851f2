"""Gain tables: what each further packet of a batch adds to its expected rank at the next node."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relayd.planning.arrivals import losses_then_state
from relayd.planning.errors import PlanningError
from relayd.planning.inputs import MAX_BATCH_SIZE, Floats, Ints, Vector, check_field, check_whole
from relayd.planning.loss import LossModel

# A smaller gain counts as none, so every table ends and no plan buys packets that do nothing.
NEGLIGIBLE = 1e-14
# Bounds a table when nearly everything is lost. At M=16 it first bites at about 99.6% loss.
MAX_PACKETS = 16384
# Computed gains this close, relative to their size, differ by rounding alone.
_ROUNDING = 1e-13
# A table from outside was made by subtracting ranks, so it gets more room.
_TABLE_ROUNDING = 1e-9


class Order(NamedTuple):
    """Every gain above 0, largest first, with its rank. A preferred plan takes a prefix of this list."""

    gains: Floats
    ranks: Ints


class GainTable:
    """The gains of one link. Build one with `gain_table` or `custom_table`.

    `gains[r, t]` is the paper's Δ(r,t): what packet t+1 adds to E_r(t), the expected rank at the next node
    for a batch of rank r. It never rises with t, and is 0 beyond the last column. `envelope_gap` is the most
    by which an expected rank was raised to make that so.
    """

    def __init__(self, gains: Floats, cap: int | None = None, envelope_gap: float = 0.0) -> None:
        gains = np.where(gains < NEGLIGIBLE, 0.0, gains)[:, :cap]
        self.gains: Floats = np.ascontiguousarray(gains[:, : np.count_nonzero(gains.any(axis=0))])
        self.gains.flags.writeable = False
        self.batch_size = len(gains) - 1
        self.cap = cap
        self.envelope_gap = envelope_gap

    def __repr__(self) -> str:
        return f"<GainTable: ranks 0 to {self.batch_size}, up to {self.gains.shape[1]} packets>"

    def gain(self, rank: int, packets: int) -> float:
        """What one more packet adds when `packets` have been sent."""
        if not (0 <= rank <= self.batch_size and packets >= 0):
            raise self._outside(rank, packets)
        return float(self.gains[rank, packets]) if packets < self.gains.shape[1] else 0.0

    def expected_rank(self, rank: int, packets: float) -> float:
        """E_r(t), linear between whole numbers of packets."""
        if not (0 <= rank <= self.batch_size and packets >= 0):
            raise self._outside(rank, packets)
        whole, fraction = divmod(min(packets, self.gains.shape[1]), 1)
        return float(self.gains[rank, : int(whole)].sum() + fraction * self.gain(rank, int(whole)))

    def expected_ranks(self, numbers: Vector) -> Floats:
        """E_r(t_r) for every rank r at once."""
        taken = np.asarray(numbers, dtype=float)[:, None] - np.arange(self.gains.shape[1])
        ranks: Floats = (self.gains * taken.clip(0, 1)).sum(axis=1)
        return ranks

    def packets_at(self, multiplier: float) -> list[int]:
        """For each rank, how many packets have a gain of at least `multiplier`, and above 0."""
        counts: list[int] = (self.gains >= max(multiplier, NEGLIGIBLE)).sum(axis=1).tolist()
        return counts

    @cached_property
    def order(self) -> Order:
        """The gains, sorted on first use. A tie goes to the higher rank."""
        top_down = self.gains[::-1]
        useful = top_down > 0
        gains, ranks = top_down[useful], self.batch_size - useful.nonzero()[0]
        by_gain = np.argsort(-gains, kind="stable")
        return Order(gains[by_gain], ranks[by_gain])

    def _outside(self, rank: int, packets: float) -> PlanningError:
        return PlanningError(
            f"no entry for rank {rank} and {packets} packets; "
            f"ranks run from 0 to {self.batch_size}, and packets from 0"
        )


def gain_table(
    loss: LossModel, batch_size: int, field: float = 256, *, systematic: bool = False, cap: int | None = None
) -> GainTable:
    """The gains on a link with this loss, recoding over GF(`field`). The field may be `math.inf`.

    Random recoding sends random combinations only. Systematic recoding first sends the r independent
    packets it holds. No plan made from the table gives a batch more than `cap` packets.
    """
    batch_size = check_whole("batch size", batch_size, 1, MAX_BATCH_SIZE)
    cap = None if cap is None else check_whole("cap", cap, 0)
    packets = MAX_PACKETS if cap is None else min(cap, MAX_PACKETS)
    by_state = _random_gains(loss, batch_size, check_field(field), packets)
    arrival = float(np.dot(loss.stationary, 1 - np.array(loss.state_loss)))
    if systematic:
        gains = _systematic_gains(loss, by_state, arrival)[:, :packets]
        gap = _take_concave_envelope(gains)
    else:
        gains, gap = np.einsum("s,tsr->rt", loss.stationary, by_state), 0.0
    return GainTable(_restore_order(gains, arrival), cap, gap)


def custom_table(expected_ranks: Sequence[Vector] | Floats, *, cap: int | None = None) -> GainTable:
    """A table from your own E_r(t): a row for each rank r from 0, and an entry for each t from 0.

    Each row must start at 0, stay within its rank, never fall and be concave. It is flat past its end.
    """
    batch_size = check_whole("the table's highest rank", len(expected_ranks) - 1, 1, MAX_BATCH_SIZE)
    cap = None if cap is None else check_whole("cap", cap, 0)
    gains = np.zeros((batch_size + 1, max(map(len, expected_ranks))))
    for rank, row in enumerate(expected_ranks):
        steps = _checked_steps(rank, np.array(row, dtype=float))
        gains[rank, : len(steps)] = steps
    return GainTable(_restore_order(gains, gains.max(initial=0)), cap)


def _random_gains(loss: LossModel, batch_size: int, field: float, packets: int) -> Floats:
    """Entry [t, s, d]: the gain of random packet t+1, from state s, when the next node lacks d dimensions.

    The first packet either fills one dimension or does not, and t packets then remain. That recurrence only
    adds and multiplies, so tiny gains keep their precision.
    """
    transitions, lost = np.array(loss.transitions), np.array(loss.state_loss)[:, None]
    dependent = (1 / field) ** np.arange(batch_size + 1.0)
    fills, misses = (1 - lost) * (1 - dependent), lost + (1 - lost) * dependent
    # Flattened, a shift by one entry is a shift by one dimension: at d = 0, `fills` masks the wrap-around.
    fills_one_more = fills.ravel()[1:]
    layers = [fills]
    for sent in range(1, packets):
        later = np.dot(transitions, layers[-1]) if len(transitions) > 1 else layers[-1]
        layer = misses * later
        layer.ravel()[1:] += fills_one_more * later.ravel()[:-1]
        layers.append(layer)
        if sent % 8 == 0 and layer.max() < NEGLIGIBLE:
            break
    return np.array(layers[:packets]).reshape(-1, *fills.shape)


def _systematic_gains(loss: LossModel, by_state: Floats, arrival: float) -> Floats:
    """Each of the first r packets counts if it arrives. Random packets then fill in for those lost."""
    packets, states, ranks = by_state.shape
    holes = losses_then_state(loss, ranks - 1)
    repairs = holes.reshape(ranks, -1) @ by_state.reshape(packets, states * ranks).T
    packets = int(np.flatnonzero(repairs.max(axis=0) >= NEGLIGIBLE).max(initial=-1)) + 1
    gains = np.zeros((ranks, ranks + packets))
    for rank in range(1, ranks):
        gains[rank, :rank] = arrival
        gains[rank, rank : rank + packets] = repairs[rank, :packets]
    return gains


def _take_concave_envelope(gains: Floats) -> float:
    """Level, in place, each run of gains that rises. Return the most that an expected rank grew."""
    gap = 0.0
    rising = gains[:, 1:] > gains[:, :-1] * (1 + _ROUNDING) + NEGLIGIBLE
    for rank in np.flatnonzero(rising.any(axis=1)):
        runs: list[tuple[float, int]] = []
        for total in gains[rank].tolist():
            length = 1
            while runs and runs[-1][0] * length < total * runs[-1][1]:
                earlier_total, earlier_length = runs.pop()
                total, length = total + earlier_total, length + earlier_length
            runs.append((total, length))
        level = np.repeat([total / length for total, length in runs], [length for _, length in runs])
        gap = max(gap, float(np.cumsum(level - gains[rank]).max()))
        gains[rank] = level
    return gap


def _restore_order(gains: Floats, top: float) -> Floats:
    """Undo rounding where it split a tie, so that gains fall with packets and ties favour high ranks."""
    gains[gains > top * (1 - _ROUNDING)] = top
    below = np.maximum.accumulate(gains, axis=0)
    np.copyto(gains, below, where=gains > below * (1 - _ROUNDING))
    ordered: Floats = np.minimum.accumulate(gains, axis=1, out=gains)
    return ordered


def _checked_steps(rank: int, row: Floats) -> Floats:
    if not row.size or row[0] != 0:
        raise PlanningError(f"expected rank at r={rank}, t=0 must be 0; start each row with t=0")
    steps, before = np.diff(row), math.inf
    for packets, step in enumerate(steps.tolist(), start=1):
        if not row[packets] <= rank + _TABLE_ROUNDING:
            raise PlanningError(
                f"expected rank at r={rank}, t={packets} is {row[packets]:g}; it must lie from 0 to r, "
                "and the first row is r=0"
            )
        if step < -_TABLE_ROUNDING:
            raise PlanningError(f"expected rank falls at r={rank}, t={packets}; a packet cannot lower a rank")
        if step > before + _TABLE_ROUNDING:
            raise PlanningError(
                f"expected rank is not concave at r={rank}, t={packets - 1}: the gain rises from "
                f"{before:.9g} to {step:.9g}; no packet may add more than the one before"
            )
        before = step
    return steps
