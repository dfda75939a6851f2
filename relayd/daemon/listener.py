"""A node's listening socket, and what keeps it listening while addresses and interfaces come and go.

A socket on a wildcard, or on an address that comes back, needs no help. One on a name, on a link-local
address or on a group is tied to something that can be replaced.
"""

import asyncio
import errno
import ipaddress
import logging
import socket
import struct
from collections.abc import Callable

from relayd.daemon import routes, sockets
from relayd.daemon.remote import CHECK_INTERVAL, resolve
from relayd.daemon.sockets import Target
from relayd.daemon.values import Address

log = logging.getLogger(__name__)


class Listener:
    def __init__(
        self, sock: socket.socket, address: Address, reopen: Callable[[Target], socket.socket] | None
    ) -> None:
        """`reopen` is None for a socket from systemd, which only systemd can replace."""
        self.sock = sock
        self._address, self._reopen = address, reopen
        self._joined = False

    @property
    def bound(self) -> Address:
        return Address(*self.sock.getsockname()[:2])

    async def follow(self, use: Callable[[socket.socket], None]) -> None:
        """Call `use` with each socket that takes the place of the last."""
        if self._address.ip and "%" not in self._address.host and not sockets.is_group(self._target):
            return
        while self.sock.fileno() >= 0:  # a node that stops closes it
            try:
                target = await self._moved_to()
                if target and self._reopen:
                    self.sock, self._joined = self._reopen(target), False
                    use(self.sock)
                    log.info("now on %s, since the host's interfaces have changed", self.bound)
                    self.join()
            except OSError as error:
                log.warning("cannot listen on %s: %s; still trying", self._address, error.strerror)
            await asyncio.sleep(CHECK_INTERVAL)

    def join(self) -> bool:
        """Join a group on the interface that it is routed to. Returns whether that is another than before."""
        family, (host, *_) = target = self._target
        if not sockets.is_group(target):
            return False
        group = ipaddress.ip_address(host).packed
        try:
            if family == socket.AF_INET:
                self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + bytes(4))
            else:
                index = socket.if_nametoindex(routes.interface_for(target, sockets.UNMARKED))
                request = group + struct.pack("I", index)
                self.sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:  # which means that it has joined there
                why = error.strerror
                log.warning("cannot join %s: %s; add a route for it to an interface; still trying", host, why)
            return False
        moved, self._joined = self._joined, True
        return moved

    @property
    def _target(self) -> Target:
        return self.sock.family, self.sock.getsockname()

    async def _moved_to(self) -> Target | None:
        here = self._target
        if "%" in self._address.host or not routes.is_local(here):
            targets = await resolve(self._address)
            if here not in targets:
                return targets[0]
        return here if self.join() else None  # a new socket leaves the old interface's group
