"""Keep a long computation from running in silence, or from ending in a traceback when memory runs out."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from relayd.planning.line import Progress

QUIET_SECONDS = 3.0  # of CPU time: several times what a usual plan takes
_LINE_SECONDS = 5.0  # between lines: often enough to show life, and seldom enough for a log
_POLL_SECONDS = 0.25


@contextmanager
def reporting(stage: str, smaller: str, quiet: float | None = None) -> Iterator[Progress]:
    """Yield a function that takes the stage of the work, which then shows on stderr now and again.

    Nothing shows until the work has had `quiet` seconds of CPU, so a busy host or a slow pipe does not make a
    small job talk. A thread prints, since one step can be long. `smaller` says how to need less memory.
    """
    started, done = time.monotonic(), threading.Event()
    speak_at = time.process_time() + (QUIET_SECONDS if quiet is None or sys.stderr.isatty() else quiet)

    def set_stage(text: str) -> None:
        nonlocal stage
        stage = text

    def watch() -> None:
        pause = _POLL_SECONDS
        while not done.wait(pause):
            if time.process_time() >= speak_at:
                click.echo(f"working, {time.monotonic() - started:.0f} s: {stage}", err=True)
                pause = _LINE_SECONDS

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield set_stage
    except MemoryError:
        raise click.ClickException(f"out of memory ({stage}); {smaller}") from None
    finally:
        done.set()
        watcher.join()
