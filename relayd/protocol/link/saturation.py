"""The rate that live traffic may plan on, once its link has been full.

Live traffic wants no queue at all, so this heeds queues too short for the congestion controller to act on.
"""

import math

from relayd.protocol.link.congestion.model import Sample

# Live traffic plans on this share of the bandwidth. While no queue shows, the share grows as CUBIC's window
# does: on a link that is paced, to no more than BBR's gain.
LIVE_SHARE, _PROBE = 0.95, 1.25
_DRAIN = 0.25  # seconds in which a queue is to go
# Seconds in which the share doubles. A first queue may be a spike of delay; each further one halves the pace.
_FIRST_DOUBLING, _SLOWEST_DOUBLING = 3.0, 12.0
_NEW_QUEUE, _QUEUE_MEMORY = 0.25, 30.0  # seconds without a queue, after which one is a further, or a first
_QUEUED, _QUEUED_PACKETS = 0.003, 2  # seconds and packets that count as a queue
_STANDING_PACKETS = 0.5  # the same for one that never empties, beyond the half that is usually leaving


def least_standing_queue(packet_time: float) -> float:
    return _QUEUED + _STANDING_PACKETS * packet_time


class Saturation:
    def __init__(self) -> None:
        self._rate = math.inf  # bytes a second at which live traffic last kept a queue standing
        self._queued_at, self._doubling = -math.inf, _FIRST_DOUBLING

    def on_report(
        self, sample: Sample | None, queue: float, packet_time: float, only_live: bool, now: float
    ) -> None:
        standing = sample is not None and sample.standing_queue > least_standing_queue(packet_time)
        if standing or queue > _QUEUED + _QUEUED_PACKETS * packet_time:
            calm, self._queued_at = now - self._queued_at, now
            if calm > _NEW_QUEUE:
                slower = min(2 * self._doubling, _SLOWEST_DOUBLING)
                self._doubling = _FIRST_DOUBLING if calm > _QUEUE_MEMORY else slower
        if sample and not sample.is_queued:
            self._rate = max(self._rate, sample.span.service_rate)
        elif sample and standing and only_live:
            self._rate = min(self._rate, sample.span.service_rate)

    def room(self, bandwidth: float, backlog: float, is_paced: bool, now: float) -> float:
        """Bytes a second, with so many seconds of `backlog` on the link and in its pacer."""
        share = LIVE_SHARE + (min(now - self._queued_at, 1e3) / self._doubling) ** 3
        if is_paced:  # more would only wait for the pacer
            share = min(share, _PROBE)
        return min(bandwidth, self._rate) * (share - backlog / _DRAIN)
