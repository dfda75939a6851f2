"""An event loop whose timers are finer than a millisecond.

epoll rounds every wait up to whole milliseconds. A fast link would then be paced in bursts that a short queue
cannot hold.
"""

import asyncio
import select
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_FINE_WAIT = 0.0005  # seconds. Longer waits are left to epoll, where timers that are close share a wake-up
_SELECT_LIMIT = 1024  # FD_SETSIZE: select takes no higher descriptor


class _FineSelector(selectors.EpollSelector):
    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and timeout < _FINE_WAIT and self.fileno() < _SELECT_LIMIT:
            if not select.select([self], [], [], timeout)[0]:
                return []
            timeout = 0
        return super().select(timeout)


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_FineSelector())) as runner:
        return runner.run(main)
