"""A TUN device: it is made or attached to, set up as far as it is not yet, and read and written.

All is done by ioctl, since the systemd unit forbids netlink. A device that is already as wanted needs no
privilege.
"""

import array
import asyncio
import errno
import fcntl
import ipaddress
import logging
import os
import pwd
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from relayd.daemon.config import Config, ConfigError
from relayd.protocol.settings import PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.packets import payload_size
from relayd.protocol.wire.symbols import MOST_HEAD

log = logging.getLogger(__name__)

Interface: TypeAlias = ipaddress.IPv4Interface | ipaddress.IPv6Interface

_TUNSETIFF, _IFF_UP, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x1, 0x0001, 0x1000
_GET_LIST, _GET_FLAGS, _SET_FLAGS, _SET_ADDRESS = 0x8912, 0x8913, 0x8914, 0x8916  # SIOCGIFCONF and so on
_GET_NETMASK, _SET_NETMASK, _GET_MTU, _SET_MTU = 0x891B, 0x891C, 0x8921, 0x8922
_REQUEST_BYTES, _MOST_ADDRESSES = struct.calcsize("16sLLH3B0L"), 1024  # of a struct ifreq; on the host

_IPV6_MTU = 1280  # the least that IPv6 runs on
_BATCH = 64  # symbols whose coefficients a packet leaves room for: 35 ms at 20 Mbit/s
_PACKETS_PER_TURN, _LONGEST = 64, 65535


def device_mtu(source: SourceSettings, needs_ipv6: bool) -> int:
    """The most that makes a packet one symbol, unless IPv6 needs more."""
    roomy, tight = (
        payload_size(source.mtu, source.batch_size or size, source.field) - MOST_HEAD
        for size in (_BATCH, PAPER_BATCH_SIZE)
    )
    return max(roomy, _IPV6_MTU) if needs_ipv6 or tight >= _IPV6_MTU else roomy


class Tun:
    def __init__(
        self, name: str, receive: Callable[[list[bytes]], None], drop: Callable[[Drop, int], None]
    ) -> None:
        """Raises OSError."""
        self.name, self._receive, self._drop = name, receive, drop
        self._descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        try:
            fcntl.ioctl(
                self._descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI)
            )
        except OSError:
            os.close(self._descriptor)
            raise
        asyncio.get_running_loop().add_reader(self._descriptor, self._read)

    @classmethod
    def of(
        cls, config: Config, receive: Callable[[list[bytes]], None], drop: Callable[[Drop, int], None]
    ) -> "Tun | None":
        name, wanted = config["tun"], config["tun-address"] or ()
        if not name:
            return None
        mtu = device_mtu(config.source, any(each.version == 6 for each in wanted))
        try:
            (tun := cls(name, receive, drop)).set_up(mtu, wanted)
        except OSError as error:
            raise ConfigError(f"tun {name}: {_explain(error, name, mtu, wanted)}") from None
        return tun

    def set_up(self, mtu: int, wanted: tuple[Interface, ...]) -> None:
        """Raises OSError."""
        (now,) = struct.unpack_from("i", _ask(self.name, _GET_MTU))
        try:
            if now != mtu:
                _ask(self.name, _SET_MTU, struct.pack("i", mtu))
        except PermissionError:
            if now > mtu:
                mend = f"`ip link set {self.name} mtu {mtu}` mends that"
                log.warning(
                    "%s has an MTU of %d, so its longest packets are cut in two; %s", self.name, now, mend
                )
        (flags,) = struct.unpack_from("H", _ask(self.name, _GET_FLAGS))
        if not flags & _IFF_UP:
            _ask(self.name, _SET_FLAGS, struct.pack("H", flags | _IFF_UP))
        for address in wanted:
            if address not in (present := self.addresses()):
                self._add(address, sum(each.version == 4 for each in present))

    def addresses(self) -> list[Interface]:
        """Those that are not link-local."""
        found: list[Interface] = []
        with suppress(OSError):
            for label, address in _ipv4_addresses():
                if label.partition(":")[0] == self.name:
                    mask = _ask(label, _GET_NETMASK, _socket_address(address))[4:8]
                    found.append(ipaddress.IPv4Interface((address, int.from_bytes(mask).bit_count())))
            for digits, _, length, *_, name in map(
                str.split, Path("/proc/net/if_inet6").read_text().splitlines()
            ):
                if name == self.name:
                    found.append(ipaddress.IPv6Interface((int(digits, 16), int(length, 16))))
        return [each for each in found if not (each.version == 6 and each.is_link_local)]

    def write(self, packets: list[bytes]) -> None:
        """The list is emptied."""
        for packet in packets:
            try:
                os.write(self._descriptor, packet)
            except OSError:  # the device is down or has gone, or it is no IP packet
                self._drop(Drop.SEND_ERROR, 1)
        packets.clear()

    def stop_reading(self) -> None:
        asyncio.get_running_loop().remove_reader(self._descriptor)

    def _read(self) -> None:
        packets: list[bytes] = []
        try:
            while len(packets) < _PACKETS_PER_TURN:
                packets.append(os.read(self._descriptor, _LONGEST))
        except BlockingIOError:
            pass
        except OSError as error:  # a restart makes it anew, or waits for it
            self.stop_reading()
            raise DeviceGoneError(f"{self.name} has been removed ({error.strerror})") from None
        self._receive(packets)

    def _add(self, address: Interface, others: int) -> None:
        if address.version == 6:
            request = struct.pack(
                "16sIi", address.packed, address.network.prefixlen, socket.if_nametoindex(self.name)
            )
            with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
                fcntl.ioctl(sock, _SET_ADDRESS, request)
        else:  # without netlink, each further one needs a label
            label = f"{self.name}:{others}" if others else self.name
            if len(label) > 15:
                raise OSError(errno.ENAMETOOLONG, "its name is too long for a second IPv4 address")
            _ask(label, _SET_ADDRESS, _socket_address(address.packed))
            _ask(label, _SET_NETMASK, _socket_address(address.netmask.packed))


