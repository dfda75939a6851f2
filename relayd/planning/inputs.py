"""Checks on the numbers that describe a planning problem."""

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from relayd.planning.errors import PlanningError

Bools: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Vector: TypeAlias = Sequence[float] | NDArray[np.float64] | NDArray[np.int64]

# Tables grow with the square of the batch size. This is eight times what the wire carries.
MAX_BATCH_SIZE = 1024
# Testing for a prime power takes about the cube of the bits. Past 1075 bits, 1/q is 0 in a double.
MAX_FIELD_BITS = 2048

# Miller-Rabin is exact with these witnesses below 3e24, far beyond where 1/q moves a double.
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


def check_whole(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Return `value` if it is a whole number in range."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise PlanningError(f"{name} is {value}; it must be a whole number {limits}")
    return int(value)


def check_amount(name: str, value: float) -> float:
    """Return `value` if it can be a budget or a multiplier."""
    if not 0 <= value < math.inf:
        raise PlanningError(f"{name} is {value}; it must be a finite number, 0 or more")
    return float(value)


def check_field(field: float) -> float:
    """Return the field size q if it is a prime power or infinite."""
    if 1 << MAX_FIELD_BITS < field < math.inf:
        raise PlanningError(f"the field size is above the limit of 2^{MAX_FIELD_BITS}; use inf")
    if field != math.inf and not (field >= 2 and field == int(field) and _is_prime_power(int(field))):
        raise PlanningError(f"field size {field} is not a prime power; use one like 2, 3, 16 or 256, or inf")
    return field


def check_per_rank(name: str, values: Vector, batch_size: int) -> Floats:
    """Return one finite, non-negative number for each rank from 0 to `batch_size`."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise PlanningError(f"each {name} must be a number") from None
    if array.shape != (batch_size + 1,):
        raise PlanningError(
            f"batch size {batch_size} needs one {name} for each rank from 0 to {batch_size}; got {array.size}"
        )
    sound = (array >= 0) & (array < math.inf)
    if not sound.all():
        rank = int(sound.argmin())
        raise PlanningError(f"the {name} of rank {rank} is {array[rank]:g}; it must be finite and 0 or more")
    return array


def rank_shares(ranks: Vector, batch_size: int) -> Floats:
    """Scale shares or counts of batches at each rank to sum to 1: the paper's h."""
    shares = check_per_rank("share", ranks, batch_size)
    largest = shares.max()
    if largest == 0:
        raise PlanningError("every rank has a share of 0; give at least one a share or count above 0")
    shares /= largest  # first, so that the sum cannot overflow
    shares /= shares.sum()
    return shares


@lru_cache(maxsize=64)
def _is_prime_power(number: int) -> bool:
    for exponent in range(1, number.bit_length()):
        root = _whole_root(number, exponent)
        if root**exponent == number and _is_prime(root):
            return True
    return False


def _whole_root(number: int, exponent: int) -> int:
    root = 0
    for bit in range(number.bit_length() // exponent, -1, -1):
        if (root | 1 << bit) ** exponent <= number:
            root |= 1 << bit
    return root


def _is_prime(number: int) -> bool:
    if any(number % witness == 0 for witness in _WITNESSES):
        return number in _WITNESSES
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    odd = (number - 1) >> twos
    return all(
        pow(witness, odd, number) == 1
        or any(pow(witness, odd << k, number) == number - 1 for k in range(twos))
        for witness in _WITNESSES
    )
