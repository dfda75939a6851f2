"""A UDP socket on the event loop: bursts in and out, and what each of its errors means."""

import asyncio
import errno
import functools
import math
import os
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from relayd.daemon import sockets
from relayd.daemon.event_loop import running_pump
from relayd.daemon.kernel_drops import KernelDrops
from relayd.native import linux, udp
from relayd.protocol.link.mtu import RAISE_SECONDS
from relayd.protocol.stats import Drop

# Datagrams by the address that they came from.
Groups: TypeAlias = list[tuple[bytes, list[bytes]]]

_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER = 10, 23
_FRAGMENT, _NEVER_FRAGMENT = 1, 2
_UDP_SEGMENT, _UDP_GRO = 103, 104
# Options that a socket can do without. An old kernel or an emulator may refuse them.
_AIDS = (socket.SOL_SOCKET, linux.SO_RXQ_OVFL), (socket.IPPROTO_UDP, _UDP_GRO)

BUFFER_BYTES = 4 << 20  # asked for; without privilege, net.core.rmem_max and wmem_max cap it
_READS_PER_TURN, _MESSAGES, _TRAINS = 4, 64, 6  # a GRO train is one message of up to 64 datagrams
_TRAIN_ERRORS = errno.EIO, errno.EINVAL, errno.EMSGSIZE  # by which a route refuses GSO
_LAST_READS = 64  # turns in which a socket that is being replaced may be emptied: more than its buffer holds
_WAITING_BYTES = 1 << 20  # behind a full send buffer; more is dropped
# netem and nftables drop a GSO train whole, so `auto` uses trains only where the CPU they save matters.
_GSO_WINDOW, _GSO_PACKETS = 0.05, 250
_DROP_COUNTS = 1 << 32  # where a socket's count wraps
_DROPS_INTERVAL = 0.01  # seconds between looks at why the kernel dropped datagrams; one takes about 0.2 ms
# A firewall's verdict is about one datagram. Only so many refusals in a row say that the way is shut: at 70%
# loss, they come by chance once in 100,000.
_REFUSALS = 32
_FIREWALL_MEMORY = 10.0  # seconds after a refusal in which datagrams go singly, so that none is tried twice

_kernel_drops = functools.cache(KernelDrops)  # one for the process, since its sockets share the counters


class Handlers(NamedTuple):
    receive: Callable[[Groups], None]
    drop_in: Callable[[Drop, int], None]
    drop_out: Callable[[Drop, int], None]
    # Told the address that a datagram was too big for, it says whether to send fragments from now on. Without
    # it the kernel fragments unasked, as applications expect.
    too_big: Callable[[bytes], bool] | None = None


