"""What the congestion controller believes of its link: the bandwidth, and how long a queue to keep on it."""

import math
from typing import NamedTuple

from relayd.protocol.link.congestion.overflow import OverflowDetector
from relayd.protocol.link.congestion.rivals import Rivals
from relayd.protocol.link.readings import Span

INITIAL_RATE = 125_000.0  # bytes a second: QUIC's first window of 10 packets, over a round trip of 100 ms
LEAST_RATE = 100.0  # bytes a second: a 9.6 kbit/s channel that a dozen links share
TIMER_NOISE = 0.001  # seconds: timers resolve no less, so a pacer makes queues this long by itself
LEAST_SPACING = 0.004  # seconds; packets that arrive closer together tell more of the hosts than of the link
SPAN_NOISES = 24  # packets are timed over so many times the delay's noise, for a rate right to about 10%
FLAT = 0.1  # of itself: a delay that varies less while we hold back is a longer route, and no queue
LONG_QUEUE = 1.5  # targets. The target is short enough for this to fit the bottleneck's depth

# The target queue is the geometric mean of a packet's time and this many seconds, or this share of the round
# trip if that is longer, on top of a quarter of a packet and the timers' noise. On a short link it is 3 ms at
# 100 Mbit/s, 6 ms at 10 and a third of a packet at 9.6 kbit/s: small, and larger for the slower of two flows.
_TARGET_SCALE, _TARGET_TRIPS = 0.015, 0.125
# Traffic that cannot wait comes in bursts, so it may keep this many seconds and packets more in the queue.
_BURST_QUEUE, _BURST_PACKETS = 0.02, 5
# In a short queue, the target is this share of the depth. It still grows as the rate falls, or flows that
# share the queue would not converge.
_DEPTH_SHARE = 0.45
_NOISES = 6  # the target is at least so many times the delay's noise, or about three standard deviations
_SHARED_TARGETS = 2.0  # and a packet: the queue that four flows of ours keep together
_NEARLY_FULL = 0.7  # of its depth; a queue that is reported this long may have overflowed between reports
_DELIVERY_ROUNDS, _DELIVERY_PACKETS = 4, 64  # in each of the max filter's two windows. BBR's lasts 10 rounds


class Sample(NamedTuple):
    """What path measurement gives the controller at each report. Times are in seconds."""

    span: Span  # about the last half round
    step: Span  # since the report before
    queue: float  # now, with noise filtered out
    standing_queue: float  # the least over the span
    noise: float  # of the delay
    round_trip: float
    least_round_trip: float
    round_time: float  # from a change of rate to the report that shows it
    packet_bytes: int
    in_flight: int  # bytes sent since the span's last packet
    elastic: bool  # traffic that can wait is being sent
    live: bool  # so is traffic with deadlines

    @property
    def is_queued(self) -> bool:
        return self.standing_queue > max(self.noise, TIMER_NOISE)


class _MaxFilter:
    """The highest value of the last one or two windows."""

    def __init__(self) -> None:
        self.value = self._newer = 0.0
        self._ends_at, self._ends_after = -math.inf, 0

    def add(self, value: float, sample: Sample, now: float) -> None:
        packets = sample.span.last.sent_packets
        if now >= self._ends_at and packets >= self._ends_after:
            self.value, self._newer = self._newer, 0.0
            self._ends_at = now + _DELIVERY_ROUNDS * sample.round_time
            self._ends_after = packets + _DELIVERY_PACKETS
        self.value, self._newer = max(self.value, value), max(self._newer, value)


