"""What the kernel's routes and addresses say just now.

Each question is put to a socket that sends nothing. That takes every rule, table and mark into account.
"""

import errno
import fcntl
import ipaddress
import socket
import struct
from contextlib import suppress
from pathlib import Path

from relayd.daemon import sockets
from relayd.daemon.sockets import Marks, Target
from relayd.native import linux

_IP_MTU, _IPV6_MTU = 14, 24
_IFF_POINTOPOINT = 0x10
_MULTIPATH_TRIES = 32  # a route with several next hops may give each socket another source


def source_for(target: Target, marks: Marks) -> Target:
    """The local address that a new socket would send from. Raises OSError if there is no route."""
    with sockets.connect(target, marks, broadcast=True) as probe:
        return sockets.source_of(probe)


def still_serves(source: Target, target: Target, marks: Marks) -> bool:
    """Whether a socket that was connected from `source` may stay so. Raises OSError if there is no route."""
    for _ in range(_MULTIPATH_TRIES):
        chosen = source_for(target, marks)
        if chosen == source:
            return True
    # IPv6 hosts take a new temporary address daily, and keep the old one for the sockets that use it.
    prefixes = [ipaddress.ip_address(each[1][0]).packed[:8] for each in (chosen, source)]
    same_network = prefixes[0] == prefixes[1] and chosen[1][2:] == source[1][2:]
    return same_network and not source[1][0].startswith("::ffff:") and is_local(source)


def is_local(target: Target) -> bool:
    with socket.socket(target[0], socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((target[1][0], 0, *target[1][2:]))
        except OSError as error:
            return error.errno not in (errno.EADDRNOTAVAIL, errno.ENODEV)
        return True


def interface_for(target: Target, marks: Marks) -> str:
    """The interface that has the address which a target is reached from. Raises OSError if there is none."""
    host, _, *rest = source_for(target, marks)[1]
    if target[0] == socket.AF_INET6 and (scope := target[1][3] or rest[1]):
        return socket.if_indextoname(scope)
    wanted = ipaddress.ip_address(host).packed
    if target[0] == socket.AF_INET6:
        for address, *_, name in map(str.split, Path("/proc/net/if_inet6").read_text().splitlines()):
            if address == wanted.hex():
                return name
    else:
        for line in Path("/proc/net/dev").read_text(errors="replace").splitlines()[2:]:
            with suppress(OSError):  # it has no address
                if _ask(name := line.partition(":")[0].strip(), linux.SIOCGIFADDR)[4:8] == wanted:
                    return name
    raise OSError(errno.ENODEV, "No such device")


def is_tunnel(interface: str) -> bool:
    return bool(struct.unpack_from("H", _ask(interface, linux.SIOCGIFFLAGS))[0] & _IFF_POINTOPOINT)


def _ask(interface: str, request: int) -> bytes:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        return fcntl.ioctl(sock, request, struct.pack("16s24x", interface.encode()))[16:]


def largest_payload(target: Target, marks: Marks) -> int:
    """The most UDP payload that needs no fragments, as far as the kernel knows. Raises OSError."""
    with sockets.connect(target, marks) as probe:
        if target[0] == socket.AF_INET:
            return probe.getsockopt(socket.IPPROTO_IP, _IP_MTU) - 28
        headers = 28 if target[1][0].startswith("::ffff:") else 48
        return probe.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU) - headers
