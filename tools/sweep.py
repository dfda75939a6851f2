"""Which cases a sweep runs: the named ones, or random ones from a range of seeds."""

from collections.abc import Callable, Mapping
from typing import TypeVar

T = TypeVar("T")

FIRST_SEED = {"tune": 0, "report": 1_000_000}


def select(
    which: str, reference: Mapping[str, T], generate: Callable[[int], T], count: int, only: str | None
) -> dict[str, tuple[int, T]]:
    """Each with its seed, by name. `which` is "reference" or a key of FIRST_SEED."""
    if which == "reference":
        cases = {name: (0, case) for name, case in reference.items()}
    else:
        first = FIRST_SEED[which]
        cases = {str(seed): (seed, generate(seed)) for seed in range(first, first + count)}
    return {name: case for name, case in cases.items() if not only or name == only}
