"""Bytes on one new connection of the kernel's TCP, checked as they arrive."""

import asyncio
import random
import socket
import sys
from contextlib import suppress

from tools.netlab.hosts import LabError
from tools.scoreboard.model import Bulk
from tools.scoreboard.real.rig import Rig, new_socket
from tools.scoreboard.real.tunnels import SERVER_PORT, Entrance

_PERIOD = 1_000_003  # bytes after which the content repeats: a prime, so no packet's size divides it
_CHUNK = 1 << 16


class Connection:
    def __init__(self, rig: Rig, entrance: Entrance, load: Bulk, congestion_control: str) -> None:
        self.delivered = 0
        self._entrance, self._fetch, self._size = entrance, load.fetch, load.size or sys.maxsize
        self._content = 2 * random.Random(0).randbytes(_PERIOD)
        self._client, self._listener = (new_socket(host, socket.SOCK_STREAM) for host in (rig.near, rig.far))
        try:
            for sock in (self._client, self._listener):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion_control.encode())
        except FileNotFoundError:
            raise LabError(
                f"this kernel has no {congestion_control}; load tcp_{congestion_control}"
            ) from None
        self._listener.bind(("0.0.0.0", SERVER_PORT))
        self._listener.listen()

    async def transfer(self) -> None:
        """Returns once the last byte has been read."""
        ends = [asyncio.create_task(end) for end in (self._connect(), self._accept())]
        try:
            await asyncio.gather(*ends)
        finally:
            for end in ends:
                end.cancel()

    async def _connect(self) -> None:
        with suppress(TimeoutError):  # the link lost every SYN, which is a result: nothing arrives
            await asyncio.get_running_loop().sock_connect(self._client, self._entrance[:2])
            await (self._receive if self._fetch else self._send)(self._client)

    async def _accept(self) -> None:
        server, _ = await asyncio.get_running_loop().sock_accept(self._listener)
        with server:
            await (self._send if self._fetch else self._receive)(server)

    async def _send(self, sock: socket.socket) -> None:
        for sent in range(0, self._size, _CHUNK):
            start = sent % _PERIOD
            chunk = self._content[start : start + min(_CHUNK, self._size - sent)]
            await asyncio.get_running_loop().sock_sendall(sock, chunk)

    async def _receive(self, sock: socket.socket) -> None:
        while self.delivered < self._size:
            data = await asyncio.get_running_loop().sock_recv(sock, _CHUNK)
            if not data or not self._content.startswith(data, self.delivered % _PERIOD):
                raise LabError(f"the TCP stream went wrong after {self.delivered} bytes")
            self.delivered += len(data)
