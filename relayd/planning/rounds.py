"""The table of the one rule: how many packets to have in flight, by the rounds left and the rank still short.

With no round left after this one, the numbers are the paper's t_r for the rank that the next node lacks. The
multiplier of that plan is what a packet must gain to be worth sending, so its inverse is the price, in
packets, of a unit of rank that never arrives. Each earlier row spends what costs least at that price.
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


def least_budget(gains: GainTable, counts: Floats, weights: Floats, allowed: float) -> float:
    """The fewest mean packets for which the preferred plan loses at most `allowed`.

    `counts` is the histogram of ranks, and `weights` what a lost unit of each rank counts as.
    """
    sizes, ranks = gains.order
    saved = np.cumsum(counts[ranks] * weights[ranks] * sizes)
    needed = float(counts @ (weights * np.arange(len(counts)))) - allowed
    taken = int(np.searchsorted(saved, needed)) + 1 if needed > 0 else 0
    return float(counts[ranks[:taken]].sum() / counts.sum())
