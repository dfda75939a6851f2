"""Extra time for live repair, on a link that live traffic is crowding.

Repair that must beat a deadline is sent blind, at several times the cost of asking what is missing. On a link
with no room for it, that makes a queue, the queue leaves no time to ask, and the link stays full of spare
packets while it drops the others. So such a link repairs frugally, and late if it has to.
"""

import math

_PER_QUEUE = 8  # rounds, which keeps each frugal. A queue under 5 ms adds nothing to the usual deadline
_LONGEST = 0.3
_LEAST_ROUNDS = 3  # with fewer, late repair would cost nearly as much as blind repair
# A cut in the rate may be the only sign of a queue too short to measure. It is acted on where rounds are so
# quick that more time for them delays little.
_QUICK_ROUND = 0.03
_RISE_STEP, _RISE, _FALL = 0.025, 0.1, 10.0  # it takes several reports to rise, so one stall does little
_OWN_SHARE, _SHARE_MEMORY = 0.75, 0.5  # below this share of the bytes the queue is a file's, which gives way


class Grace:
    def __init__(self) -> None:
        self.seconds = 0.0  # the least time that a live batch gets on the link
        self._level = 0.0
        self._sent = [0.0, 0.0]  # recent bytes of files, and of live traffic
        self._totals = 0, 0
        self._updated_at = -math.inf

    def count(self, files: int, live: int) -> None:
        """Take the running totals of the bytes sent."""
        self._sent = [self._sent[0] + files - self._totals[0], self._sent[1] + live - self._totals[1]]
        self._totals = files, live

    def update(self, queue: float, was_cut: bool, held_back: bool, round_time: float, now: float) -> None:
        """`round_time` is that of a top-up with no queue."""
        elapsed, self._updated_at = now - self._updated_at, now
        files, live = self._sent
        fade = math.exp(-elapsed / _SHARE_MEMORY)
        self._sent = [files * fade, live * fade]
        full = held_back or (was_cut and round_time < _QUICK_ROUND)
        wanted = _LONGEST if full else min(_PER_QUEUE * queue, _LONGEST)
        if live <= _OWN_SHARE * (files + live):
            self._level = 0.0
        elif wanted > self._level:
            self._level += (wanted - self._level) * min(elapsed, _RISE_STEP) / _RISE
        else:
            self._level = max(wanted, self._level * math.exp(-elapsed / _FALL))
        self.seconds = self._level if self._level > _LEAST_ROUNDS * round_time else 0.0
