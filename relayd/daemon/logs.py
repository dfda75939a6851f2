"""Logging to stderr that no peer can make noisy, with priorities when stderr is the journal."""

import asyncio
import logging
import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

UNLIMITED = {"unlimited": True}  # a record's `extra`, for a line that no peer can cause
_PERIOD = 60.0
_LINES = {logging.WARNING: 4}  # of one kind in a period
_LINES_OTHERWISE = 20
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_STATE_BURST, _STATE_GAP = 6, 10.0  # lines about one thing's state at once; and seconds between later ones


@dataclass
class _State:
    said: str = ""
    credit: float = _STATE_BURST  # lines
    at: float = 0.0  # when it had that
    waiting: logging.LogRecord | None = None


class RateLimit(logging.Filter):
    """Lines are of one kind if they come from one place. A warning is not repeated within a period.

    A record whose `extra` has `state_of` is never lost for good: the latest is said once its turn comes.
    """

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[object, tuple[float, list[str], int]] = {}
        self._states: dict[str, _State] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if getattr(record, "unlimited", False):
            return True
        if thing := getattr(record, "state_of", None):
            return self._admit_state(self._states.setdefault(thing, _State()), record)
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

    def _admit_state(self, state: _State, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        state.credit, state.at = min(state.credit + (now - state.at) / _STATE_GAP, _STATE_BURST), now
        if state.waiting is None and record.getMessage() == state.said:
            return False
        if state.waiting is None and state.credit >= 1:
            state.said, state.credit = record.getMessage(), state.credit - 1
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
        return text if record.levelno == logging.INFO else f"{record.levelname.lower()}: {text}"


class _Stderr(logging.Handler):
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
    root = logging.getLogger()
    if not any(isinstance(handler, _Stderr) for handler in root.handlers):
        handler = _Stderr()
        handler.setFormatter(_Format())
        handler.addFilter(RateLimit())
        root.addHandler(handler)
    logging.getLogger("relayd").setLevel(level.upper())