class Model:
    def __init__(self) -> None:
        self.bandwidth = 0.0  # bytes a second
        self.calm_bandwidth = 0.0  # from before the present queue
        self.has_been_full = False  # until then, the bandwidth is only a lower bound
        self.target = 0.0  # seconds of queue
        self.depth = 0.0  # seconds of queue that the bottleneck has been seen to hold
        self.burst = math.inf  # seconds of sending that may leave at once without overflowing it
        self.ceiling = self.hold = 0.0  # of the last overflow: the rate that arrived, and the seconds held
        self.overflow = OverflowDetector()
        self.rivals = Rivals()
        self.base_is_stale = False  # the delay that looked like a queue is not ours; for the monitor to clear
        self.full_at = -math.inf  # when the link was last seen with a queue
        self.probe_rtt_at = math.inf
        self.congested_at = -math.inf  # when losses were last likely to be a queue's
        self._delivered = _MaxFilter()

    @property
    def delivery_rate(self) -> float:
        """The most bytes a second that have lately arrived."""
        return self._delivered.value

    def on_sample(self, sample: Sample, starting: bool, now: float) -> None:
        span = sample.span
        delivered = span.delivery_rate * span.seconds / max(span.seconds, LEAST_SPACING)
        if not (sample.elastic and span.app_limited) or delivered > self.delivery_rate:
            self._delivered.add(delivered, sample, now)
        self.depth = max(self.depth, sample.queue)
        self.target = self._target_for(sample, starting)
        if sample.queue > LONG_QUEUE * self.target:
            self.congested_at = now
        self.rivals.on_bandwidth(min(self.bandwidth, self.before_loss(self.delivery_rate)), now)
        packet = sample.packet_bytes / max(self.rivals.best, LEAST_RATE)
        ours = _SHARED_TARGETS * max(_target_queue(packet, sample.least_round_trip), sample.noise) + packet
        ours = max(ours, LONG_QUEUE * self.target)  # more flows than that keep a longer one
        long = sample.elastic and sample.queue > min(ours, max(_NEARLY_FULL * self.depth, 2 * TIMER_NOISE))
        self.rivals.on_step(sample.step, long, sample.least_round_trip, packet)

    def follow(self, sample: Sample, now: float) -> None:
        """Behind a queue, the service rate is our share of the link. With none, it is only a lower bound."""
        span = self._busy_span(sample)
        if span is None:
            self.calm_bandwidth = self.bandwidth = max(self.bandwidth, self.served(sample.span))
            return
        self.full_at, nearly_full = now, max(span.first.queue, span.last.queue) > _NEARLY_FULL * self.depth
        # It does not rise with another flow's pause, which would leave us with that flow's share.
        most = (
            min(self.bandwidth, self._capped(span.busy_rate, span))
            if nearly_full
            else max(self.bandwidth, span.service_rate)
        )
        self._settle(min(span.busy_rate, most), sample)

    def follow_overshoot(self, sample: Sample, most: float) -> None:
        """The same for a queue that may be longer than any seen before, and may be full."""
        if span := self._busy_span(sample):
            self._settle(min(self._capped(span.busy_rate, span), most), sample)

    def served(self, span: Span) -> float:
        return self._capped(span.service_rate, span)

    def before_loss(self, delivery_rate: float) -> float:
        return delivery_rate / max(1 - self.overflow.usual.share, 0.01)

    def _capped(self, rate: float, span: Span) -> float:
        """The service rate counts what a full queue dropped, so it is held to what has lately arrived."""
        return max(min(rate, self.before_loss(max(self.delivery_rate, span.delivery_rate))), LEAST_RATE)

    def _settle(self, bandwidth: float, sample: Sample) -> None:
        """One sample at most halves it, since on a slow link that is a packet or two."""
        least = self.bandwidth / 2
        if sample.elastic and sample.span.app_limited:
            # On a shared channel, a link that offered little was served little. That tells less of its share.
            least = max(least, min(self.bandwidth, self.calm_bandwidth / 2))
        self.bandwidth = max(bandwidth, least)

    def _busy_span(self, sample: Sample) -> Span | None:
        """The latest packets, if the link was never idle between them."""
        span, step = sample.span, sample.step
        if span.sent_bytes < sample.packet_bytes:  # a few control messages
            return None
        # Reports tend to name a burst's last packet, so only a long queue shows that it had no gaps.
        least = math.inf if sample.elastic else _BURST_QUEUE
        if sample.standing_queue > max(self.target / 2, least if span.app_limited else 0):
            return span
        # The last packet was sent before the one reported before it had left, or the pacer kept sending.
        unbroken = step.sending_time < step.last.queue or (
            step.first.queue > self.target and not step.app_limited
        )
        timed = step.last.queue > self.target and step.seconds > max(self.target, SPAN_NOISES * sample.noise)
        return (
            step if sample.elastic and unbroken and timed and step.sent_bytes >= sample.packet_bytes else None
        )

    def _target_for(self, sample: Sample, starting: bool) -> float:
        packet = sample.packet_bytes / max(self.bandwidth, sample.span.service_rate, LEAST_RATE)
        round_trip = sample.least_round_trip
        target = _target_queue(packet, round_trip)
        if not sample.elastic:
            target += _BURST_QUEUE + _BURST_PACKETS * packet
        if not starting:
            at_best = _target_queue(sample.packet_bytes / max(self.rivals.best, LEAST_RATE), round_trip)
            share = min(_DEPTH_SHARE * max(target / at_best, 1), 1 / LONG_QUEUE) if sample.elastic else 0.5
            target = min(target, max(share * self.depth, packet / 4))
        return max(target, _NOISES * sample.noise, TIMER_NOISE)


def _target_queue(packet_time: float, round_trip: float) -> float:
    return (
        TIMER_NOISE
        + packet_time / 4
        + math.sqrt(packet_time * max(_TARGET_SCALE, _TARGET_TRIPS * round_trip))
    )
