"""Making UDP sockets on Linux: bound, connected, marked, or for a group."""

import errno
import ipaddress
import logging
import socket
import struct
from typing import Any, NamedTuple, TypeAlias

from relayd.daemon.values import Address

log = logging.getLogger(__name__)

Target: TypeAlias = tuple[socket.AddressFamily, Any]  # a family and a socket address

_IP_PKTINFO, _IP_FREEBIND = 8, 15


class Marks(NamedTuple):
    """What a socket's packets are marked with. None leaves a socket as it is."""

    fwmark: int | None = None
    dscp: int | None = None
    via: str = ""  # the interface or the local address that a connected socket leaves by

    def apply(self, sock: socket.socket) -> None:
        if self.fwmark is not None:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", self.fwmark))
        if self.dscp is not None:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, self.dscp << 2)  # IPv6 sockets carry IPv4 too
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, self.dscp << 2)

    def undoing(self, old: "Marks") -> "Marks":
        """These marks, with 0 for each that only the old ones had."""
        return self._replace(
            fwmark=0 if self.fwmark is None and old.fwmark else self.fwmark,
            dscp=0 if self.dscp is None and old.dscp else self.dscp,
        )


UNMARKED = Marks()


def literal(address: Address) -> Target | None:
    """The address as a socket takes it, unless its host is a name."""
    if address.ip is None:
        return None
    family, *_, target = socket.getaddrinfo(str(address.ip), address.port, flags=socket.AI_NUMERICHOST)[0]
    return family, target


def is_group(target: Target) -> bool:
    return ipaddress.ip_address(target[1][0]).is_multicast


def bind(target: Target, kind: int = socket.SOCK_DGRAM, shared: bool = False) -> socket.socket:
    sock = socket.socket(target[0], kind)
    try:
        if target[0] == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if shared:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if kind == socket.SOCK_STREAM or is_group(target):  # other programs may listen to the same group
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if kind == socket.SOCK_DGRAM:
            learn_local_address(sock, target[1][0])  # before the first datagram can arrive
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


def connect(target: Target, marks: Marks = UNMARKED, broadcast: bool = False) -> socket.socket:
    sock = socket.socket(target[0], socket.SOCK_DGRAM)
    try:
        marks.apply(sock)  # first, since they may choose the route
        if local := Address(marks.via, 0).ip:
            sock.bind((str(local), 0))
        elif marks.via:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, marks.via.encode())
        if broadcast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.connect(target[1])
    except OSError:
        sock.close()
        raise
    return sock


def is_for_many(target: Target) -> bool:
    """Whether it is a group or a broadcast address. The kernel refuses to connect to a subnet's."""
    try:
        connect(target).close()
    except OSError as error:
        if error.errno == errno.EACCES and target[0] == socket.AF_INET:
            return True
    return is_group(target) or target[1][0] == "255.255.255.255"


def for_many(family: socket.AddressFamily, marks: Marks) -> socket.socket:
    """A socket for a group or a broadcast. It is not connected, since members answer as themselves."""
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        marks.apply(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.bind(("", 0))
    except OSError:
        sock.close()
        raise
    return sock


def learn_local_address(sock: socket.socket, host: str) -> None:
    """On a wildcard, a reply must come from the address that was contacted."""
    if host in ("0.0.0.0", "::"):
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
    if host == "::":
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


def source_of(sock: socket.socket) -> Target:
    """The local address, with no port."""
    host, _, *rest = sock.getsockname()
    return sock.family, (host, 0, *rest)


def path_to(target: Target) -> bytes:
    """A target as `relayd.native.udp` takes it: a sockaddr, its length, and no local address."""
    family, (host, port, *rest) = target
    packed = ipaddress.ip_address(host).packed
    name = struct.pack("H", family) + port.to_bytes(2)
    name += packed + bytes(8) if family == socket.AF_INET else bytes(4) + packed + struct.pack("I", rest[1])
    return struct.pack("28sI20x", name, len(name))


def target_of(family: socket.AddressFamily, path: bytes) -> Target:
    port = int.from_bytes(path[2:4])
    if family == socket.AF_INET:
        return family, (socket.inet_ntop(family, path[4:8]), port)
    return family, (socket.inet_ntop(family, path[8:24]), port, 0, struct.unpack_from("I", path, 24)[0])


def address_of(path: bytes) -> str:
    """For people to read. An IPv4 peer of an IPv6 socket is shown as it knows itself."""
    if not path:
        return ""
    host, port, *_ = target_of(socket.AddressFamily(struct.unpack_from("H", path)[0]), path)[1]
    return str(Address(host.removeprefix("::ffff:") if "." in host else host, port))
