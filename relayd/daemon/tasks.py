"""Background tasks whose failure is never silent."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_running: set[asyncio.Task[Any]] = set()  # the loop itself keeps only weak references


def spawn(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Start a task. If it raises, the loop's exception handler hears of it at once, as from a callback."""
    task = asyncio.create_task(work)
    _running.add(task)
    task.add_done_callback(_on_done)
    return task


def _on_done(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled() and (error := task.exception()):
        message = f"{task.get_coro().__qualname__} has crashed"  # type: ignore[union-attr]
        task.get_loop().call_exception_handler({"message": message, "exception": error, "crashed": task})
