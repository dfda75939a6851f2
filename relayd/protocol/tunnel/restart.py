"""Keeps an exit that takes over from another process from delivering a datagram a second time.

Repair that was meant for the old exit lets the new one decode datagrams that the old one has delivered. So a
datagram counts as new only if it, or an earlier one, came here uncoded, or if a note that came here had not
yet counted it as sent. That holds unless a link delays a packet for longer than the takeover lasts.
"""

from relayd.protocol.wire.codec import difference

SERIALS = 1 << 32  # where a datagram's serial number wraps
LONGEST_LIFE = 65.0  # seconds that a live batch can be repaired: the most that a time to live can say


class RestartFilter:
    def __init__(self, until: float) -> None:
        self._until = until
        self._first_new: int | None = None  # the lowest serial number known to be new

    def mark_new(self, serial: int) -> None:
        if not self._is_new(serial):
            self._first_new = serial

    def admits(self, serial: int, uncoded: bool, now: float) -> bool:
        if now >= self._until:
            return True
        if uncoded:
            self.mark_new(serial)
        return self._is_new(serial)

    def _is_new(self, serial: int) -> bool:
        return self._first_new is not None and difference(serial, self._first_new, SERIALS) >= 0
