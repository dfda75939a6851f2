from collections.abc import Hashable
from typing import TypeAlias, final

from relayd.native.packets import Lanes

_Received: TypeAlias = tuple[list[tuple[bytes, list[bytes], float]], int, int, float]

SO_TIMESTAMP: int  # its number depends on the size of time_t

def receive(fd: int, most: int, /) -> _Received:
    """Read up to `most` (64 at the most) messages without blocking; a GRO train is one message.

    Returns the datagrams grouped by path, the number of messages, the socket's count of drops if the kernel
    gave one, and with SO_TIMESTAMP, the seconds that the first has waited by the wall clock. Each group ends
    with the same for its last. A path is a peer's sockaddr, then the local address that it contacted.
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
    """What `pump` knows of a socket, and what it has left there for Python."""

    name: Hashable  # as an inlet and an outlet of lanes
    gso: bool
    held: bool  # lanes may not send on it
    received: list[_Received]  # read, and taken by no lane
    failures: list[tuple[int, bytes, list[bytes]]]  # an errno, a path, and the datagrams that were not sent
    def __new__(cls, fd: int, name: Hashable, path: bytes, /) -> Socket:
        """`path` is for the lanes that name none."""

def alarm(epoll: int, /) -> int:
    """Add a timer for `pump` to an epoll, and return its descriptor."""

def pump(
    epoll: int,
    alarm: int,
    timeout: float,
    lanes: Lanes,
    by_fd: dict[int, Socket],
    by_name: dict[Hashable, Socket],
    stall: float,
    /,
) -> list[tuple[int, int]]:
    """As `epoll.poll`, but it offers what the sockets receive to the lanes, and waits on while they take it.

    It does not offer datagrams that have waited for `stall` seconds. A socket that has anything left for
    Python counts as readable.
    """
