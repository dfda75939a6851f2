"""Adaptive recoding as a library: loss models, expected ranks and solvers. Numbers in, numbers out."""

from relayd.planning.dual import dual_bound, find_multiplier, plan_from_multiplier
from relayd.planning.errors import PlanningError
from relayd.planning.gains import GainTable, custom_table, gain_table
from relayd.planning.line import line_ranks
from relayd.planning.loss import LossModel, four_state, gilbert_elliott, independent, markov_chain, parse_loss
from relayd.planning.path import HopRates, Setting, best_setting, path_rates
from relayd.planning.plan import Plan, allocate, solve
from relayd.planning.sliding import SlidingPlan
from relayd.planning.trace import fit_trace, parse_trace
from relayd.planning.tuning import fill, retune, tune, why_not_preferred

__all__ = [
    "GainTable",
    "HopRates",
    "LossModel",
    "Plan",
    "PlanningError",
    "Setting",
    "SlidingPlan",
    "allocate",
    "best_setting",
    "custom_table",
    "dual_bound",
    "fill",
    "find_multiplier",
    "fit_trace",
    "four_state",
    "gain_table",
    "gilbert_elliott",
    "independent",
    "line_ranks",
    "markov_chain",
    "parse_loss",
    "parse_trace",
    "path_rates",
    "plan_from_multiplier",
    "retune",
    "solve",
    "tune",
    "why_not_preferred",
]
