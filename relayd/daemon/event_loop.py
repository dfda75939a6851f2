"""An event loop whose wait runs the fast path, and whose timers are finer than a millisecond.

epoll rounds every wait up to whole milliseconds. A fast link would then be paced in bursts that a short queue
cannot hold.
"""

import asyncio
import math
import os
import select
import selectors
from collections.abc import Coroutine, Hashable
from typing import Any, TypeVar

from relayd.native import udp
from relayd.native.packets import Lanes
from relayd.protocol.context import STALL

T = TypeVar("T")

_FINE_WAIT = 0.0005  # seconds. Longer waits are left to epoll, where timers that are close share a wake-up
_SELECT_LIMIT = 1024  # FD_SETSIZE: select takes no higher descriptor


class Pump:
    """A node's lanes, and the sockets that they use."""

    def __init__(self) -> None:
        self.lanes = Lanes()
        self.by_fd: dict[int, udp.Socket] = {}
        self.by_name: dict[Hashable, udp.Socket] = {}

    def add(self, fd: int, socket: udp.Socket) -> None:
        """It takes the place of any other of its name."""
        self.by_fd[fd] = self.by_name[socket.name] = socket

    def remove(self, fd: int) -> None:
        socket = self.by_fd.pop(fd, None)
        if socket and self.by_name.get(socket.name) is socket:
            del self.by_name[socket.name]


class _Selector(selectors.EpollSelector):
    def __init__(self, pump: Pump) -> None:
        super().__init__()
        self._pump, self._epoll = pump, self.fileno()
        self._alarm = udp.alarm(self._epoll)

    def close(self) -> None:
        os.close(self._alarm)
        super().close()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            timeout = math.inf
        elif 0 < timeout < _FINE_WAIT and self._epoll < _SELECT_LIMIT:
            if not select.select([self], [], [], timeout)[0]:
                return []
            timeout = 0
        pump, keys, ready = self._pump, self.get_map(), []
        for fd, events in udp.pump(
            self._epoll, self._alarm, timeout, pump.lanes, pump.by_fd, pump.by_name, STALL
        ):
            if key := keys.get(fd):  # an error counts as both
                readable = selectors.EVENT_READ if events & ~select.EPOLLOUT else 0
                writable = selectors.EVENT_WRITE if events & ~select.EPOLLIN else 0
                ready.append((key, (readable | writable) & key.events))
        return ready


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.pump = Pump()
        super().__init__(_Selector(self.pump))


def running_pump() -> Pump:
    """On any other kind of loop it is never run, and every packet takes the slow path."""
    loop = asyncio.get_running_loop()
    return loop.pump if isinstance(loop, _Loop) else Pump()


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=_Loop) as runner:
        return runner.run(main)
