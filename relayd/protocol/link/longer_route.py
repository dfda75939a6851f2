"""Tells a route that has grown by a little from a short queue, under live traffic.

The congestion controller tests only a delay above its target. Repair yields to a shorter one too
(saturation.py), and would go on yielding to one that is no queue. A queue moves when repair yields, unless it
is full. Then either as much arrives as before it formed, or more is lost. A delay that shows none of these
signs is the path's own.
"""

from collections import deque

from relayd.protocol.link.congestion.model import FLAT, LEAST_RATE, Model, Sample
from relayd.protocol.link.readings import Reading, Span
from relayd.protocol.link.saturation import least_standing_queue

# Seconds and rounds for which it must stay flat. Yielding 5% of the rate drains 50 ms of queue in that time.
_SECONDS, _ROUNDS = 1.0, 3
_LESS = 0.9  # of what was arriving: a fall that chance seldom makes in that time
_DROPPING = 2.0  # standard deviations above the loss before
_MOST_READINGS = 128  # a busy link has 100 reports a second


class LongerRoute:
    def __init__(self) -> None:
        self._calm: deque[Reading] = deque(maxlen=_MOST_READINGS)  # over the last second that had no delay
        self._flat_from: Sample | None = None

    def is_shown_by(self, sample: Sample, model: Model) -> bool:
        if sample.elastic or not sample.live:
            self._calm.clear()
            self._flat_from = None
            return False
        least = least_standing_queue(sample.packet_bytes / max(model.bandwidth, LEAST_RATE))
        if sample.span.last.queue <= least:
            self._on_calm(sample.span.last)
        flat = self._flat_span(sample, least < sample.standing_queue <= model.target)
        if flat is None or len(self._calm) < 2 or flat.seconds < max(_SECONDS, _ROUNDS * sample.round_time):
            return False
        calm, self._flat_from = Span(self._calm[0], self._calm[-1]), sample
        less_arrives = flat.delivery_rate < _LESS * calm.delivery_rate
        return less_arrives and flat.losses.deviations_above(calm.losses) < _DROPPING

    def _on_calm(self, reading: Reading) -> None:
        calm = self._calm
        calm.append(reading)
        while len(calm) > 2 and reading.sent_at - calm[1].sent_at >= _SECONDS:
            calm.popleft()

    def _flat_span(self, sample: Sample, in_doubt: bool) -> Span | None:
        """The packets for which a delay that is in doubt has kept its length."""
        delay, first = sample.standing_queue, self._flat_from
        if in_doubt and first and abs(delay - first.standing_queue) + sample.noise <= FLAT * delay:
            return Span(first.span.last, sample.span.last)
        self._flat_from = sample if in_doubt else None
        return None
