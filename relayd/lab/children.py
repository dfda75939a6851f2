"""Child processes that end with their owner."""

import ctypes
import signal
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_PR_SET_PDEATHSIG = 1
_STOP_TIME = 5.0  # seconds: more than a node waits for its workers


def start(command: Iterable[object], **options: Any) -> "subprocess.Popen[Any]":
    prctl = ctypes.CDLL(None).prctl
    return subprocess.Popen(
        [str(word) for word in command],
        process_group=0,  # Ctrl-C goes to the owner alone, which stops them in good order
        preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),  # and none outlives it
        **options,
    )


def stop(child: "subprocess.Popen[Any]", first: int = signal.SIGTERM, patience: float = _STOP_TIME) -> int:
    """Signal it, kill it if it lingers, and return its exit code.

    No wait is endless: an exit that a signal raises inside `poll` or `wait` can leave Popen's lock held,
    and Popen then never sees the child end.
    """
    for number in (first, signal.SIGKILL):
        child.send_signal(number)
        with suppress(subprocess.TimeoutExpired):
            return child.wait(patience)
    return -signal.SIGKILL
