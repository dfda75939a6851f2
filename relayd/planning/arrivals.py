"""How many of a run of packets arrive, under a loss model."""

from itertools import pairwise

import numpy as np

from relayd.planning.inputs import Floats
from relayd.planning.loss import LossModel


def losses_then_state(loss: LossModel, packets: int) -> Floats:
    """Entry [n, s, k]: Pr(k of the first n packets are lost, and the next is sent in state s)."""
    lose, deliver = (step.T.copy() for step in _steps(loss))
    table = np.zeros((packets + 1, len(lose), packets + 1))
    table[0, :, 0] = loss.stationary
    for before, after in pairwise(table):
        np.dot(deliver, before, out=after)
        after[:, 1:] += np.dot(lose, before)[:, :-1]
    return table


def arrivals_from_state(loss: LossModel, packets: int, most: int) -> Floats:
    """Entry [n, s, i]: Pr(i of n packets arrive, given that the first is sent in state s).

    Counts above `most` are folded into it.
    """
    lose, deliver = _steps(loss)
    table = np.zeros((packets + 1, len(lose), most + 1))
    table[0, :, 0] = 1
    for sent in range(packets):
        delivered = deliver @ table[sent]
        table[sent + 1] = lose @ table[sent]
        table[sent + 1, :, 1:] += delivered[:, :-1]
        table[sent + 1, :, -1] += delivered[:, -1]
    return table


def _steps(loss: LossModel) -> tuple[Floats, Floats]:
    """The transition matrix, split by whether the packet is lost or delivered."""
    transitions, lost = np.array(loss.transitions), np.array(loss.state_loss)[:, None]
    return lost * transitions, (1 - lost) * transitions
