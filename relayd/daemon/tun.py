"""A TUN device: it is made or waited for, kept set up, and read and written.

A device that is already as wanted needs no privilege.
"""

import asyncio
import errno
import fcntl
import logging
import os
import pwd
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from relayd.daemon.config import Config, ConfigError
from relayd.daemon.netlink import Interface, Netlink
from relayd.native import linux
from relayd.native.engine import RECORD_HEAD
from relayd.protocol.settings import PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.end import LIVE_BATCH
from relayd.protocol.tunnel.mss import clamped
from relayd.protocol.tunnel.sources import Route
from relayd.protocol.wire.limits import payload_size

log = logging.getLogger(__name__)

_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_IPV6_MTU = 1280  # the least that IPv6 runs on. Linux takes the IPv6 addresses from a device with less
_PACKETS_PER_TURN, _LONGEST = 64, 65535
# At a start, these errors may only mean that whoever makes the device has not finished yet.
_PASSING = errno.EPERM, errno.EACCES, errno.EBUSY
_UNREACHABLE = errno.ENETUNREACH, errno.EHOSTUNREACH
_STATE = {"state_of": "tun"}


def device_mtu(source: SourceSettings, needs_ipv6: bool) -> int:
    """The most that makes a packet one symbol, unless IPv6 needs more."""
    roomy, tight = (
        payload_size(source.mtu, source.batch_size or size, source.field) - RECORD_HEAD
        for size in (LIVE_BATCH, PAPER_BATCH_SIZE)
    )
    return max(roomy, _IPV6_MTU) if needs_ipv6 or tight >= _IPV6_MTU else roomy


