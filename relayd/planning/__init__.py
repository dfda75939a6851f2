"""Adaptive recoding as a library: loss models, expected ranks and solvers. Numbers in, numbers out."""

from relayd.planning.errors import PlanningError
from relayd.planning.gains import GainTable, custom_table, gain_table
from relayd.planning.line import line_ranks
from relayd.planning.loss import LossModel, four_state, gilbert_elliott, independent, markov_chain, parse_loss
from relayd.planning.plan import Plan, allocate, solve
from relayd.planning.sliding import SlidingPlan

__all__ = [
    "GainTable",
    "LossModel",
    "Plan",
    "PlanningError",
    "SlidingPlan",
    "allocate",
    "custom_table",
    "four_state",
    "gain_table",
    "gilbert_elliott",
    "independent",
    "line_ranks",
    "markov_chain",
    "parse_loss",
    "solve",
]
