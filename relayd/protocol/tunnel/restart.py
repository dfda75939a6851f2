"""Which datagrams are new, to an exit that may be taking over from another process.

Repair that was meant for an exit which has since restarted lets the new one decode datagrams that the old one
passed on. A datagram is known to be new only if it, or an earlier one, came here uncoded, or if a note that
came here had not counted it yet. That holds unless a link delays a packet for longer than the takeover lasts.
"""

from relayd.protocol.wire.codec import difference

SERIALS = 1 << 32
LONGEST_LIFE = 65.0  # of a live batch: the most that a packet's time to live can say


class RestartFilter:
    def __init__(self, doubt_until: float) -> None:
        self._doubt_until = doubt_until
        self._first: int | None = None  # the lowest serial number known to be new

    def mark(self, serial: int) -> None:
        """This datagram came uncoded, or a note says that it is the next."""
        if not self._covers(serial):
            self._first = serial

    def admits(self, serial: int, uncoded: bool, now: float) -> bool:
        if now >= self._doubt_until:
            return True
        if uncoded:
            self.mark(serial)
        return self._covers(serial)

    def _covers(self, serial: int) -> bool:
        return self._first is not None and difference(serial, self._first, SERIALS) >= 0
