"""The receive window, which Linux sizes from what the application reads in a round trip. It counts segments.

It seldom limits a flow that loses nothing. But it stops a sender that waits for a timeout to fill a gap.
"""

import math

FIRST_RECEIVE_WINDOW = 44  # the 64 kB that a SYN can offer
_FIRST_BUFFER, _LARGEST_BUFFER = 55, 14_000  # tcp_rmem's 128 kB and 32 MB, less each packet's overhead
_FIRST_READ = 10  # a round trip's reading that the first buffer is meant for


class ReceiveWindow:
    def __init__(self) -> None:
        self._end = self._threshold = FIRST_RECEIVE_WINDOW  # the second is Linux's rcv_ssthresh
        self._buffer, self._most_read = _FIRST_BUFFER, _FIRST_READ
        self._rtt, self._echo = math.inf, 0.0
        self._round_began, self._read_before = 0.0, 0

    def measure_rtt(self, echo: float, now: float) -> None:
        """From the first segment to echo each timestamp. The estimate falls at once, and rises slowly."""
        if echo > self._echo:
            if self._rtt == math.inf:
                self._round_began = now
            self._echo, sample = echo, now - echo
            self._rtt = sample if sample < self._rtt else self._rtt + (sample - self._rtt) / 8

    def on_read(self, total: int, span: int, now: float) -> None:
        """The application has read `total`, and what came out of order reaches `span` beyond that.

        As in tcp_rcvbuf_grow, the buffer holds two round trips' reading, and more while that is rising.
        """
        growth, read = 0, total - self._read_before
        if read and now - self._round_began >= self._rtt:
            if read > self._most_read:
                growth, self._most_read = 4 * read * (read - self._most_read) // self._most_read, read
            self._round_began, self._read_before = now, total
        self._buffer = min(max(self._buffer, 2 * self._most_read + growth + span), _LARGEST_BUFFER)

    def open(self, held: int) -> bool:
        """Widen it for a new segment, as slow start widens the sender's. Returns whether there was room."""
        room = min(self._buffer - held - self._threshold, 2)
        self._threshold += max(room, 0)
        return room > 0

    def offer(self, first: int, held: int) -> int:
        """From the first missing segment, with so many `held` out of order. An offer is never taken back."""
        self._end = max(self._end, first + min(self._buffer - held, self._threshold))
        return self._end - first
