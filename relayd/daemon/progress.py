"""Progress bars for files, where stderr is a terminal, and the wording of their summaries."""

import asyncio
import socket
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

from relayd.daemon.service import N, Service
from relayd.daemon.tasks import spawn
from relayd.daemon.wording import bit_rate

Transfers: TypeAlias = dict[
    object, tuple[str, int, int | None]
]  # name, bytes arrived, and size if it is known


# A transfer has stalled after so many seconds with no progress; on a slow link, so many times its last wait.
_STALL, _STALL_WAITS = 3.0, 1.5
_RATE_WINDOW = 5.0  # seconds over which the rate is taken


class Pace:
    """A transfer's rate and time left, as a bar shows them."""

    def __init__(self, arrived: int, now: float) -> None:
        self._steps = deque([(now, arrived)])  # when the count changed, and to what
        self._wait = 0.0  # seconds between the last two. A stall counts only in part

    def describe(self, arrived: int, size: int | None, now: float) -> str:
        steps = self._steps
        waited = now - steps[-1][0]
        if arrived != steps[-1][1]:
            self._wait, waited = min(waited, _STALL + _STALL_WAITS * self._wait), 0.0
            steps.append((now, arrived))
        if waited > max(_STALL, _STALL_WAITS * self._wait):
            return f"STALLED for {_clock(waited)}"
        while len(steps) > 2 and now - steps[1][0] > _RATE_WINDOW:
            steps.popleft()
        if arrived <= steps[0][1]:
            return "starting"
        rate = (arrived - steps[0][1]) / (now - steps[0][0])
        return bit_rate(rate) + (f", {_clock(max(size - arrived, 0) / rate)} left" if size else "")


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


class ServiceWithBars(Service[N]):
    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        self._bars = spawn(show(self._transfers))

    async def stop(self) -> None:
        self._bars.cancel()
        await super().stop()

    def _transfers(self) -> Transfers:
        raise NotImplementedError


def files(count: int) -> str:
    return f"{count:,} file{'s' * (count != 1)}"


def describe(size: int, seconds: float | None) -> str:
    """Give no time for bytes that did not have to cross, whose rate would mean nothing."""
    scale, unit = next((n, unit) for n, unit in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (0, "")) if size >= n)
    amount = f"{size / scale:.1f} {unit}" if scale else f"{size} byte{'s' * (size != 1)}"
    return (
        amount if seconds is None else f"{amount} in {seconds:.1f} s, {bit_rate(size / max(seconds, 1e-3))}"
    )


async def show(current: Callable[[], Transfers]) -> None:
    """Draw a bar for each transfer until cancelled."""
    if not sys.stderr.isatty():
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TextColumn("{task.fields[pace]}"),
    )
    console, tasks = Console(stderr=True), dict[object, tuple[progress.TaskID, Pace]]()
    with progress.Progress(
        *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bars:
        while True:
            transfers = current()
            changed = bool(transfers or tasks)
            for key in tasks.keys() - transfers.keys():
                bars.remove_task(tasks.pop(key)[0])
            for key, (name, arrived, size) in transfers.items():
                if key not in tasks:
                    tasks[key] = bars.add_task(name, total=size, pace=""), Pace(arrived, time.monotonic())
                task, pace = tasks[key]
                bars.update(task, completed=arrived, pace=pace.describe(arrived, size, time.monotonic()))
            if changed:
                bars.refresh()
            await asyncio.sleep(0.2)
