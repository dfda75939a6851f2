"""Read recordings of real links. Each reader raises OSError, or a ValueError that names the file."""

import io
import os
from collections.abc import Iterator
from typing import TypeAlias

from relayd.lab.shapes import Opportunities, Series
from relayd.text import MIB, read_text, shortened

_Path: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 16 * MIB  # about five minutes at 100 Mbit/s
LONGEST = 86_400_000  # milliseconds: a day
_MOST_DIGITS = 15
_PROBE_STEP = 0.01  # seconds between the lines of LeoCC's delays, and of irtt's files
_ORBIT_PACKETS = 300


def _numbers(path: _Path, what: str, columns: int = 1) -> Iterator[tuple[int, int]]:
    """Each line's number, and the whole number that starts it. Comments and blank lines are skipped."""
    found = False
    for line, text in enumerate(io.StringIO(read_text(path, MOST_BYTES)), 1):
        if words := text.partition("#")[0].split():
            first, found = words[0], True
            if len(words) != columns or not (first.isascii() and first.isdigit()) or first[_MOST_DIGITS:]:
                raise ValueError(
                    f"{path}: line {line} is {shortened(text.strip())!r}; each line must be {what}"
                )
            yield line, int(first)
    if not found:
        raise ValueError(f"{path}: is empty; each line must be {what}")


def read_mahimahi(path: _Path) -> Opportunities:
    """A line for each chance to deliver 1500 bytes, in milliseconds. LeoCC's rates are in this format too."""
    times = [0]
    for line, time in _numbers(path, "one whole number of milliseconds, as in Mahimahi's traces"):
        if time < times[-1]:
            raise ValueError(f"{path}: line {line} goes back from {times[-1]} to {time} ms; sort the times")
        if time > LONGEST:
            raise ValueError(f"{path}: line {line} is past the limit of a day; count milliseconds from 0")
        times.append(time)
    if not times[-1]:
        raise ValueError(f"{path}: lasts no time; its last line, after which it repeats, must be over 0")
    return Opportunities(tuple(times[1:]), times[-1])


def read_leocc_delays(path: _Path) -> Series:
    return Series(_PROBE_STEP, tuple(delay / 1e3 for _, delay in _numbers(path, "a delay in milliseconds")))


def read_irtt_delays(path: _Path) -> Series:
    return Series(_PROBE_STEP, tuple(delay / 1e9 for _, delay in _numbers(path, "a delay in nanoseconds")))


def read_irtt_losses(path: _Path) -> Series:
    """As `Impairment.blackouts`: a lost probe stands for the whole time until the next."""
    return Series(_PROBE_STEP, tuple(bool(lost) for _, lost in _numbers(path, "1 if lost, or else 0")))


def read_orbit(path: _Path) -> bytes:
    """As `Impairment.erasures`. The file lists the packets that arrived."""
    arrived = {number for _, number in _numbers(path, "a packet's number and its signal strength", 2)}
    return bytes(number not in arrived for number in range(_ORBIT_PACKETS))
