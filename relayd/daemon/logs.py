"""Logging to stderr that no peer can make noisy, with priorities for the journal and times elsewhere."""

import asyncio
import logging
import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

UNLIMITED = {"unlimited": True}  # a record's `extra`, for a line that no peer can cause
VERDICT = UNLIMITED | {"untimed": True}  # likewise, for what a command says of its arguments
_PERIOD = 60.0
_LINES = {logging.WARNING: 4}  # of one kind in a period
_LINES_OTHERWISE = 20
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_STATE_BURST, _STATE_GAP = 6, 10.0  # lines about one thing's state at once; and seconds between later ones
_THINGS_AT_ONCE = 8  # all the things of one kind together get so many times that: one for each path
_MOST_STATES = 2048  # that are remembered: twice the peers of a node


class _Credit:
    """A token bucket of lines."""

    def __init__(self, scale: int = 1) -> None:
        self._scale, self._lines, self._at = scale, float(_STATE_BURST * scale), 0.0

    def has_one(self, now: float) -> bool:
        earned, self._at = self._scale * (now - self._at) / _STATE_GAP, now
        self._lines = min(self._lines + earned, _STATE_BURST * self._scale)
        return self._lines >= 1

    def spend(self) -> None:
        self._lines -= 1


@dataclass
class _State:
    credits: tuple[_Credit, _Credit]  # its own, and its kind's
    said: str = ""
    waiting: logging.LogRecord | None = None


class RateLimit(logging.Filter):
    """Lines are of one kind if they come from one place. A warning is not repeated within a period.

    A record whose `extra` has `state_of` is never lost for good: the latest is said once its turn comes. That
    value names the thing, and its first word the kind of thing. Once a thing has been spoken of, its later
    states are logged whatever their level. One that has `is_usual` too is a debug line until then.
    """

    def __init__(self) -> None:
        super().__init__()
        self.level = logging.NOTSET
        self._kinds: dict[object, tuple[float, list[str], int]] = {}
        self._states: dict[str, _State] = {}
        self._state_kinds: dict[str, _Credit] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        thing = getattr(record, "state_of", None)
        if thing not in self._states:
            if getattr(record, "is_usual", False):
                record.levelno, record.levelname = logging.DEBUG, "DEBUG"
            if record.levelno < self.level:
                return False
        if getattr(record, "unlimited", False):
            return True
        if thing:
            return self._admit_state(self._state_of(thing), record)
        now, kind = time.monotonic(), (record.pathname, record.lineno)
        since, said, held = self._kinds.get(kind, (now, [], 0))
        if now - since > _PERIOD:
            since, said = now, []
        text = record.getMessage()
        quiet = len(said) >= _LINES.get(record.levelno, _LINES_OTHERWISE)
        if quiet or (record.levelno == logging.WARNING and text in said):
            self._kinds[kind] = since, said, held + 1
            return False
        self._kinds[kind] = since, [*said, text], 0
        if held:
            record.msg, record.args = f"{text} ({held} more like this were not logged)", None
        return True

    def _state_of(self, thing: str) -> _State:
        states, kind = self._states, self._state_kinds.setdefault(thing.split()[0], _Credit(_THINGS_AT_ONCE))
        states[thing] = states.pop(thing) if thing in states else _State((_Credit(), kind))
        if len(states) > _MOST_STATES:
            states.pop(next(iter(states))).waiting = None
        return states[thing]

    def _admit_state(self, state: _State, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        if state.waiting is None and record.getMessage() == state.said:
            return False
        if state.waiting is None and all(credit.has_one(now) for credit in state.credits):
            state.said = record.getMessage()
            for credit in state.credits:
                credit.spend()
            return True
        with suppress(RuntimeError):  # there is no loop, so nothing more will happen
            if state.waiting is None:
                asyncio.get_running_loop().call_later(_STATE_GAP, self._release, state)
            state.waiting = record
        return False

    def _release(self, state: _State) -> None:
        record, state.waiting = state.waiting, None
        if record:
            logging.getLogger(record.name).handle(record)


class _Format(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        stream = os.fstat(sys.stderr.fileno())
        self._journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        if self._journal:
            return "\n".join(f"<{_PRIORITIES.get(record.levelno, 2)}>{line}" for line in text.split("\n"))
        if record.levelno != logging.INFO:
            text = f"{record.levelname.lower()}: {text}"
        if getattr(record, "untimed", False):
            return text
        return f"{datetime.fromtimestamp(record.created).isoformat(' ', 'milliseconds')} {text}"


class _Stderr(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.limit = RateLimit()
        self.setFormatter(_Format())
        self.addFilter(self.limit)

    def emit(self, record: logging.LogRecord) -> None:
        try:  # looked up each time: a progress bar replaces it
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def result(line: str) -> None:
    """Print to stdout. A transfer does not fail because nobody can read about it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # a progress bar's stand-in has none
    try:
        print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too


def set_up(level: str = "info") -> None:
    root, number = logging.getLogger(), logging.getLevelNamesMapping()[level.upper()]
    handler = next((each for each in root.handlers if isinstance(each, _Stderr)), None)
    if handler is None:
        root.addHandler(handler := _Stderr())
    handler.limit.level = number
    logging.getLogger("relayd").setLevel(min(number, logging.INFO))  # the end of a fault is such a line
