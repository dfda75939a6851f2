"""The serial numbers of one direction of a tunnel, which all its paths share."""

from typing import NamedTuple

from relayd.protocol.wire.symbols import MOST_FOLLOWS

_CLIENTS = 4096  # whose last datagram is remembered, and so waited for


class Numbered(NamedTuple):
    client: int
    serial: int  # not wrapped
    follows: int  # how many serial numbers back the datagram is that it waits for; 0 for none
    data: bytes


class Numbering:
    def __init__(self, unordered: bool) -> None:
        self.next = 0
        self.unordered = (
            unordered  # nothing waits then, so each follows the last, which takes no bytes to say
        )
        self._last: dict[int, int] = {}  # by client

    def take(self, client: int, datagrams: list[bytes]) -> list[Numbered]:
        first = self.next
        distance = first - self._last.get(client, -MOST_FOLLOWS - 1)
        follows = 1 if self.unordered else distance if distance <= MOST_FOLLOWS else 0
        self.skip(client, len(datagrams))
        return [
            Numbered(client, first + index, 1 if index else follows, data)
            for index, data in enumerate(datagrams)
        ]

    def skip(self, client: int, count: int) -> None:
        """The client has had the next so many numbers."""
        self.next += count
        self._last.pop(client, None)
        self._last[client] = self.next - 1
        if len(self._last) > _CLIENTS:
            del self._last[next(iter(self._last))]
