"""UDP sockets, and all that is peculiar about them on Linux."""

import asyncio
import errno
import logging
import os
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

from relayd.daemon.values import Address
from relayd.native import udp
from relayd.protocol.stats import Drop

log = logging.getLogger(__name__)

Target: TypeAlias = tuple[socket.AddressFamily, Any]  # a family and a socket address
Groups: TypeAlias = list[tuple[bytes, list[bytes]]]  # datagrams by path

_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_MTU, _IP_FREEBIND = 8, 10, 14, 15
_IPV6_MTU_DISCOVER, _IPV6_MTU = 23, 24
_FRAGMENT, _NEVER_FRAGMENT = 1, 2
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_RXQ_OVFL = 32, 33, 40
_UDP_SEGMENT, _UDP_GRO = 103, 104

BUFFER_BYTES = 4 << 20  # asked for; without privilege, net.core.rmem_max and wmem_max cap it
_READS_PER_TURN, _MESSAGES, _TRAINS = 4, 64, 6  # a GRO train is one message of up to 64 datagrams
_WAITING_BYTES = 1 << 20  # behind a full send buffer; more is dropped
# netem and nftables drop a GSO train whole, so `auto` uses trains only where the CPU they save matters.
_GSO_WINDOW, _GSO_PACKETS = 0.05, 250


def literal(address: Address) -> Target | None:
    """The address as a socket takes it, unless its host is a name."""
    if address.ip is None:
        return None
    family, *_, target = socket.getaddrinfo(str(address.ip), address.port, flags=socket.AI_NUMERICHOST)[0]
    return family, target


def bind(target: Target, kind: int = socket.SOCK_DGRAM, shared: bool = False) -> socket.socket:
    sock = socket.socket(target[0], kind)
    try:
        if target[0] == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if shared or kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT if shared else socket.SO_REUSEADDR, 1)
        if kind == socket.SOCK_DGRAM:
            _learn_local_address(sock, target[1][0])  # before the first datagram can arrive
        try:
            sock.bind(target[1])
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:
                raise
            log.warning("this host has no address %s; listening for when it gets it", target[1][0])
            sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
            sock.bind(target[1])
    except OSError:
        sock.close()
        raise
    return sock


def connect(target: Target) -> socket.socket:
    sock = socket.socket(target[0], socket.SOCK_DGRAM)
    try:
        sock.connect(target[1])
    except OSError:
        sock.close()
        raise
    return sock


def _learn_local_address(sock: socket.socket, host: str) -> None:
    """On a wildcard, a reply must come from the address that was contacted."""
    if host == "0.0.0.0":
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
    elif host == "::":
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


