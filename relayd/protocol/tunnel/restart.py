"""Keeps an exit that takes over from another process from delivering a datagram a second time.

Repair that was meant for the old exit lets the new one decode datagrams that the old one has delivered. So a
datagram counts as new only if it, or an earlier one, came here uncoded, or if a note that came here had not
yet counted it as sent. That holds unless a link delays a packet for longer than the takeover lasts.

With several paths, a datagram may cross twice, and one path may be far slower than a takeover. Then only a
note counts, and only one that was sent after this exit began or before the entry's first datagram.
"""

from relayd.protocol.wire.codec import difference

SERIALS = 1 << 32  # where a datagram's serial number wraps
_LONGEST_LIFE = 65.0  # seconds that a live batch can be repaired: the most that a time to live can say


class RestartFilter:
    def __init__(self, since: float, has_paths: bool) -> None:
        """Until `since`, another process may have been the exit."""
        self._since, self._has_paths = since, has_paths
        self._first_new: int | None = None  # the lowest serial number known to be new

    def on_note(self, datagrams: int, round_trip: float, now: float) -> None:
        """It counts so many datagrams as sent. Its path's round trip is 0 until that has been measured."""
        if not (self._has_paths and datagrams) or 0 < round_trip <= now - self._since:
            self._mark_new(datagrams)

    def admits(self, serial: int, uncoded: bool, now: float) -> bool:
        if now >= self._since + _LONGEST_LIFE:
            return True
        if uncoded and not self._has_paths:
            self._mark_new(serial)
        return self._is_new(serial)

    def _mark_new(self, serial: int) -> None:
        if not self._is_new(serial):
            self._first_new = serial

    def _is_new(self, serial: int) -> bool:
        return self._first_new is not None and difference(serial, self._first_new, SERIALS) >= 0
