"""A network device's state and addresses, and the host's routes, by rtnetlink(7).

Reading needs no privilege. The numbers here are the same on every processor.
"""

import ipaddress
import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

Interface: TypeAlias = ipaddress.IPv4Interface | ipaddress.IPv6Interface

_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_NLM_F_REQUEST, _NLM_F_ACK, _NLM_F_DUMP, _NLM_F_CREATE = 0x1, 0x4, 0x300, 0x400
_RTM_GETLINK, _RTM_SETLINK, _RTM_NEWADDR, _RTM_GETADDR, _RTM_GETROUTE = 18, 19, 20, 22, 26
_IFLA_MTU, _IFF_UP = 4, 0x1
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTA_DST, _RTA_OIF, _RTA_MULTIPATH = 1, 4, 9
_RTN_UNICAST, _RTM_F_FIB_MATCH = 1, 0x2000

_NLMSGHDR = struct.Struct("=IHHII")  # length, type, flags, sequence number, port
_IFINFOMSG = struct.Struct("=4xiII")  # index, flags, the flags to change
_IFADDRMSG = struct.Struct("=BB2xI")  # family, prefix length, index
_RTMSG = struct.Struct("=BB5xBI")  # family, prefix length, type, flags
_RTATTR = struct.Struct("=HH")  # length, type
_RTNEXTHOP = struct.Struct("=H2xi")  # length, index
_U32, _ERRNO = struct.Struct("=I"), struct.Struct("=i")
_MOST_BYTES = 32768  # that the kernel puts in one datagram of a dump


class DeviceState(NamedTuple):
    is_up: bool
    mtu: int


class RouteMatch(NamedTuple):
    prefix_length: int
    devices: list[int]  # that it leads out by, as indexes. There are none for the host's own addresses


class Netlink:
    """Every method may raise OSError. The kernel answers within the call that asks, so none of them waits."""

    def __init__(self) -> None:
        self._sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._sock.setblocking(False)
        self._sequence = 0

    def state(self, device: int) -> DeviceState:
        (reply,) = self._ask(_RTM_GETLINK, _NLM_F_ACK, _IFINFOMSG.pack(device, 0, 0))
        (mtu,) = _U32.unpack(_attributes(reply, _IFINFOMSG)[_IFLA_MTU])
        return DeviceState(bool(_IFINFOMSG.unpack_from(reply)[1] & _IFF_UP), mtu)

    def set_mtu(self, device: int, mtu: int) -> None:
        request = _IFINFOMSG.pack(device, 0, 0) + _attribute(_IFLA_MTU, _U32.pack(mtu))
        self._ask(_RTM_SETLINK, _NLM_F_ACK, request)

    def bring_up(self, device: int) -> None:
        self._ask(_RTM_SETLINK, _NLM_F_ACK, _IFINFOMSG.pack(device, _IFF_UP, _IFF_UP))

    def addresses(self, device: int) -> list[Interface]:
        found = []
        for reply in self._ask(_RTM_GETADDR, _NLM_F_DUMP, _IFADDRMSG.pack(socket.AF_UNSPEC, 0, 0)):
            family, prefix_length, index = _IFADDRMSG.unpack_from(reply)
            if index == device and family in (socket.AF_INET, socket.AF_INET6):
                values = _attributes(reply, _IFADDRMSG)  # with both of these, the second is a peer's
                packed = values.get(_IFA_LOCAL) or values[_IFA_ADDRESS]
                found.append(ipaddress.ip_interface((packed, prefix_length)))
        return found

    def add_address(self, device: int, address: Interface) -> None:
        request = _IFADDRMSG.pack(_family(address.packed), address.network.prefixlen, device)
        self._ask(_RTM_NEWADDR, _NLM_F_ACK | _NLM_F_CREATE, request + _attribute(_IFA_LOCAL, address.packed))

    def route_to(self, address: bytes) -> RouteMatch:
        """As `ip route get fibmatch`. It is an error if the address is unreachable."""
        request = _RTMSG.pack(_family(address), 8 * len(address), 0, _RTM_F_FIB_MATCH)
        (reply,) = self._ask(_RTM_GETROUTE, _NLM_F_ACK, request + _attribute(_RTA_DST, address))
        (_, prefix_length, kind, _), values = _RTMSG.unpack_from(reply), _attributes(reply, _RTMSG)
        devices = [index for (_, index), _ in _records(values.get(_RTA_MULTIPATH, b""), _RTNEXTHOP)]
        if _RTA_OIF in values:
            devices += _U32.unpack(values[_RTA_OIF])
        return RouteMatch(prefix_length, devices if kind == _RTN_UNICAST else [])

    def _ask(self, kind: int, flags: int, request: bytes) -> list[bytes]:
        self._sequence = (self._sequence + 1) % (1 << 32)
        header = _NLMSGHDR.pack(
            _NLMSGHDR.size + len(request), kind, _NLM_F_REQUEST | flags, self._sequence, 0
        )
        self._sock.send(header + request)
        replies: list[bytes] = []
        while True:
            for (_, reply_kind, _, sequence, _), body in _records(self._sock.recv(_MOST_BYTES), _NLMSGHDR):
                if sequence != self._sequence:  # left over from a request that failed
                    continue
                if reply_kind not in (_NLMSG_ERROR, _NLMSG_DONE):
                    replies.append(body)
                elif error := -_ERRNO.unpack_from(body)[0]:
                    raise OSError(error, os.strerror(error))
                else:
                    return replies


def _family(address: bytes) -> socket.AddressFamily:
    return socket.AF_INET if len(address) == 4 else socket.AF_INET6


def _attribute(kind: int, value: bytes) -> bytes:
    """The value's length must be a multiple of 4."""
    return _RTATTR.pack(_RTATTR.size + len(value), kind) + value


def _attributes(message: bytes, header: struct.Struct) -> dict[int, bytes]:
    return {kind: value for (_, kind), value in _records(message[header.size :], _RTATTR)}


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Messages, attributes and next hops all start with their length, and are padded to 4 bytes."""
    at = 0
    while at < len(data):
        fields = header.unpack_from(data, at)
        yield fields, data[at + header.size : at + fields[0]]
        at += (fields[0] + 3) & ~3