class DeviceGoneError(Exception):
    """The node cannot go on."""


def _ask(name: str, request: int, value: bytes = b"") -> bytes:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        return fcntl.ioctl(sock, request, struct.pack("16s24s", name.encode(), value))[16:]


def _socket_address(packed: bytes) -> bytes:
    return struct.pack("H2x4s", socket.AF_INET, packed)


def _ipv4_addresses() -> list[tuple[str, bytes]]:
    """All of the host's, each after its label."""
    buffer = array.array("B", bytes(_REQUEST_BYTES * _MOST_ADDRESSES))
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        answer = fcntl.ioctl(sock, _GET_LIST, struct.pack("iP", len(buffer), buffer.buffer_info()[0]))
    listed = buffer.tobytes()[: struct.unpack_from("i", answer)[0]]
    entries = (listed[at : at + _REQUEST_BYTES] for at in range(0, len(listed), _REQUEST_BYTES))
    return [(os.fsdecode(entry[:16].partition(b"\0")[0]), entry[20:24]) for entry in entries]


def _explain(error: OSError, name: str, mtu: int, addresses: tuple[Interface, ...]) -> str:
    if error.errno == errno.EBUSY:
        return "another program has that device"
    if error.errno in (errno.ENOENT, errno.ENODEV):
        return "this host has no /dev/net/tun; `modprobe tun`, or give it to the container"
    if error.errno == errno.EACCES and error.filename:
        return f"this user may not open {error.filename}; `chmod 666 {error.filename}` is safe, and usual"
    if error.errno not in (errno.EPERM, errno.EACCES):
        hint = " (is it a device of another kind?)" if error.errno == errno.EINVAL else ""
        return f"cannot set it up: {error.strerror}{hint}"
    user = str(os.geteuid())
    with suppress(KeyError):
        user = pwd.getpwuid(os.geteuid()).pw_name
    commands = [f"ip tuntap add {name} mode tun user {user}", f"ip link set {name} mtu {mtu} up"]
    commands += [f"ip address add {each} dev {name}" for each in addresses]
    return f"making or changing it needs CAP_NET_ADMIN; or have root do so first: {'; '.join(commands)}"
