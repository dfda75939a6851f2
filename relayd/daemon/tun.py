"""A TUN device: it is made or waited for, and kept set up. The event loop reads and writes it.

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
from relayd.daemon.event_loop import running_pump
from relayd.daemon.netlink import Interface, Netlink
from relayd.native import linux, udp
from relayd.native.engine import DEVICE_PORT, RECORD_HEAD
from relayd.protocol.settings import PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.end import LIVE_BATCH
from relayd.protocol.tunnel.sources import Route
from relayd.protocol.wire.limits import payload_size

log = logging.getLogger(__name__)

_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_OFFLOADS = 0x01 | 0x02 | 0x04  # TUN_F_CSUM, TUN_F_TSO4 and TUN_F_TSO6
_OFFLOAD_HEADER = 10  # bytes of a virtio_net_hdr. A device keeps the size that its last user gave it
_IPV6_MTU = 1280  # the least that IPv6 runs on. Linux takes the IPv6 addresses from a device with less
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
        self, config: Config, drop: Callable[[Drop, int], None], finished: asyncio.Future[int]
    ) -> None:
        """Raises ConfigError. If the device is removed, the node's exit code is put in `finished`."""
        self.name: str = config["tun"]
        self.addresses: list[Interface] = []  # as of the last check, without IPv6's link-local ones
        self._pump, self._drop, self._finished = running_pump(), drop, finished
        self._wanted: tuple[Interface, ...] = config["tun-address"] or ()
        self._wanted_mtu = device_mtu(config.source, any(each.version == 6 for each in self._wanted))
        self._one_symbol, self._tcp_mtu = device_mtu(config.source, needs_ipv6=False), 0
        self._hold_tcp_to(self._one_symbol)
        self._descriptor: int | None = None  # until the device is there
        self._device, self._index, self._refused = udp.Socket(-1, DEVICE_PORT), 0, 0
        self._pump.add(-1, self._device)  # which meanwhile refuses every packet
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
            self._hold_tcp_to(min(mtu, self._one_symbol))
            if is_up:
                self._add_addresses()
        except OSError as error:
            if error.errno != errno.ENODEV or self._descriptor is None:  # `_on_error` tells of a removal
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

    def tally(self) -> None:
        """Count the packets that the device has refused, as it does while it is down."""
        self._drop(Drop.SEND_ERROR, (self._device.drops - self._refused) % (1 << 32))
        self._refused = self._device.drops

    def stop_reading(self) -> None:
        self._has_stopped = True
        if self._descriptor is not None:
            asyncio.get_running_loop().remove_reader(self._descriptor)
            with suppress(OSError):  # a device that outlasts this process would keep them for its next user
                fcntl.ioctl(self._descriptor, linux.TUNSETOFFLOAD, 0)

    def _hold_tcp_to(self, mtu: int) -> None:
        if mtu != self._tcp_mtu:
            self._tcp_mtu = mtu
            self._pump.engine.set_device(tcp_mtu=mtu)

    def _on_error(self) -> None:
        """A restart makes the device anew, or waits for it."""
        log.error("tun %s has been removed; stopping", self.name)
        self.stop_reading()
        if not self._finished.done():
            self._finished.set_result(1)

    def _take(self, descriptor: int, has_offloads: bool) -> None:
        self.tally()
        self._descriptor, self._device, self._refused = descriptor, udp.Socket(descriptor, DEVICE_PORT), 0
        self._device.has_offloads = self._device.gso = has_offloads
        self._pump.add(descriptor, self._device)
        asyncio.get_running_loop().add_reader(descriptor, self._on_error)

    def _set_up(self) -> None:
        """Raises OSError, and can then be tried again."""
        if self._descriptor is None:
            with suppress(OSError):  # whoever made it beforehand may give it IPv6 addresses, now or later
                mtu = self._netlink.state(socket.if_nametoindex(self.name)).mtu
                self._wanted_mtu = max(self._wanted_mtu, min(mtu, _IPV6_MTU))
            self._take(*_attach(self.name))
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


def _attach(name: str) -> tuple[int, bool]:
    """Open the device, which is made if it is not there, and say whether it has offloads. Raises OSError."""
    with suppress(OSError):  # a sandbox's kernel may have none; any other error comes again below
        return _open(name, _IFF_VNET_HDR), True
    return _open(name, 0), False


def _open(name: str, flags: int) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    try:
        request = struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI | flags)
        fcntl.ioctl(descriptor, linux.TUNSETIFF, request)
        if flags:
            fcntl.ioctl(descriptor, linux.TUNSETVNETHDRSZ, struct.pack("i", _OFFLOAD_HEADER))
            fcntl.ioctl(descriptor, linux.TUNSETOFFLOAD, _OFFLOADS)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _user() -> str:
    with suppress(KeyError):
        return pwd.getpwuid(os.geteuid()).pw_name
    return str(os.geteuid())