class Endpoint:
    """No error on it is fatal."""

    def __init__(
        self, sock: socket.socket, handlers: Handlers, gso: str = "auto", port: int | None = None
    ) -> None:
        """With a `port`, it is a link's, and the event loop passes its packets to and from the engine."""
        self.sock, self.gso = sock, gso
        self.error: OSError | None = None  # the latest, for its owner to act on and clear
        self._handlers = handlers
        self._fd, self._loop = sock.fileno(), asyncio.get_running_loop()
        self._most = _MESSAGES
        self._causes = _kernel_drops()
        self._drops = self._drops_explained = 0  # the socket's running count
        self._drops_timer: asyncio.TimerHandle | None = None
        self._gso_works, self._busy = True, False
        self._window_end, self._window_packets, self._pumped = 0.0, 0, 0
        self._waiting: deque[tuple[bytes, list[bytes], int]] = deque()
        self._waiting_bytes = 0
        self._refusals, self._singly_until = 0, -math.inf
        self._fragmenting_until = math.inf
        sock.setblocking(False)
        self.source = sockets.source_of(sock)
        sockets.learn_local_address(sock, self.source[1][0])
        for forced, plain in (
            (linux.SO_RCVBUFFORCE, socket.SO_RCVBUF),
            (linux.SO_SNDBUFFORCE, socket.SO_SNDBUF),
        ):
            try:
                sock.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
            except OSError:
                sock.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
        for level, option in _AIDS:
            with suppress(OSError):
                sock.setsockopt(level, option, 1)
        try:  # an old kernel would ignore the request to segment, and send one huge datagram
            sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
        except OSError:
            self._gso_works = False
        if handlers.too_big:
            self._fragment_until(None)
        self._fast, self._pump = udp.Socket(self._fd, port or 0), None if port is None else running_pump()
        if self._pump:
            self._pump.add(self._fd, self._fast)
        self._loop.add_reader(self._fd, self._read)

    def close(self) -> None:
        if self._pump:
            self._pump.remove(self._fd)
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        if self._waiting:
            self._handlers.drop_out(Drop.SEND_ERROR, sum(len(each[1]) for each in self._waiting))
        self.sock.close()

    def retire(self) -> None:
        """Take what has reached the socket, then close it."""
        for _ in range(_LAST_READS):
            if not self._read():
                break
        self.close()

    def review(self, now: float) -> None:
        """Choose how the next datagrams are to be sent. A link's socket needs this a few times a second."""
        fast = self._fast
        if fast.sent != self._pumped:
            self._window_packets, self._pumped = self._window_packets + fast.sent - self._pumped, fast.sent
            self._refusals = 0
        if now >= self._window_end:
            elapsed = now - self._window_end + _GSO_WINDOW
            self._busy = self._window_packets > _GSO_PACKETS * elapsed / _GSO_WINDOW
            self._window_end, self._window_packets = now + _GSO_WINDOW, 0
            if now > self._fragmenting_until:  # the path may have widened
                self._fragment_until(None)
        fast.gso = self._gso_works and (self.gso == "on" or (self._busy and self.gso == "auto"))
        fast.held = bool(self._waiting) or now < self._singly_until

    def send(self, datagrams: list[bytes], address: bytes, now: float) -> None:
        self._window_packets += len(datagrams)
        self.review(now)
        done = 0 if self._waiting else self._write(datagrams, address, now)
        self._fast.held |= done < len(datagrams) or now < self._singly_until
        if done == len(datagrams):
            return
        rest = datagrams[done:]
        size = sum(map(len, rest)) + 64 * len(rest)
        if self._waiting_bytes > _WAITING_BYTES:
            self._handlers.drop_out(Drop.QUEUE_FULL, len(rest))
            return
        if not self._waiting:
            self._loop.add_writer(self._fd, self._drain)
        self._waiting.append((address, rest, size))
        self._waiting_bytes += size

    def _drain(self) -> None:
        while self._waiting:
            address, datagrams, size = self._waiting[0]
            del datagrams[: self._write(datagrams, address, self._loop.time())]
            if datagrams:
                return
            self._waiting.popleft()
            self._waiting_bytes -= size
        self._loop.remove_writer(self._fd)
        self.review(self._loop.time())

    def _write(self, datagrams: list[bytes], address: bytes, now: float) -> int:
        """Send until the buffer is full, and return how many datagrams are dealt with."""
        done, failed_at, trains_refused, gso = 0, -1, False, self._fast.gso
        while True:
            before = done
            done, error = udp.send(self._fd, datagrams, done, address, gso, now < self._singly_until)
            if done > before:
                self._refusals = 0
            if error in (0, errno.EAGAIN):
                self._gso_works &= not trains_refused
                return done
            if error == errno.EPERM:
                self._on_refusal(now)
                done += 1
            elif gso and error in _TRAIN_ERRORS:
                gso, trains_refused = False, True
            else:
                self._on_error(OSError(error, os.strerror(error)), address)
                if failed_at == done:  # the first failure may have been an earlier datagram's ICMP error
                    self._handlers.drop_out(Drop.TOO_BIG if error == errno.EMSGSIZE else Drop.SEND_ERROR, 1)
                    done, trains_refused = done + 1, False
                failed_at = done

    def _take_failures(self) -> None:
        failures = self._fast.failures.copy()
        self._fast.failures.clear()
        for failure in failures:
            self._on_failure(*failure)

    def _on_failure(self, error: int, address: bytes, datagrams: list[bytes]) -> None:
        """The event loop could not read, or could not send these."""
        now = self._loop.time()
        if error == errno.EPERM:
            self._on_refusal(now)
            del datagrams[:1]
        elif error != errno.EAGAIN and not (self._fast.gso and datagrams and error in _TRAIN_ERRORS):
            self._on_error(OSError(error, os.strerror(error)), address if datagrams else b"")
        self.send(datagrams, address, now)

    def _on_refusal(self, now: float) -> None:
        self._handlers.drop_out(Drop.SEND_ERROR, 1)
        self._refusals, self._singly_until = self._refusals + 1, now + _FIREWALL_MEMORY
        if self._refusals >= _REFUSALS:
            self.error = OSError(errno.EPERM, "this host's firewall refuses every packet")

    def _on_error(self, error: OSError, address: bytes = b"") -> None:
        if error.errno != errno.EMSGSIZE:
            self.error = error
        elif (
            self._handlers.too_big and self._fragmenting_until == math.inf and self._handlers.too_big(address)
        ):
            self._fragment_until(self._loop.time() + RAISE_SECONDS)

    def _fragment_until(self, when: float | None) -> None:
        """With None, a datagram that is too big is an error, so that a smaller MTU is noticed."""
        self._fragmenting_until, mode = (math.inf, _NEVER_FRAGMENT) if when is None else (when, _FRAGMENT)
        self.sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, mode)
        if self.sock.family == socket.AF_INET6:
            self.sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, mode)

    def _read(self) -> bool:
        """Returns whether more may be waiting."""
        if self._fast.failures:
            self._take_failures()
        self._note_drops(self._fast.drops)
        for _ in range(_READS_PER_TURN):
            most = self._most
            try:
                groups, messages, drops = udp.receive(self._fd, most)
            except OSError as error:
                self._on_error(error)
                continue
            if not messages:
                return False
            self._note_drops(drops)
            datagrams = sum([len(group) for _, group in groups])
            self._most = min(max(256 * messages // datagrams, _TRAINS), _MESSAGES)
            self._handlers.receive(groups)
            if messages < most or self.sock.fileno() < 0:  # the handler may have closed it
                return False
        return True

    def _note_drops(self, count: int) -> None:
        if count and 0 < (count - self._drops) % _DROP_COUNTS < _DROP_COUNTS // 2:
            self._drops = count
            if self._drops_timer is None:
                self._explain_drops()

    def _explain_drops(self) -> None:
        count, self._drops_explained = (self._drops - self._drops_explained) % _DROP_COUNTS, self._drops
        self._drops_timer = None
        if count:
            damaged, overflowed = self._causes.explain(count)
            self._handlers.drop_in(Drop.DAMAGED, damaged)
            self._handlers.drop_in(Drop.SOCKET_OVERFLOW, overflowed)
            self._drops_timer = self._loop.call_later(_DROPS_INTERVAL, self._explain_drops)
