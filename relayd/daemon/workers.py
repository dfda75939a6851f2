"""Several processes on one port. The first is the parent: it serves the metrics and leads the others."""

import array
import asyncio
import json
import logging
import os
import signal
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress

from relayd.daemon.snapshot import Snapshot

log = logging.getLogger(__name__)

_SO_ATTACH_REUSEPORT_CBPF = 51
_LOAD_WORD, _MODULO, _RETURN = 0x20, 0x94, 0x16
_SESSION_LOW_WORD = 5  # its offset in a datagram
_ANSWER_TIME = 3.0
_SNAPSHOT, _RELOAD = b"s", b"r"


def steer_by_session(sock: socket.socket, workers: int) -> None:
    """By default the kernel picks a worker by address. A session must keep its worker, which holds its
    replay window, when a NAT changes its port."""
    steps = (_LOAD_WORD, _SESSION_LOW_WORD), (_MODULO, workers), (_RETURN, 0)
    program = array.array("B", b"".join(struct.pack("HBBI", code, 0, 0, value) for code, value in steps))
    header = struct.pack("HP", len(steps), program.buffer_info()[0])
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, header)


class Child:
    """The parent's handle on a worker."""

    def __init__(self, pid: int, channel: socket.socket) -> None:
        self.pid, self.channel = pid, channel
        self._answers: asyncio.Queue[bytes] = asyncio.Queue()
        self._asked = 0

    async def listen(self) -> None:
        """Take the worker's answers. Returns when it has ended."""
        loop, pending = asyncio.get_running_loop(), b""
        self.channel.setblocking(False)
        with suppress(ConnectionError):
            while data := await loop.sock_recv(self.channel, 65536):
                *lines, pending = (pending + data).split(b"\n")
                for line in lines:
                    self._answers.put_nowait(line)

    async def snapshot(self) -> Snapshot:
        self._tell(_SNAPSHOT)
        self._asked += 1
        async with asyncio.timeout(_ANSWER_TIME):
            while True:  # answers that came too late for their callers are passed over
                line = await self._answers.get()
                self._asked -= 1
                if not self._asked:
                    snapshot: Snapshot = json.loads(line)
                    return snapshot

    def reload(self) -> None:
        self._tell(_RELOAD)

    def stop(self) -> None:
        self.channel.shutdown(socket.SHUT_WR)

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)

    def _tell(self, request: bytes) -> None:
        with suppress(BlockingIOError):  # it has hung, which the timeout reports
            self.channel.send(request)


def fork(listeners: list[socket.socket], work: Callable[[socket.socket, socket.socket], int]) -> list[Child]:
    """Run `work(listener, channel)` in a new process for each listener but the first."""
    children: list[Child] = []
    for listener in listeners[1:]:
        ours, theirs = socket.socketpair()
        pid = os.fork()
        if pid == 0:
            code = 1
            try:
                for other in (ours, *(child.channel for child in children), *listeners):
                    if other is not listener:
                        other.close()
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # the parent passes these on
                    signal.signal(number, signal.SIG_IGN)
                code = work(listener, theirs)
            except BaseException:  # os._exit would print nothing
                log.exception("a worker has crashed")
            finally:
                os._exit(code)
        theirs.close()
        children.append(Child(pid, ours))
    for listener in listeners[1:]:
        listener.close()
    return children


async def obey(
    channel: socket.socket, snapshot: Callable[[], Snapshot], reload: Callable[[], Awaitable[object]]
) -> None:
    """In a worker: do as the parent asks, until it says to stop or is gone."""
    loop = asyncio.get_running_loop()
    channel.setblocking(False)
    with suppress(ConnectionError):
        while request := await loop.sock_recv(channel, 1):
            if request == _RELOAD:
                await reload()
            else:
                await loop.sock_sendall(channel, json.dumps(snapshot()).encode() + b"\n")
