"""Parameter types that several commands share. A bad value is a usage error, with its reason."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from relayd.daemon.values import MAX_CHARACTERS, check_length, expand_home
from relayd.planning import PlanningError, parse_loss
from relayd.planning.inputs import MAX_BATCH_SIZE, check_amount, check_field

MAX_LINKS = 1024  # 16 times the longest path that the protocol carries
_RANKS_CHARACTERS = 64 * MAX_BATCH_SIZE  # a double takes up to 24, which leaves room for padding


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # generic only in newer click
    """A type made from a function that reads text, and raises ValueError to refuse it."""

    def __init__(
        self, name: str, parse: Callable[[str], object], most_characters: int = MAX_CHARACTERS
    ) -> None:
        self.name = name
        self._parse, self._most_characters = parse, most_characters

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self._parse(check_length(value, self._most_characters))
        except ValueError as error:
            self.fail(str(error), param, ctx)


class HomePath(click.Path):
    """A path in which `~` is expanded."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(expand_home(value) if isinstance(value, str) else value, param, ctx)


def check_link_count(ctx: click.Context, param: click.Parameter, links: Sequence[object]) -> Sequence[object]:
    """The callback of a flag that is repeated for each link."""
    if len(links) > MAX_LINKS:
        raise click.BadParameter(f"it is given {len(links):,} times; give at most {MAX_LINKS:,} links")
    return links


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
RANKS = Parsed("h0,h1,...", _ranks, _RANKS_CHARACTERS)
"""A share or count for each rank from 0, as a list of floats."""
