"""An application that sends numbered datagrams evenly, and the server that times their arrival.

Arrival times are the kernel's, so a sink that is slow to be scheduled adds nothing to the delay.
"""

import random
import select
import socket
import struct
import time
from contextlib import suppress

from relayd.lab.processes import ProcessError
from tools.bench.rig import Rig, address_of, port_of

_SO_TIMESTAMPNS = 35
_TIMESPEC, _NUMBER = struct.Struct("ll"), struct.Struct(">I")
_CONNECT_TIME, _PROBE_RATE = 60.0, 50


class Stream:
    def __init__(self, rig: Rig, size: int, tcp: bool) -> None:
        """Over TCP, a datagram is a record of `size` bytes."""
        kind = socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM
        self._size, self._tcp = size, tcp
        self._filler = random.Random(size).randbytes(size - _NUMBER.size)
        self._out, self._sink = rig.bound(kind), rig.bound(kind)
        self._sink.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._rig, self._accepted = rig, not tcp
        self._unsent, self._unread = bytearray(), bytearray()
        self._left: list[float] = []
        self._delays: dict[int, float] = {}
        self.out_of_order, self._newest = 0, -1
        self.server = address_of(self._sink)
        if tcp:
            self._out.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sink.listen()

    def connect(self, entrance: str) -> None:
        """Return once something has come through."""
        self._out.connect(("127.0.0.1", port_of(entrance)))
        give_up = time.monotonic() + _CONNECT_TIME
        while not self._delays:
            if time.monotonic() > give_up:
                raise ProcessError(f"nothing came through in {_CONNECT_TIME:.0f} s")
            self.send(0.1, _PROBE_RATE)

    def send(self, seconds: float, rate: float) -> range:
        """Return the numbers sent."""
        first, started = len(self._left), time.monotonic()
        for index in range(round(seconds * rate)):
            self._listen_until(started + index / rate)
            datagram = _NUMBER.pack(len(self._left)) + self._filler
            self._left.append(time.time())
            if self._tcp:
                self._unsent += datagram
                self._flush()
            else:
                self._out.send(datagram)
        self._listen_until(started + seconds)
        return range(first, len(self._left))

    def settle(self, most: float) -> None:
        """Wait for a backlog, for as long as datagrams keep coming."""
        give_up, seen = time.monotonic() + most, -1
        while seen < len(self._delays) < len(self._left) and time.monotonic() < give_up:
            seen = len(self._delays)
            self._listen_until(time.monotonic() + 0.3)

    def delays(self, numbers: range) -> list[float]:
        """In seconds, for those that have arrived."""
        return [self._delays[number] for number in numbers if number in self._delays]

    def _flush(self) -> None:
        with suppress(BlockingIOError):
            del self._unsent[: self._out.send(self._unsent, socket.MSG_DONTWAIT)]

    def _listen_until(self, when: float) -> None:
        while True:
            writers = [self._out] if self._unsent else []
            readable, writable, _ = select.select([self._sink], writers, [], max(when - time.monotonic(), 0))
            if writable:
                self._flush()
            if not readable:
                if time.monotonic() >= when:
                    return
            elif self._accepted:
                self._read()
            else:
                self._sink, self._accepted = self._rig.keep(self._sink.accept()[0]), True

    def _read(self) -> None:
        most = self._size - len(self._unread) if self._tcp else 65536
        data, stamps, _, _ = self._sink.recvmsg(most, socket.CMSG_SPACE(_TIMESPEC.size))
        seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2]) if stamps else (0, time.time_ns())
        if self._tcp:
            if not data:
                raise ProcessError("the connection was closed")
            self._unread += data
            if len(self._unread) < self._size:
                return
            data, self._unread = bytes(self._unread), bytearray()
        if data[_NUMBER.size :] != self._filler:
            raise ProcessError("a datagram arrived changed")
        (number,) = _NUMBER.unpack_from(data)
        self.out_of_order += number < self._newest
        self._newest = max(number, self._newest)
        self._delays.setdefault(number, seconds + nanoseconds / 1e9 - self._left[number])
