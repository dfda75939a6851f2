"""Background tasks whose failure is never silent."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_running: set[asyncio.Task[Any]] = set()  # the loop itself keeps only weak references


def spawn(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Start a task. If it raises, the loop's exception handler hears of it at once, as from a callback."""
    task = asyncio.create_task(work)
    _running.add(task)
    task.add_done_callback(_on_done)
    return task


async def in_thread(work: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but work that hangs cannot hold up the process's exit."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:  # raised again in the task that waits
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


def _on_done(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled() and (error := task.exception()):
        message = f"{task.get_coro().__qualname__} has crashed"  # type: ignore[union-attr]
        task.get_loop().call_exception_handler({"message": message, "exception": error, "crashed": task})
