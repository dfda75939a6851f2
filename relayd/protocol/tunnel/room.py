"""The rate that a whole path has room for, found from the queue that its notes report.

Each link has a congestion controller of its own, but live traffic does not wait for a full link: it queues
there, and then expires. An end that can send elsewhere, or can make a TCP flow wait, holds itself to this
rate instead. It follows CUBIC's curve (RFC 9438), with a queue in place of a loss.
"""

import math

_TARGET, _TARGET_PACKETS = 0.015, 3  # of queue: seconds, under what a link allows live traffic; and packets
_LEAST_CUT, _MOST_CUT = 0.05, 0.4  # of the rate. Between those it is what drains the queue in a horizon
_LEAST_HORIZON, _HORIZON_TRIPS = 0.1, 1.5  # seconds or round trips in which a change of rate shows in notes
_REGROWTH, _LEAST_REGROWTH = 3, 1.0  # horizons or seconds in which the rate returns to where it was cut
_FOREIGN_CUTS, _UNMOVED = 4, 0.8  # a queue that keeps that share through so many cuts is not of our making
_DRAINING = 0.9  # a queue under that share of its height is going, and needs no further cut
_MOST_GROWTH = 0.4  # of the rate, in a second. An overshoot makes a queue that no flow can pass
# TCP sends in bursts behind each repair. So the rate that it uses is the highest of so many horizons, and the
# rate allowed leads that by no more than this factor, or the bursts would go through unpaced.
_MEMORY, _LEAD = 20, 1.1
_STALE = 10.0  # seconds for which a rate is kept unused; a passing queue may have set it under thin traffic
_LEAST_RATE = 500.0  # bytes a second: half of the slowest link
_BURST = 0.004  # seconds of sending saved up, so that each wake-up sends a few packets
_OVERHEAD = 96  # bytes on the wire beside a datagram


class Room:
    def __init__(self) -> None:
        self.rate = math.inf  # bytes a second
        self.ready_at = -math.inf  # when the next datagram may go
        self.is_calm = True  # the path has no queue to speak of
        self._peak, self._cut, self._grown_for = math.inf, 0.0, 0.0
        self._calm_at = self._noted_at = self._limited_at = self._pressed_at = self._metered_at = -math.inf
        self._horizon, self._metered, self._largest = _LEAST_HORIZON, 0.0, 0
        # Seconds of queue: in the last note; the most since the last cut; and what is another's.
        self._queue = self._highest = self._base = 0.0
        self._busiest = 0.0  # the most bytes a second that were sent lately
        self._cuts: list[tuple[float, float]] = []  # in a row: the queue, and the rate before

    def on_sent(self, size: int, now: float) -> None:
        size += _OVERHEAD
        self._metered, self._metered_at = self._sending(now) + size / self._horizon, now
        self._largest = max(size, self._largest)
        self.ready_at = max(self.ready_at, now - _BURST) + size / self.rate
        if self.ready_at > now:
            self._limited_at = now

    def is_spare(self, now: float) -> bool:
        return self.is_calm and self.ready_at <= now

    def press(self, seconds: float, now: float) -> None:
        """Let the next datagram go so much sooner, since it has nowhere to wait."""
        self.ready_at, self._pressed_at = self.ready_at - seconds, now

    def on_queue(self, latest: float, round_trip: float, now: float) -> None:
        queue, self._queue = min(latest, self._queue), latest  # one that has lasted for two notes
        elapsed, self._noted_at = now - self._noted_at, now
        self._horizon = max(_LEAST_HORIZON, _HORIZON_TRIPS * (round_trip - queue))
        self._base, sending = min(self._base, queue), max(self._sending(now), _LEAST_RATE)
        self._busiest = max(sending, self._busiest * math.exp(-elapsed / (_MEMORY * self._horizon)))
        excess = queue - self._base - _TARGET - _TARGET_PACKETS * self._largest / sending
        self.is_calm = excess <= 0
        if self.is_calm:
            self._cuts.clear()
            if sending > self.rate and now - self._pressed_at <= elapsed:  # it was given more, and took it
                self.rate, self._peak, self._grown_for = sending, sending, 1.0
            elif now - self._limited_at <= elapsed < math.inf:
                self._grow(min(elapsed, self._horizon))
            elif now - max(self._limited_at, self._calm_at) > _STALE:
                self.rate = math.inf
        elif now >= self._calm_at and not (self._cuts and latest < _DRAINING * self._highest):
            is_pressed = now - self._pressed_at < self._horizon
            self._cut_back(queue, excess, sending if is_pressed else min(self._busiest, self.rate))
            self._calm_at, self._highest = now + self._horizon + queue, queue
        elif now >= self._calm_at:  # it must go on falling
            self._calm_at, self._highest = now + self._horizon, queue
        self._highest = max(self._highest, queue)

    def _sending(self, now: float) -> float:
        """Bytes a second, over about a horizon."""
        return self._metered * math.exp((self._metered_at - now) / self._horizon)

    def _cut_back(self, queue: float, excess: float, sending: float) -> None:
        self._cuts.append((queue, sending))
        first_queue, first_rate = self._cuts[0]
        is_unmoved = queue > _UNMOVED * first_queue > _UNMOVED * queue / 2
        if len(self._cuts) > _FOREIGN_CUTS and is_unmoved and sending < first_rate / 2:
            self._base, sending = queue, first_rate
            self._cuts.clear()
        self._peak, self._grown_for = sending, 0.0
        self._cut = min(_LEAST_CUT + excess / (2 * self._horizon), _MOST_CUT)
        self.rate = max(sending * (1 - self._cut), _LEAST_RATE)

    def _grow(self, seconds: float) -> None:
        self._grown_for += seconds / max(_REGROWTH * self._horizon, _LEAST_REGROWTH)
        on_curve = self._peak * (1 + self._cut * (self._grown_for - 1) ** 3)
        most = max(
            self._peak, self.rate, min(self.rate * (1 + _MOST_GROWTH * seconds), _LEAD * self._busiest)
        )
        self.rate = max(min(on_curve, most), _LEAST_RATE)
