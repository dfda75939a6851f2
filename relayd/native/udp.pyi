def receive(fd: int, most: int, /) -> tuple[list[tuple[bytes, list[bytes]]], int, int]:
    """Read up to `most` (64 at the most) messages without blocking; a GRO train is one message.

    Returns the datagrams grouped by path, the number of messages, and the socket's count of overflows
    if the kernel gave one. A path is a peer's sockaddr, then the local address that it contacted.
    """

def send(fd: int, datagrams: list[bytes], first: int, path: bytes, gso: bool, /) -> tuple[int, int]:
    """Send `datagrams[first:]` along a path, which is empty on a connected socket.

    Returns the index it reached, and the errno that stopped it or 0.
    """
