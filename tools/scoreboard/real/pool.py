"""Many runs at once, each in a process of its own, as far as the cores allow."""

import ctypes
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from relayd.lab.processes import state_folder
from tools.netlab.hosts import exit_on_signals
from tools.scoreboard.model import Carrier, Live, Result, Run
from tools.scoreboard.paths import capacity
from tools.scoreboard.real.runs import measure

# CPU seconds for a packet to cross a hop, with its share of those that come back.
_BARE_PACKET, _RELAYD_PACKET, _REPAIRED_PACKET = 100e-6, 400e-6, 2e-3
_LOSSY = 0.08  # above this loss, a tunnel takes several turns to repair each packet
_IDLE_RUN = 0.03  # cores
_USABLE = 0.55  # of the cores. Beyond that, a process that wakes would often have to wait for one
_START_GAP = 0.5  # seconds for each host, so that relayd's start-ups take one core between them
_PR_SET_PDEATHSIG = 1


class _Running(NamedTuple):
    index: int
    process: BaseProcess
    cores: float


def _cores(run: Run) -> float:
    """Roughly how many the run keeps busy."""
    if run.busy:
        return float("inf")
    if isinstance(run.load, Live):
        packets = len(run.load.times()) / run.load.seconds * (1 + run.load.echo) * max(map(len, run.paths))
    else:
        packets = sum(len(path) * capacity(path) / 1400 for path in run.paths)
    is_lossy = any(hop.forward.loss_rate > _LOSSY for path in run.paths for hop in path)
    through_relayd = _REPAIRED_PACKET if is_lossy and run.carrier != Carrier.FILE else _RELAYD_PACKET
    return _IDLE_RUN + packets * (_BARE_PACKET if run.carrier.is_bare else through_relayd)


def measure_all(runs: Sequence[Run]) -> list[Result]:
    results = {}
    for index, result in as_they_end(runs):
        results[index] = result
        if sys.stderr.isatty():
            print(f"{len(results)} of {len(runs)} runs", end="\r", file=sys.stderr, flush=True)
    return [results[index] for index in range(len(runs))]


def as_they_end(runs: Sequence[Run]) -> Iterator[tuple[int, Result]]:
    """Each run's index and result. A run that fails beside others is made again alone."""
    state_folder()  # made here, since a forked process would not remove one of its own
    again = []
    for index, result in _at_once(dict(enumerate(runs)), _USABLE * len(os.sched_getaffinity(0))):
        if result.failure:
            again.append(index)
        else:
            yield index, result
    yield from _at_once({index: runs[index] for index in again}, 0)


def _at_once(runs: dict[int, Run], cores: float) -> Iterator[tuple[int, Result]]:
    waiting = dict(sorted(((index, _cores(run)) for index, run in runs.items()), key=lambda each: -each[1]))
    running: dict[Connection, _Running] = {}
    next_start = 0.0
    try:
        while waiting or running:
            free = cores - sum(each.cores for each in running.values())
            index = next((index for index, needs in waiting.items() if needs <= free or not running), None)
            if index is not None and time.monotonic() >= next_start:
                results, theirs = multiprocessing.Pipe(duplex=False)
                process = multiprocessing.get_context("fork").Process(
                    target=_work, args=(runs[index], theirs)
                )
                with theirs:
                    process.start()
                running[results] = _Running(index, process, waiting.pop(index))
                hosts = 0 if runs[index].carrier.is_bare else 1 + sum(map(len, runs[index].paths))
                next_start = time.monotonic() + _START_GAP * hosts
            for results in wait(list(running), _START_GAP / 2):
                with results:
                    try:
                        result = results.recv()
                    except EOFError:
                        result = Result(failure="its process ended with no result")
                ended = running.pop(results)
                ended.process.join()
                yield ended.index, result
    finally:
        for each in running.values():
            each.process.terminate()
        for each in running.values():
            each.process.join()


def _work(run: Run, results: Connection) -> None:
    exit_on_signals()
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)  # clean up even if the parent is killed
    results.send(measure(run))
