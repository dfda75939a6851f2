"""Recorded losses: read a trace of 0s and 1s or the output of ping, and fit a loss model to it."""

import re
from collections.abc import Iterable

import numpy as np

from relayd.planning.errors import PlanningError
from relayd.planning.inputs import Bools
from relayd.planning.loss import LossModel, fit_counts
from relayd.planning.ping import is_ping, parse_ping
from relayd.text import MIB, without_comments

MAX_TRACE_BYTES = 256 * MIB  # six weeks of ping at one a second; a few copies of it fit in 2 GB

_SEPARATORS = r"""\s,;"'"""
_NOT_A_BIT = re.compile(f"[^01{_SEPARATORS}]")
_WORD = re.compile(f"[^{_SEPARATORS}]*")
_OTHER_BYTES = bytes(set(range(256)) - set(b"01"))
_QUOTED = 20  # characters of a bad word


def parse_trace(text: str) -> list[bool]:
    """Whether each packet was lost, from 0s and 1s (1 is lost) or from the output of one run of ping."""
    lost: list[bool] = trace_array(text).tolist()
    return lost


def trace_array(text: str) -> Bools:
    """`parse_trace` in a byte for each packet."""
    text = without_comments(text.replace("\r\n", "\n").replace("\r", "\n"))
    lost = parse_ping(text) if is_ping(text) else _parse_bits(text)
    if not lost.size:
        raise PlanningError("the trace has no packets; give 0s and 1s (1 is lost), or the output of ping")
    return lost


def without_prose(text: str) -> str:
    """The part of a trace in which every character counts. Of ping's output, only ASCII is ever read."""
    text = without_comments(text)
    return "" if is_ping(text) else text


def fit_trace(lost: Iterable[bool] | Bools) -> LossModel:
    """Independent loss at the trace's rate, or the simple Gilbert model if its bursts are too long."""
    flags = (
        lost.astype(bool, copy=False) if isinstance(lost, np.ndarray) else np.fromiter(map(bool, lost), bool)
    )
    if not flags.size:
        raise PlanningError("the trace has no packets; record at least one")
    bursts = int(flags[0]) + int(np.count_nonzero(flags[1:] > flags[:-1]))
    return fit_counts(flags.size, int(np.count_nonzero(flags)), bursts)


def _parse_bits(text: str) -> Bools:
    if bad := _NOT_A_BIT.search(text):
        before = text[max(0, bad.start() - _QUOTED + 1) : bad.start()]
        start = bad.start() - (len(before) - len(before.rstrip("01")))
        line, word = text.count("\n", 0, start) + 1, _WORD.findall(text, start, start + _QUOTED)[0]
        raise PlanningError(
            f'line {line}: "{word}" is not 0 or 1; give 0s and 1s (1 is lost) with # before any comment, '
            "or the whole output of ping"
        )
    lost: Bools = np.frombuffer(text.encode().translate(None, _OTHER_BYTES), np.uint8) == ord("1")
    return lost
