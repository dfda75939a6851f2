from typing import final

from relayd.native.engine import Engine

def receive(fd: int, most: int, /) -> tuple[list[tuple[bytes, list[bytes]]], int, int]:
    """Read up to `most` (64 at the most) messages without blocking; a GRO train is one message.

    Returns the datagrams grouped by path, the number of messages, and the socket's count of drops if the
    kernel gave one. A path is a peer's sockaddr, then the local address that it contacted.
    """

def send(
    fd: int, datagrams: list[bytes], first: int, path: bytes, gso: bool, singly: bool = False, /
) -> tuple[int, int]:
    """Send `datagrams[first:]` along a path, which is empty on a connected socket.

    Returns the index it reached, and the errno that stopped it or 0. The kernel hides an error that follows a
    success in one system call, and that datagram is then tried again; `singly` makes a call for each.
    """

@final
class Socket:
    """What `pump` knows of a link's socket or the TUN device, and what it has left there for Python."""

    port: int  # as the engine knows it
    gso: bool  # it sends trains
    has_offloads: bool  # each of the device's packets has a virtio_net_hdr
    held: bool  # `pump` may not send on it
    drops: int  # the kernel's running count; or the packets that the device has refused
    sent: int  # datagrams that `pump` has dealt with
    received: int
    failures: list[tuple[int, bytes, list[bytes]]]  # an errno, a path, and the datagrams that were not sent
    def __new__(cls, fd: int, port: int, /) -> Socket: ...

def alarm(epoll: int, /) -> int:
    """Add a timer for `pump` to an epoll, and return its descriptor."""

def pump(
    epoll: int,
    alarm: int,
    timeout: float,
    engine: Engine,
    by_fd: dict[int, Socket],
    by_port: dict[int, Socket],
    /,
) -> tuple[list[tuple[int, int]], bool]:
    """As `epoll.poll`, but it serves those sockets itself, and waits on while Python has nothing to do.

    It also returns whether the engine wants a turn. A socket that has anything left for Python counts as
    readable.
    """
