"""Progress bars for files, where stderr is a terminal, and the wording of their summaries."""

import asyncio
import socket
import sys
from collections.abc import Callable
from typing import TypeAlias

from relayd.daemon.service import N, Service
from relayd.daemon.tasks import spawn

Transfers: TypeAlias = dict[
    object, tuple[str, int, int | None]
]  # name, bytes arrived, and size if it is known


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


def describe(size: int, seconds: float) -> str:
    scale, unit = next((n, unit) for n, unit in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (0, "")) if size >= n)
    amount = f"{size / scale:.1f} {unit}" if scale else f"{size} byte{'s' * (size != 1)}"
    return f"{amount} in {seconds:.1f} s, {8e-6 * size / max(seconds, 1e-3):.1f} Mbit/s"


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
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    console, tasks = Console(stderr=True), dict[object, progress.TaskID]()
    with progress.Progress(
        *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bars:
        while True:
            transfers = current()
            changed = bool(transfers or tasks)
            for key in tasks.keys() - transfers.keys():
                bars.remove_task(tasks.pop(key))
            for key, (name, arrived, size) in transfers.items():
                if key not in tasks:
                    tasks[key] = bars.add_task(name, total=size)
                bars.update(tasks[key], completed=arrived)
            if changed:
                bars.refresh()
            await asyncio.sleep(0.2)
