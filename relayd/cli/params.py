"""Parameter types that several commands share. A bad value is a usage error, with its reason."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

from relayd.planning import PlanningError, parse_loss
from relayd.planning.inputs import check_amount, check_field


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # generic only in newer click
    """A type made from a function that reads text, and raises ValueError to refuse it."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise PlanningError(f'"{text}" is not a number') from None


def _field(text: str) -> float:
    if text.lower() in ("inf", "infinity", "∞"):
        return math.inf
    if not text.isdecimal():
        raise PlanningError(f'"{text}" is not a field size; use a prime power like 2, 3, 16 or 256, or inf')
    return check_field(int(text))


def _ranks(text: str) -> list[float]:
    shares = [_number(word) for word in re.split(r"\s*,\s*|\s+", text.strip(" []"))]
    if len(shares) < 2:
        raise PlanningError("give a share or count for each rank from 0 to the batch size, like 0,1,3")
    return shares


LOSS = Parsed("spec", parse_loss)
"""A loss SPEC in netem's words, as a `LossModel`."""
FIELD = Parsed("q", _field)
"""Any prime power as an int, or `inf` as `math.inf`."""
BUDGET = Parsed("number", lambda text: check_amount("budget", _number(text)))
"""Mean packets per batch: a finite float, 0 or more."""
RANKS = Parsed("h0,h1,...", _ranks)
"""A share or count for each rank from 0, as a list of floats."""
