"""Several processes on one port. The first is the parent: it serves the metrics and leads the others."""

import array
import asyncio
import json
import logging
import os
import pickle
import signal
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress

from relayd.daemon.config import Config, ConfigError
from relayd.daemon.listener import Listener
from relayd.daemon.snapshot import Snapshot
from relayd.native import linux
from relayd.protocol.ports.handshake import STEERING_BYTE

log = logging.getLogger(__name__)

# Classic BPF's instructions.
_LOAD_BYTE, _LOAD_WORD, _MODULO = 0x30, 0x20, 0x94
_JUMP_IF_EQUAL, _RETURN, _RETURN_CONSTANT = 0x15, 0x16, 0x06
_PACKET_TYPE, _TO_THIS_HOST = 0xFFFFF004, 0  # SKF_AD_OFF + SKF_AD_PKTTYPE, and PACKET_HOST
_ANSWER_TIME = 3.0


def steer_by_session(sock: socket.socket, workers: int) -> None:
    """By default the kernel picks a worker by address. A link must keep its worker, which holds its
    keys, when a NAT changes its port."""
    steps = (_LOAD_BYTE, 0, STEERING_BYTE), (_MODULO, 0, workers), (_RETURN, 0, 0)
    _attach(sock, linux.SO_ATTACH_REUSEPORT_CBPF, steps)


def take_unicast_only(sock: socket.socket) -> None:
    """The kernel gives a broadcast or multicast to every socket on the port. The first worker takes those."""
    steps = (_LOAD_WORD, 0, _PACKET_TYPE), (_JUMP_IF_EQUAL, 1, _TO_THIS_HOST)
    _attach(
        sock, linux.SO_ATTACH_FILTER, (*steps, (_RETURN_CONSTANT, 0, 0), (_RETURN_CONSTANT, 0, 0xFFFFFFFF))
    )


def _attach(sock: socket.socket, option: int, steps: Sequence[tuple[int, int, int]]) -> None:
    """Each step is a code, how many steps to skip if a comparison holds, and a value."""
    program = array.array("B", b"".join(struct.pack("HBBI", code, skip, 0, k) for code, skip, k in steps))
    sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("HP", len(steps), program.buffer_info()[0]))


class Child:
    """The parent's handle on a worker."""

    def __init__(self, pid: int, channel: socket.socket) -> None:
        self.pid, self.channel = pid, channel
        self._answers: asyncio.Queue[bytes] = asyncio.Queue()
        self._asked = 0

    async def listen(self) -> None:
        """Take the worker's answers. Returns when it has ended."""
        with suppress(ConnectionError):
            async for line in _lines(self.channel):
                self._answers.put_nowait(line)

    async def snapshot(self) -> Snapshot:
        self._tell(None)
        self._asked += 1
        async with asyncio.timeout(_ANSWER_TIME):
            while True:  # answers that came too late for their callers are passed over
                line = await self._answers.get()
                self._asked -= 1
                if not self._asked:
                    snapshot: Snapshot = json.loads(line)
                    return snapshot

    def reload(self, config: Config) -> None:
        """The worker reads no file itself, so it cannot differ from its parent. It has taken these settings
        once it gives its next snapshot."""
        self._tell(config)

    def stop(self) -> None:
        self.channel.shutdown(socket.SHUT_WR)

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)

    def _tell(self, config: Config | None) -> None:
        """A request is a line that holds new settings, or None to ask for a snapshot."""
        with suppress(BlockingIOError, ConnectionError):  # it has hung or ended, which the timeout reports
            self.channel.send(pickle.dumps(config).hex().encode() + b"\n")


def fork(listeners: list[Listener], work: Callable[[Listener, socket.socket], int]) -> list[Child]:
    """Run `work(listener, channel)` in a new process for each listener but the first."""
    children: list[Child] = []
    for listener in listeners[1:]:
        ours, theirs = socket.socketpair()
        pid = os.fork()
        if pid == 0:
            code = 1
            try:
                for other in (
                    ours,
                    *(child.channel for child in children),
                    *(each.sock for each in listeners),
                ):
                    if other is not listener.sock:
                        other.close()
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # the parent passes these on
                    signal.signal(number, signal.SIG_IGN)
                code = work(listener, theirs)
            except ConfigError:  # the parent meets the same, and reports it
                pass
            except BaseException:  # os._exit would print nothing
                log.exception("a worker has crashed")
            finally:
                os._exit(code)
        theirs.close()
        children.append(Child(pid, ours))
    for listener in listeners[1:]:
        listener.sock.close()
    return children


async def obey(
    channel: socket.socket, snapshot: Callable[[], Snapshot], reload: Callable[[Config], Awaitable[None]]
) -> None:
    """In a worker: do as the parent asks, until it says to stop or is gone."""
    with suppress(ConnectionError):
        async for line in _lines(channel):
            if config := pickle.loads(bytes.fromhex(line.decode())):
                await reload(config)
            else:
                await asyncio.get_running_loop().sock_sendall(
                    channel, json.dumps(snapshot()).encode() + b"\n"
                )


async def _lines(channel: socket.socket) -> AsyncIterator[bytes]:
    loop, pending = asyncio.get_running_loop(), b""
    channel.setblocking(False)
    while data := await loop.sock_recv(channel, 65536):
        *lines, pending = (pending + data).split(b"\n")
        for line in lines:
            yield line