class Tun:
    def __init__(
        self,
        config: Config,
        receive: Callable[[list[bytes]], None],
        drop: Callable[[Drop, int], None],
        finished: asyncio.Future[int],
    ) -> None:
        """Raises ConfigError. If the device is removed, the node's exit code is put in `finished`."""
        self.name: str = config["tun"]
        self.addresses: list[Interface] = []  # as of the last check, without IPv6's link-local ones
        self._receive, self._drop, self._finished = receive, drop, finished
        self._wanted: tuple[Interface, ...] = config["tun-address"] or ()
        self._wanted_mtu = device_mtu(config.source, any(each.version == 6 for each in self._wanted))
        self._one_symbol = self._tcp_mtu = device_mtu(config.source, needs_ipv6=False)
        self._descriptor: int | None = None  # until the device is there
        self._index = 0
        self._is_set_up = self._has_stopped = False
        try:
            self._netlink = Netlink()
        except OSError as error:
            raise ConfigError(
                f"tun {self.name}: cannot read this host's routes by netlink: {error.strerror}. "
                "A systemd unit needs RestrictAddressFamilies=AF_NETLINK"
            ) from None
        try:
            self._set_up()
        except OSError as error:
            if error.errno not in _PASSING:
                raise ConfigError(f"tun {self.name}: {self._explain(error)}") from None

    def check(self) -> None:
        """Take a device that has appeared, and give it back the addresses that it has lost. Call it often."""
        if self._has_stopped:
            return
        try:
            if not self._is_set_up:
                self._set_up()
            is_up, mtu = self._netlink.state(self._index)
            self._tcp_mtu = min(mtu, self._one_symbol)
            if is_up:
                self._add_addresses()
        except OSError as error:
            if error.errno != errno.ENODEV or self._descriptor is None:  # `_read` tells of a removal
                log.warning("waiting for tun %s: %s", self.name, self._explain(error), extra=_STATE)
        else:
            if is_up:
                log.info("tun %s is ready", self.name, extra=_STATE | {"is_usual": True})
            else:
                log.warning("tun %s is down; `ip link set %s up` mends that", *[self.name] * 2, extra=_STATE)

    def route_to(self, address: bytes) -> Route:
        try:
            prefix_length, devices = self._netlink.route_to(address)
        except OSError as error:  # the other errors are those of a route that discards packets
            return Route.UNKNOWN if error.errno in _UNREACHABLE else Route.ELSEWHERE
        if self._index in devices:
            return Route.DEVICE
        return Route.ELSEWHERE if prefix_length else Route.UNKNOWN

    def write(self, packets: list[bytes]) -> None:
        """The list is emptied."""
        if self._descriptor is None:
            self._drop(Drop.SEND_ERROR, len(packets))
        else:
            for packet in packets:
                try:
                    os.write(self._descriptor, clamped(packet, self._tcp_mtu))
                except OSError:  # the device is down or has gone
                    self._drop(Drop.SEND_ERROR, 1)
        packets.clear()

    def stop_reading(self) -> None:
        self._has_stopped = True
        if self._descriptor is not None:
            asyncio.get_running_loop().remove_reader(self._descriptor)

    def _read(self, descriptor: int) -> None:
        packets: list[bytes] = []
        try:
            while len(packets) < _PACKETS_PER_TURN:
                packets.append(clamped(os.read(descriptor, _LONGEST), self._tcp_mtu))
        except BlockingIOError:
            pass
        except OSError:  # a restart makes it anew, or waits for it
            log.error("tun %s has been removed; stopping", self.name)
            self.stop_reading()
            if not self._finished.done():
                self._finished.set_result(1)
        self._receive(packets)

    def _set_up(self) -> None:
        """Raises OSError, and can then be tried again."""
        if self._descriptor is None:
            with suppress(OSError):  # whoever made it beforehand may give it IPv6 addresses, now or later
                mtu = self._netlink.state(socket.if_nametoindex(self.name)).mtu
                self._wanted_mtu = max(self._wanted_mtu, min(mtu, _IPV6_MTU))
            self._descriptor = _attach(self.name)
            asyncio.get_running_loop().add_reader(self._descriptor, self._read, self._descriptor)
        self._index = socket.if_nametoindex(self.name)
        is_up, mtu = self._netlink.state(self._index)
        if not is_up:
            self._netlink.bring_up(self._index)
        try:
            if mtu != self._wanted_mtu:
                self._netlink.set_mtu(self._index, self._wanted_mtu)
        except PermissionError:
            if mtu > self._wanted_mtu:
                log.warning(
                    "%s has an MTU of %d, so its longest packets are cut in two; `ip link set %s mtu %d` "
                    "mends that", self.name, mtu, self.name, self._wanted_mtu,
                )  # fmt: skip
        self._is_set_up = True
        self._add_addresses()

    def _add_addresses(self) -> None:
        """Linux takes the IPv6 addresses from a device that goes down. Raises OSError."""
        present = self._netlink.addresses(self._index)
        self.addresses = [each for each in present if not (each.version == 6 and each.is_link_local)]
        for address in self._wanted:
            if address not in present:
                self._netlink.add_address(self._index, address)
                self.addresses.append(address)

    def _explain(self, error: OSError) -> str:
        if error.errno == errno.EBUSY:
            return "another program has that device"
        if error.errno in (errno.ENOENT, errno.ENODEV):
            return "this host has no /dev/net/tun; `modprobe tun`, or give it to the container"
        if error.errno == errno.EACCES and error.filename:
            return f"this user may not open {error.filename}; `chmod 666 {error.filename}` is safe, and usual"
        if error.errno == errno.EACCES:
            return "it may not have an IPv6 address (is the sysctl disable_ipv6 set?)"
        if error.errno != errno.EPERM:
            is_other = error.errno == errno.EINVAL and self._descriptor is None
            return f"cannot set it up: {error.strerror}{' (is it a device of another kind?)' * is_other}"
        commands = [f"ip tuntap add {self.name} mode tun user {_user()}"] if self._descriptor is None else []
        commands += [f"ip link set {self.name} mtu {self._wanted_mtu} up"]
        commands += [
            f"ip address add {ip} dev {self.name}" for ip in self._wanted if ip not in self.addresses
        ]
        return f"making or changing it needs CAP_NET_ADMIN; or have root do so first: {'; '.join(commands)}"


def _attach(name: str) -> int:
    """Open the device, which is made if it is not there. Raises OSError."""
    descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    try:
        fcntl.ioctl(descriptor, linux.TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _user() -> str:
    with suppress(KeyError):
        return pwd.getpwuid(os.geteuid()).pw_name
    return str(os.geteuid())