class Endpoint:
    """A socket on the event loop. No error on it is fatal."""

    def __init__(
        self,
        sock: socket.socket,
        receive: Callable[[Groups], None],
        drop_in: Callable[[Drop, int], None],
        drop_out: Callable[[Drop, int], None],
        gso: str = "auto",
        is_link: bool = True,
    ) -> None:
        self.sock, self.gso = sock, gso
        self.error: OSError | None = None  # the latest, for its owner to act on and clear
        self._receive, self._drop_in, self._drop_out = receive, drop_in, drop_out
        self._fd, self._loop = sock.fileno(), asyncio.get_running_loop()
        self._most, self._overflows = _MESSAGES, 0
        self._gso_works, self._busy = True, False
        self._window_end, self._window_packets = 0.0, 0
        self._waiting: deque[tuple[bytes, list[bytes], int]] = deque()
        self._waiting_bytes = 0
        self._fragmenting = not is_link
        sock.setblocking(False)
        _learn_local_address(sock, sock.getsockname()[0])
        for forced, plain in ((_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF)):
            try:
                sock.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
            except OSError:
                sock.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
        sock.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
        try:  # an old kernel would ignore the request to segment, and send one huge datagram
            sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
        except OSError:
            self._gso_works = False
        if is_link:
            self._set_fragmenting(_NEVER_FRAGMENT)  # so that a smaller MTU is noticed
        self._loop.add_reader(self._fd, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self.sock.close()

    def send(self, datagrams: list[bytes], path: bytes, now: float) -> None:
        self._window_packets += len(datagrams)
        if now >= self._window_end:
            self._busy = (
                self._window_packets > _GSO_PACKETS * (now - self._window_end + _GSO_WINDOW) / _GSO_WINDOW
            )
            self._window_end, self._window_packets = now + _GSO_WINDOW, 0
        done = 0 if self._waiting else self._write(datagrams, path)
        if done == len(datagrams):
            return
        rest = datagrams[done:]
        size = sum(map(len, rest)) + 64 * len(rest)
        if self._waiting_bytes > _WAITING_BYTES:
            self._drop_out(Drop.QUEUE_FULL, len(rest))
            return
        if not self._waiting:
            self._loop.add_writer(self._fd, self._drain)
        self._waiting.append((path, rest, size))
        self._waiting_bytes += size

    def _drain(self) -> None:
        while self._waiting:
            path, datagrams, size = self._waiting[0]
            del datagrams[: self._write(datagrams, path)]
            if datagrams:
                return
            self._waiting.popleft()
            self._waiting_bytes -= size
        self._loop.remove_writer(self._fd)

    def _write(self, datagrams: list[bytes], path: bytes) -> int:
        """Send until the buffer is full, and return how many datagrams are dealt with."""
        gso = self._gso_works and (self.gso == "on" or (self._busy and self.gso == "auto"))
        done, failed_at, trains_refused = 0, -1, False
        while True:
            done, error = udp.send(self._fd, datagrams, done, path, gso)
            if error in (0, errno.EAGAIN):
                self._gso_works &= not trains_refused
                return done
            if gso and error in (errno.EIO, errno.EINVAL, errno.EMSGSIZE):
                gso, trains_refused = False, True
                continue
            self._note(OSError(error, os.strerror(error)), path)
            if failed_at == done:  # the first failure may have been an earlier datagram's ICMP error
                self._drop_out(Drop.SEND_ERROR, 1)
                done, trains_refused = done + 1, False
            failed_at = done

    def _read(self) -> None:
        for _ in range(_READS_PER_TURN):
            most = self._most
            try:
                groups, messages, overflows = udp.receive(self._fd, most)
            except OSError as error:
                self._note(error)
                continue
            if not messages:
                return
            if overflows and overflows != self._overflows:
                self._drop_in(Drop.SOCKET_OVERFLOW, (overflows - self._overflows) & 0xFFFFFFFF)
                self._overflows = overflows
            datagrams = sum([len(group) for _, group in groups])
            self._most = min(max(256 * messages // datagrams, _TRAINS), _MESSAGES)
            self._receive(groups)
            if messages < most:
                return

    def _note(self, error: OSError, path: bytes = b"") -> None:
        if error.errno != errno.EMSGSIZE:
            self.error = error
        elif not self._fragmenting:
            self._fragmenting = True
            self._set_fragmenting(_FRAGMENT)
            log.warning(
                "a link's MTU is too small, so its packets now go in fragments, which multiplies their loss; "
                "set --mtu %s on `send` or `entry`",
                self._largest_payload(path) or "lower",
            )

    def _largest_payload(self, path: bytes) -> int | None:
        """Only a connected socket can tell a path's MTU, so make one. It sends nothing."""
        family, is_v4 = self.sock.family, self.sock.family == socket.AF_INET
        try:
            if path:
                host = socket.inet_ntop(family, path[4:8] if is_v4 else path[8:24])
            else:
                host = self.sock.getpeername()[0]
            with connect((family, (host, 9))) as probe:
                if is_v4:
                    return probe.getsockopt(socket.IPPROTO_IP, _IP_MTU) - 28
                headers = 28 if host.startswith("::ffff:") else 48
                return probe.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU) - headers
        except OSError:
            return None

    def _set_fragmenting(self, mode: int) -> None:
        self.sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, mode)
        if self.sock.family == socket.AF_INET6:
            self.sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, mode)
