"""An event loop whose wait runs the engine, and whose timers are finer than a millisecond."""

import asyncio
import math
import os
import select
import selectors
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from relayd.native import udp
from relayd.native.engine import DEVICE_PORT, Engine
from relayd.protocol.context import MEMORY_LIMIT

T = TypeVar("T")


class Pump:
    """An engine, the sockets of its links, and its device."""

    def __init__(self) -> None:
        self.by_fd: dict[int, udp.Socket] = {}
        self.by_port: dict[int, udp.Socket] = {}
        self._past_packets = 0  # of sockets that have gone
        self.stop()

    @property
    def packets(self) -> int:
        links = (each for each in self.by_fd.values() if each.port != DEVICE_PORT)
        return self._past_packets + sum(each.sent + each.received for each in links)

    def start(self, engine: Engine, on_turn: Callable[[], None]) -> None:
        """`on_turn` must take the engine's events."""
        self.engine, self.on_turn = engine, on_turn

    def stop(self) -> None:
        self.start(Engine(0, MEMORY_LIMIT), lambda: None)

    def add(self, fd: int, socket: udp.Socket) -> None:
        """It takes the place of any other on its port."""
        self.by_fd[fd] = self.by_port[socket.port] = socket

    def remove(self, fd: int) -> None:
        if socket := self.by_fd.pop(fd, None):
            self._past_packets += socket.sent + socket.received
            if self.by_port.get(socket.port) is socket:
                del self.by_port[socket.port]


class _Selector(selectors.EpollSelector):
    def __init__(self, pump: Pump, call_soon: Callable[[Callable[[], None]], object]) -> None:
        super().__init__()
        self._pump, self._epoll, self._call_soon = pump, self.fileno(), call_soon
        self._alarm = udp.alarm(self._epoll)

    def close(self) -> None:
        os.close(self._alarm)
        super().close()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        pump, keys, ready, timeout = self._pump, self.get_map(), [], math.inf if timeout is None else timeout
        found, wants_turn = udp.pump(self._epoll, self._alarm, timeout, pump.engine, pump.by_fd, pump.by_port)
        if wants_turn:
            self._call_soon(pump.on_turn)
        for fd, events in found:
            if key := keys.get(fd):  # an error counts as both
                readable = selectors.EVENT_READ if events & ~select.EPOLLOUT else 0
                writable = selectors.EVENT_WRITE if events & ~select.EPOLLIN else 0
                ready.append((key, (readable | writable) & key.events))
        return ready


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.pump = Pump()
        super().__init__(_Selector(self.pump, self.call_soon))


def running_pump() -> Pump:
    loop = asyncio.get_running_loop()
    assert isinstance(loop, _Loop), "only this module's loop runs an engine"
    return loop.pump


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=_Loop) as runner:
        return runner.run(main)
