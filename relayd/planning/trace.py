"""Recorded losses: read a trace of 0s and 1s or the output of ping, and fit a loss model to it."""

import re
from collections.abc import Iterable
from itertools import groupby

from relayd.planning.errors import PlanningError
from relayd.planning.loss import LossModel, fit_counts

_SEPARATORS = re.compile(r"""[\s,;"']+""")
_PING_LINE = re.compile(r"^\W*(PING|Pinging)\b|seq[= ]\d|Reply from|Request timed out", re.MULTILINE)
_PING_SEQUENCE = re.compile(r"\b(?:icmp_)?(?:seq|req)[= ](\d+)")
_PING_REPLY = re.compile(r"bytes from .*\b(ttl|hlim)=")
_PING_TOTALS = re.compile(r"(\d{1,9}) packets transmitted, (\d+)")
_WINDOWS_PROBE = re.compile(r"Reply from|Request timed out|General failure|Destination \w+ unreachable")
_SEQUENCE_SPACE = 1 << 16
# A day of pings at 1 ms. More than this is a damaged file, and would fill the memory.
_MOST_PINGS = 10**8


def parse_trace(text: str) -> list[bool]:
    """Whether each packet was lost, from 0s and 1s (1 is lost) or from the output of one run of ping."""
    text = re.sub("#.*", "", text)
    lost = _parse_ping(text) if _PING_LINE.search(text) else _parse_bits(text)
    if not lost:
        raise PlanningError("the trace has no packets; give 0s and 1s (1 is lost), or the output of ping")
    return lost


def fit_trace(lost: Iterable[bool]) -> LossModel:
    """Independent loss at the trace's rate, or the simple Gilbert model if its bursts are too long."""
    runs = [(was_lost, sum(1 for _ in run)) for was_lost, run in groupby(lost, key=bool)]
    if not runs:
        raise PlanningError("the trace has no packets; record at least one")
    bursts = [length for was_lost, length in runs if was_lost]
    return fit_counts(sum(length for _, length in runs), sum(bursts), len(bursts))


def _parse_bits(text: str) -> list[bool]:
    lost: list[bool] = []
    for number, line in enumerate(text.splitlines(), start=1):
        for word in _SEPARATORS.split(line):
            if word.strip("01"):
                raise PlanningError(
                    f'line {number}: "{word[:20]}" is not 0 or 1; give 0s and 1s (1 is lost) with # before '
                    "any comment, or the output of ping in English"
                )
            lost.extend(digit == "1" for digit in word)
    return lost


def _parse_ping(text: str) -> list[bool]:
    lines = text.splitlines()
    if sum(line.lstrip().startswith(("PING", "Pinging")) for line in lines) > 1:
        raise PlanningError("the trace holds more than one run of ping; give one")
    if any(_WINDOWS_PROBE.search(line) for line in lines) and not _PING_SEQUENCE.search(text):
        # Windows numbers nothing, but prints one line for each probe. Only a true reply has a time.
        return [not re.search("time[=<]", line) for line in lines if _WINDOWS_PROBE.search(line)]

    answered, seen, latest = set(), set(), None
    for line in lines:
        if match := _PING_SEQUENCE.search(line):
            latest = int(match[1]) if latest is None else _unwrap(int(match[1]), latest)
            seen.add(latest)
            if _PING_REPLY.search(line):
                answered.add(latest)

    # iputils counts from 1; BSD and BusyBox, whose banner ends in "data bytes", count from 0.
    from_zero = 0 in seen or re.search(r"^PING .*: \d+ data bytes", text, re.MULTILINE)
    first = 0 if from_zero else 1
    if "PING" not in text:
        first = min(seen, default=first)  # an excerpt: earlier probes were cut off, not lost
    end = max(seen, default=first - 1) + 1
    if (totals := _PING_TOTALS.search(text)) and "PING" in text:
        if int(totals[2]) > len(answered):
            raise PlanningError(
                f"ping reports {totals[2]} replies but the trace shows {len(answered)}; "
                "record its whole output, without -q or -f"
            )
        end = max(end, first + int(totals[1]))
    if end - first > _MOST_PINGS:
        raise PlanningError(f"the trace spans {end - first} pings; give at most {_MOST_PINGS}")
    return [sequence not in answered for sequence in range(first, end)]


def _unwrap(sequence: int, latest: int) -> int:
    """The number nearest `latest` that matches a 16-bit sequence number."""
    half = _SEQUENCE_SPACE // 2
    return latest + (sequence - latest + half) % _SEQUENCE_SPACE - half
