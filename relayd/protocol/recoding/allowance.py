"""What a link may spend on live traffic: `--budget-cap` times that traffic, over any second."""

import math
import operator

_SECOND, _STEPS = 1.0, 20  # the window, and the steps in which it slides
# Of the cap. The rest covers the steps, and the headers and control messages that go with full-size packets.
_USABLE = 0.94
_AHEAD = 2  # packets that may be on a link at once: one leaving, and one behind it so that it never idles
TICK = 0.001  # seconds: the timer resolves no less
LEAST_PACKETS = 32  # may go in any second, so that a lone datagram can outlast a burst of losses


class Allowance:
    """Sizes are bytes on the wire. *Traffic* is what the link would send if nothing were lost."""

    def __init__(self) -> None:
        self.symbols = self.traffic = self.sent = 0
        self._steps: list[list[float]] = []  # its start, those three sums, and its longest gap
        self._last_at = self._since = -math.inf
        self.rate = math.inf  # bytes a second that the link has room for
        self.busy_until = -math.inf  # when all that has been sent will have left, at that rate

    def on_traffic(self, symbols: int, size: int, now: float) -> None:
        step, gap, self._last_at = self._step(now), now - self._last_at, max(now, self._last_at)
        if gap > _SECOND:
            self._since = now
        step[1] += symbols
        step[2] += size
        step[4] = max(step[4], gap)
        self.symbols += symbols
        self.traffic += size

    def on_arrivals(self, times: list[float]) -> None:
        """Symbols came at these times, and are about to be counted together."""
        step = self._step(times[0])
        step[4] = max(step[4], *map(operator.sub, times, [self._last_at, *times]))
        self._last_at = max(times[-1], self._last_at)

    def on_sent(self, size: int, now: float) -> None:
        self._step(now)[3] += size
        self.sent += size
        self.busy_until = min(max(self.busy_until, now) + size / self.rate, now + _SECOND)

    def ratio(self, cap: float) -> float:
        """The packets that may be sent for each symbol."""
        return max(_USABLE * cap, LEAST_PACKETS / max(self.symbols, 1))

    def packets(self, cap: float, packet_bytes: int, now: float) -> int:
        """How many more may be sent now."""
        self._step(now)
        allowed = max(_USABLE * cap * self.traffic, LEAST_PACKETS * packet_bytes)
        return max(int((allowed - self.sent) / packet_bytes), 0)

    def unqueued(self, packet_bytes: int, now: float) -> float:
        """How many may be sent now, so that none waits behind more than one other or for over a tick."""
        if self.rate == math.inf:
            return math.inf
        return max(
            math.floor((now + TICK - max(self.busy_until, now)) * self.rate / packet_bytes) + _AHEAD, 0
        )

    def seconds(self, now: float) -> float:
        """The time that the sums are over."""
        return min(max(now - self._since, _SECOND / 4), _SECOND)

    def gap(self, now: float) -> float:
        """Mean seconds between symbols."""
        return self.seconds(now) / max(self.symbols, 1)

    @property
    def longest_gap(self) -> float:
        return max((step[4] for step in self._steps), default=math.inf)

    def _step(self, now: float) -> list[float]:
        steps = self._steps
        if not steps or now >= steps[-1][0] + _SECOND / _STEPS:
            steps.append([now, 0, 0, 0, 0.0])
            while steps[0][0] <= now - _SECOND:
                _, symbols, traffic, sent, _ = steps.pop(0)
                self.symbols -= int(symbols)
                self.traffic -= int(traffic)
                self.sent -= int(sent)
        return steps[-1]
