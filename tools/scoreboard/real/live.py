"""An application that sends numbered datagrams on a schedule, and the server that times their arrival.

Arrival times are the kernel's, so a server that is slow to be scheduled adds nothing to the delay.
"""

import asyncio
import random
import socket
import struct
import time
from contextlib import suppress

from tools.scoreboard.model import Live
from tools.scoreboard.real.rig import Rig, new_socket
from tools.scoreboard.real.tunnels import SERVER_PORT, Entrance

_SO_TIMESTAMPNS = 35
_TIMESPEC, _NUMBER = struct.Struct("ll"), struct.Struct(">I")
_BUFFER_BYTES = 4 << 20  # as relayd asks for


class Stream:
    def __init__(self, rig: Rig, entrance: Entrance, load: Live) -> None:
        self._load, self._entrance, self._times = load, entrance, load.times()
        self._filler = random.Random(load.size).randbytes(load.size - _NUMBER.size)
        self._left: list[float] = []  # when each datagram was sent
        self.delays: list[float | None] = [None] * len(self._times)
        self.faults = self.reordered = self._newest = 0
        kind = socket.SOCK_STREAM if entrance.tcp_only else socket.SOCK_DGRAM
        self._client, self._server = new_socket(rig.near, kind), new_socket(rig.far, kind)
        for sock in (self._client, self._server):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._server.bind(("0.0.0.0", SERVER_PORT))
        rig.far.at_close(lambda: self._server.close())  # over TCP, that will be another socket
        self._record = b""  # over TCP, the part of a datagram that has been read

    async def play(self, start: float) -> None:
        """Send each datagram at its time after `start`. Arrivals are taken for as long as the loop runs."""
        loop = asyncio.get_running_loop()
        await self._connect(loop)
        if self._load.echo:
            loop.add_reader(self._server, self._echo)
        sink = self._client if self._load.echo else self._server
        loop.add_reader(sink, self._read, sink)
        for number, due in enumerate(self._times):
            if (wait := start + due - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            self._left.append(time.time())
            await loop.sock_sendall(self._client, _NUMBER.pack(number) + self._filler)

    async def _connect(self, loop: asyncio.AbstractEventLoop) -> None:
        if not self._entrance.tcp_only:
            self._client.connect(self._entrance[:2])
            return
        self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with self._server as listener:
            listener.listen()
            await loop.sock_connect(self._client, self._entrance[:2])
            self._server, _ = await loop.sock_accept(listener)

    def _echo(self) -> None:
        with suppress(BlockingIOError):
            self._server.sendto(*self._server.recvfrom(65536))

    def _read(self, sock: socket.socket) -> None:
        with suppress(BlockingIOError):
            while True:
                most = self._load.size - len(self._record) if self._entrance.tcp_only else 65536
                data, stamps, _, _ = sock.recvmsg(most, socket.CMSG_SPACE(_TIMESPEC.size))
                if self._entrance.tcp_only:
                    if not data:
                        asyncio.get_running_loop().remove_reader(sock)
                        return
                    self._record += data
                    if len(self._record) < self._load.size:
                        continue
                    data, self._record = self._record, b""
                seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2]) if stamps else (0, time.time_ns())
                self._take(data, seconds + nanoseconds / 1e9)

    def _take(self, datagram: bytes, arrived: float) -> None:
        number, rest = int.from_bytes(datagram[: _NUMBER.size]), datagram[_NUMBER.size :]
        if rest != self._filler or number >= len(self._left) or self.delays[number] is not None:
            self.faults += 1
            return
        self.reordered += number < self._newest
        self._newest = max(number, self._newest)
        self.delays[number] = arrived - self._left[number]
