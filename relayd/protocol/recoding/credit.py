"""Back-pressure: how many more batches of an elastic flow a relay has room for.

This is hop-by-hop flow control by credit (Kung and Morris, 1995). A relay holds enough to keep its onward
link busy while its credit goes upstream and batches come down, and through a fade of the link before it. As
with TCP's receive buffer tuning, the window follows what has lately left, so a relay far before the slowest
link holds little.
"""

import math
from collections.abc import Callable

from relayd.native.packets import Arrival, lengths
from relayd.protocol.context import MEMORY_FOR_FILES, Context, Timed
from relayd.protocol.link.control import LinkControl
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.packets import NUMBERS

_ROUNDS = 2  # of the link before: one for the credit to act, and one for its report to be lost
_FADE, _MOST_FOR_FADES = 1.0, 4 << 20  # seconds to hold beyond those, and the bytes that they may take
_FIRST_WINDOW = 200_000  # bytes, before any have left: what a new link sends in a satellite's round trip
_GROWTH = 2  # the window is at most that plus so many times what left in its time, so it triples each round
_SPARE_BATCHES = 3  # on top of that: one that is leaving, one arriving, and one for a run of lost reports
# Upstream may be waiting for new credit, so it is sent up to so many times, so many in a batch's time.
_REMINDERS, _REMINDERS_PER_BATCH = 24, 6


class Credit(Timed):
    def __init__(self, context: Context, onward: LinkControl, first: Arrival, now: float) -> None:
        super().__init__()
        self.flow = first.flow
        self.on_grown: Callable[[float], None] = lambda now: None  # upstream may be waiting to hear of it
        self._context, self._onward = context, onward
        self._top = self._granted = first.number  # one past the newest batch; the limit last reported
        self._batch_bytes, self._round_time = 1, first.ttl
        self._passed, self._passed_at = float(first.number), now  # batches that have left
        self._reminders = 0
        self._recent = 0.0  # bytes of them, fading over the window's time

    def on_arrival(self, arrival: Arrival, now: float) -> None:
        if (new := difference(arrival.number + 1, self._top, NUMBERS)) > 0:
            self._top += new
            self._reminders = _REMINDERS if self._top >= self._granted else 0
        self._round_time = arrival.ttl
        if arrival.data_packets:
            self._batch_bytes = arrival.size * lengths(arrival.packets)[2]
        self._watch(now)

    def room(self, now: float) -> float:
        """In batches, beyond those that have begun to arrive."""
        backlog, rate = self._onward.backlog(self.flow), self._onward.rate
        seconds = _ROUNDS * self._round_time + min(_FADE, _MOST_FOR_FADES / rate)
        passed = max(self._top - backlog / self._batch_bytes, self._passed)
        self._recent *= math.exp((self._passed_at - now) / seconds)
        self._recent += (passed - self._passed) * self._batch_bytes
        self._passed, self._passed_at = passed, now
        window = min(rate * seconds, _FIRST_WINDOW + _GROWTH * self._recent)
        free = min(window - backlog, MEMORY_FOR_FILES - self._context.memory.used)
        if backlog and self._context.memory.used > MEMORY_FOR_FILES:
            return 0
        return max(free / self._batch_bytes, -backlog / self._batch_bytes) + _SPARE_BATCHES

    def grant(self, now: float) -> int:
        """The first batch number that there is no room for."""
        self._granted = self._top + max(int(self.room(now)), 0)
        if self._granted == self._top:
            self._reminders = _REMINDERS
            self._watch(now)
        return self._granted % NUMBERS

    def on_timer(self, now: float) -> None:
        if self._reminders and self.room(now) >= 1:
            self._reminders -= 1
            self.on_grown(now)
        self._watch(now)

    def stop(self) -> None:
        self._reminders = 0

    def _watch(self, now: float) -> None:
        if self._reminders and self.wake == math.inf:
            batch_time = self._batch_bytes / self._onward.rate
            self._context.wake_by(now + max(batch_time / _REMINDERS_PER_BATCH, self._round_time / 2), self)
