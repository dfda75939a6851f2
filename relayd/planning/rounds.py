"""The table of the one rule: how many packets to have in flight, by the rounds left and the rank still short.

With no round left after this one, the numbers are the paper's t_r for the rank that the next node lacks. The
multiplier of that plan is what a packet must gain to be worth sending, so its inverse is the price, in
packets, of a symbol that never arrives. Each earlier row spends what costs least at that price.
"""

import math

import numpy as np

from relayd.planning.gains import GainTable
from relayd.planning.inputs import Floats
from relayd.planning.loss import LossModel


def arrival_chances(loss: LossModel, most: int) -> Floats:
    """Entry [n, j]: the chance that j of n packets in a row arrive."""
    lost, transitions = np.array(loss.state_loss)[:, None], np.array(loss.transitions)
    by_state = np.zeros((len(lost), most + 1))
    by_state[:, 0] = loss.stationary
    chances = [by_state.sum(axis=0)]
    for _ in range(most):
        after = by_state * lost
        after[:, 1:] += by_state[:, :-1] * (1 - lost)
        by_state = transitions.T @ after
        chances.append(by_state.sum(axis=0))
    return np.array(chances)


def delivery_gains(ranks: GainTable, arrivals: Floats, systematic: bool) -> GainTable:
    """The gains in symbols that can be decoded, from those in rank. Live traffic has no outer code.

    A large batch's first spare packets do little until more follow, so the table has the concave envelope: a
    line from the last uncoded packet to the point that gives it the most slope.
    """
    lost, packets = _symbols_lost(ranks, arrivals, systematic), np.arange(len(arrivals))
    uncoded = np.minimum(np.arange(len(lost))[:, None] * systematic, packets[-1])
    saved = np.take_along_axis(lost, uncoded, axis=1) - lost
    slopes = saved * (packets > uncoded) / np.maximum(packets - uncoded, 1)
    is_on_line = packets[:-1] < slopes.argmax(axis=1)[:, None]
    gains = np.where(is_on_line, slopes.max(axis=1)[:, None], -np.diff(lost))
    gains[packets[:-1] < uncoded] = arrivals[1, 1]
    return GainTable(np.minimum.accumulate(gains, axis=1), ranks.cap)


def _symbols_lost(ranks: GainTable, arrivals: Floats, systematic: bool) -> Floats:
    """Entry [r, t], for t packets. A batch that stays short gives only the symbols that came as they were."""
    sizes, packets = np.arange(ranks.batch_size + 1)[:, None], np.arange(len(arrivals))
    missing = np.maximum(sizes - packets, 0)  # by the rank, and the packets that arrive
    is_short = missing > 0
    uncoded_share = systematic * sizes / np.maximum(np.maximum(packets, sizes), 1)
    lost = sizes * (is_short @ arrivals.T) - uncoded_share * ((is_short * packets) @ arrivals.T)
    # In a small field, enough packets may arrive and still leave it short.
    gains = np.pad(ranks.gains, ((0, 0), (1, packets[-1] - ranks.gains.shape[1])))
    dependent = np.maximum(sizes - gains.cumsum(axis=1) - missing @ arrivals.T, 0)
    symbols: Floats = lost + dependent * (1 + (sizes - 1) * (arrivals[1, 0] if systematic else 1))
    return symbols


def earlier_rounds(gains: GainTable, arrivals: Floats, multiplier: float, rounds: int) -> Floats:
    """Entry [k - 1, d]: the packets for a shortfall of d, with k more rounds to follow, up to `rounds`."""
    shortfalls, packets = np.arange(gains.batch_size + 1), np.arange(len(arrivals))
    last = np.maximum(gains.packets_at(multiplier), shortfalls)
    cost = last + (shortfalls - gains.expected_ranks(last)) / multiplier
    left = np.maximum(shortfalls - packets[:, None], 0)  # by the packets that arrive, and the shortfall
    table = []
    for _ in range(rounds):
        options = np.where(packets[:, None] < shortfalls, math.inf, packets[:, None] + arrivals @ cost[left])
        table.append(options.argmin(axis=0))
        cost = options.min(axis=0)
    return np.array(table, dtype=float).reshape(rounds, len(shortfalls))


def least_budget(gains: GainTable, counts: Floats, allowed: float) -> float:
    """The fewest mean packets for which the preferred plan loses at most `allowed`, over those `counts`."""
    sizes, ranks = gains.order
    saved = np.cumsum(counts[ranks] * sizes)
    needed = float(counts @ np.arange(len(counts))) - allowed
    taken = int(np.searchsorted(saved, needed)) + 1 if needed > 0 else 0
    return float(counts[ranks[:taken]].sum() / counts.sum())


def least_even_budget(gains: GainTable, counts: Floats, allowed: float) -> float:
    """The same for the baseline, which gives one number of packets to every rank above 0."""
    saved = np.cumsum(counts @ gains.gains)
    needed = float(counts @ np.arange(len(counts))) - allowed
    return float(_even_budgets(gains, counts)[int(np.searchsorted(saved, needed)) + 1 if needed > 0 else 0])


def even_numbers(gains: GainTable, counts: Floats, budget: float) -> Floats:
    """The baseline's packets for each rank, at that mean. A rank above their number still goes whole."""
    budgets, ranks = _even_budgets(gains, counts), np.arange(len(counts))
    numbers: Floats = np.maximum(np.interp(budget, budgets, np.arange(len(budgets))), ranks) * (ranks > 0)
    return numbers


def _even_budgets(gains: GainTable, counts: Floats) -> Floats:
    """Entry t: the mean packets a batch, if the baseline's number is t."""
    packets = np.maximum(np.arange(gains.gains.shape[1] + 2)[:, None], np.arange(1, len(counts)))
    budgets: Floats = packets @ counts[1:] / counts.sum()
    return budgets
