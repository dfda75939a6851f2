"""Which datagrams of a tunnel with several paths have come, since one may be sent on more than one."""

from collections import deque

from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.tunnel.restart import SERIALS
from relayd.protocol.wire.codec import difference

_LIFETIMES, _LEAST_MEMORY = 4, 2.0  # a gap is remembered for so many lifetimes or seconds, then shut
_STEP = 0.01  # seconds between records of the highest number
_MOST_GAPS = 1024


class Seen:
    def __init__(self) -> None:
        self._ranges = Ranges()
        self._tops: deque[tuple[float, int]] = deque()  # one past the highest number, over time
        self._first = 0  # numbers are kept as distances from this one, which leaves room for stragglers

    def add(self, serial: int, lifetime: float, now: float) -> bool:
        """Returns whether it is new."""
        ranges, tops = self._ranges, self._tops
        if not ranges.end:
            self._first = serial - SERIALS // 4
            tops.append((now, SERIALS // 4))
        top = ranges.end or SERIALS // 4
        number = top + difference(serial - self._first, top, SERIALS)
        if number < 0 or number in ranges:
            return False
        ranges.add(number, number + 1)
        if now - tops[-1][0] > _STEP:
            tops.append((now, top))
            while len(tops) > 1 and now - tops[0][0] > max(_LIFETIMES * lifetime, _LEAST_MEMORY):
                ranges.add(0, tops.popleft()[1])
        if len(ranges) > _MOST_GAPS:
            ranges.add(0, next(start for start, _ in ranges if start))
        return True

    def first_missing(self, lifetime: float, now: float) -> int:
        """Leaving out those that were overtaken over a lifetime ago."""
        given_up = max((top for at, top in self._tops if at < now - lifetime), default=SERIALS // 4)
        number = next((end for start, end in self._ranges if start <= given_up < end), given_up)
        return (number + self._first) % SERIALS
