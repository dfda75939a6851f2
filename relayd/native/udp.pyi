SO_TIMESTAMP: int  # its number depends on the size of time_t

def receive(fd: int, most: int, /) -> tuple[list[tuple[bytes, list[bytes]]], int, int, float]:
    """Read up to `most` (64 at the most) messages without blocking; a GRO train is one message.

    Returns the datagrams grouped by path, the number of messages, the socket's count of drops if the kernel
    gave one, and with SO_TIMESTAMP, the seconds that the first has waited by the wall clock. A path is a
    peer's sockaddr, then the local address that it contacted.
    """

def send(
    fd: int, datagrams: list[bytes], first: int, path: bytes, gso: bool, singly: bool = False, /
) -> tuple[int, int]:
    """Send `datagrams[first:]` along a path, which is empty on a connected socket.

    Returns the index it reached, and the errno that stopped it or 0. The kernel hides an error that follows a
    success in one system call, and that datagram is then tried again; `singly` makes a call for each.
    """
