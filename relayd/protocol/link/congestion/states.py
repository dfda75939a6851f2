"""The congestion controller's states. Each takes a sample, updates the model, and returns the next state."""

import math
from abc import ABC, abstractmethod

from relayd.protocol.link.congestion.cubic import Cubic
from relayd.protocol.link.congestion.model import (
    FLAT,
    INITIAL_RATE,
    LEAST_RATE,
    LEAST_SPACING,
    LONG_QUEUE,
    SPAN_NOISES,
    TIMER_NOISE,
    Model,
    Sample,
)
from relayd.protocol.link.congestion.overflow import HEAVY_LOSS, LEAST_PERIOD
from relayd.protocol.link.readings import Reading, Span

_STARTUP_GAIN = 2.77  # BBR's, 4 ln 2
_DOUBLING = 2.0  # ProbeUp's largest gain
_LEAST_GAIN, _MOST_GAIN = 0.75, 1.25  # the range of BBR's gain cycle
_BACK_OFF = 0.85  # for traffic that cannot pause, as in Google Congestion Control
_FIRST_STEP = 0.05  # of the bandwidth, up or down; it doubles while it has no effect
LEAST_BURST = 2 * TIMER_NOISE  # seconds of sending that a pacer needs to make up for a late timer
_SHORT_QUEUE, _FAR_TOO_LONG = 0.6, 3.0  # in targets
# Seconds between two ProbeRtts, as in BBR; or so many rounds, so that on a slow link they cost under 2%.
_PROBE_RTT_INTERVAL, _PROBE_RTT_ROUNDS = 5.0, 40


class State(ABC):
    gain = 1.0
    paused_until = -math.inf  # for traffic that can wait
    paces_all = True  # if not, only traffic that can wait is held to the pacing rate
    trusted = True  # the rate may be kept up for a while with no reports
    heeds_overflow = True

    def __init__(self, now: float) -> None:
        self.since = now

    @abstractmethod
    def on_sample(self, model: Model, sample: Sample, now: float) -> "State": ...


class Startup(State):
    gain, paces_all, trusted = _STARTUP_GAIN, False, False

    _GROWTH, _FLAT_ROUNDS = 1.25, 2  # the link is full after so many rounds with less growth; BBR waits for 3
    _MUCH_LOSS = 0.3  # beyond the usual share. It may be a policer's, so growth waits for the verdict
    _SPREAD = 1.5  # or once packets arrive so many times further apart than they were sent

    def __init__(self, now: float) -> None:
        super().__init__(now)
        self._grown_to, self._grown_at = 0.0, now

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        step, self.gain = sample.step, _fastest_gain(sample, _STARTUP_GAIN)
        if sample.elastic and sample.span.losses.share > model.overflow.usual.share + self._MUCH_LOSS:
            self.gain = 1.0
        if model.bandwidth > self._GROWTH * self._grown_to:
            self._grown_to, self._grown_at = model.bandwidth, now
        if self._is_full(model, sample, now):
            model.calm_bandwidth = model.bandwidth = model.bandwidth or model.served(step)
            most = self.gain * model.bandwidth
            model.follow_overshoot(sample, most)
            model.has_been_full = True
            # Our base may hold the queue of a flow that came first, so the first probe comes early.
            model.probe_rtt_at = now + _probe_rtt_interval(sample) / 4
            drain = Drain(model, sample, model.target, now)
            drain.most_bandwidth = most
            return drain
        # Two packets that were sent together give a slow link's rate before it has been flooded.
        shortest = max(LEAST_SPACING, SPAN_NOISES * sample.noise)
        most = math.inf
        if sample.live and sample.elastic:  # no faster than an overflow can be noticed
            most = max(model.bandwidth, INITIAL_RATE) * _MOST_GAIN ** min(step.seconds / LEAST_PERIOD, 1)
        for span in (sample.span,) if sample.live else (sample.span, step):
            model.bandwidth = max(model.bandwidth, min(model.served(span), span.sent_bytes / shortest, most))
        model.has_been_full |= step.sending_time < min(step.last.queue, step.seconds / 2)
        return self

    def _is_full(self, model: Model, sample: Sample, now: float) -> bool:
        """A queue alone may be another flow's, which must not stop this one from taking its share."""
        if not sample.elastic:  # notes alone say nothing of the rate that data would get
            data = sample.live or sample.span.sent_bytes >= sample.packet_bytes
            return data and sample.standing_queue > model.target
        spread = any(span.seconds > self._SPREAD * span.sending_time for span in (sample.span, sample.step))
        flat = now - self._grown_at > self._FLAT_ROUNDS * sample.round_time
        return (sample.standing_queue > model.target or sample.queue > LONG_QUEUE * model.target) and (
            spread or flat
        )


class Cruise(State):
    # Rounds in which the queue is corrected. Under 0.64, a loop with a round's delay oscillates.
    _HORIZON = 2.0
    _PATIENCE = 1.5  # rounds for which the queue may stay short or long; half of it is corrected by then
    _RELEASE = 15.0  # seconds without a full link, after which its bandwidth may have grown unnoticed

    def __init__(self, now: float, back_off: float = 0.0) -> None:
        """`back_off` is the share of the bandwidth that has just been given up."""
        super().__init__(now)
        self._back_off = back_off
        self._short_since = self._long_since = now
        self._held_back = 0.0  # seconds of the link's time left unused, since the queue rose over its target

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        model.follow(sample, now)
        queue, target, patience = sample.queue, model.target, self._PATIENCE * sample.round_time
        self.gain = min(
            max(1 + (target - queue) / (self._HORIZON * sample.round_time), _LEAST_GAIN), _MOST_GAIN
        )
        idle = sample.span.app_limited and queue < target / 2
        if idle or queue > _SHORT_QUEUE * target:
            self._short_since = now
        if queue < LONG_QUEUE * target:
            self._long_since = now
        if idle:
            return Startup(now) if not sample.elastic and now - model.full_at > self._RELEASE else self
        # Live traffic has no ProbeRtt. A delay that outlasts what should have emptied the queue may be a
        # longer route. While that passed for a queue, the bandwidth would follow our own rate down.
        self._held_back = self._held_back + (1 - self.gain) * sample.step.seconds if queue > target else 0.0
        is_unmoved = not sample.elastic and self._held_back > queue
        if is_unmoved or (queue if sample.elastic else sample.standing_queue) > _FAR_TOO_LONG * target:
            return Drain(model, sample, target, now)
        if now - self._long_since > patience:
            # A queue that stays at one length may be full, and then the service rate is only our own.
            again = now - self.since < 3 * patience
            back_off = min(2 * self._back_off, 0.5) if again and self._back_off else _FIRST_STEP
            model.bandwidth *= 1 - back_off
            return Drain(model, sample, target, now, back_off)
        if now > model.probe_rtt_at and sample.elastic:
            return ProbeRtt(model, sample, now)
        if now - self._short_since > patience:
            return ProbeUp(max(self.gain, 1 + _FIRST_STEP), model.bandwidth, now)
        return self


class ProbeUp(State):
    _GROWING = 1.1  # it steps beyond BBR's gain only while the last step raised the bandwidth this much

    def __init__(self, gain: float, bandwidth: float, now: float) -> None:
        super().__init__(now)
        self.gain, self._from = gain, bandwidth

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        if sample.queue > _SHORT_QUEUE * model.target or sample.span.app_limited:
            return Cruise(now).on_sample(model, sample, now)
        model.follow(sample, now)
        model.bandwidth = min(model.bandwidth, self._from * self.gain)  # or the gain would compound
        tried = sample.span.last.sent_at > self.since + max(sample.round_time / 4, LEAST_PERIOD)
        if not tried or model.overflow.undecided:
            return self
        most = (
            _fastest_gain(sample, _DOUBLING) if model.bandwidth > self._GROWING * self._from else _MOST_GAIN
        )
        return ProbeUp(min(2 * self.gain - 1, most), model.bandwidth, now)


class Drain(State):
    trusted = False

    # Further tries send these shares of what has been arriving. Other flows of ours see the same queue and do
    # the same, so that even those that started late have left room before any gives up.
    _RETRY_GAINS = 0.7, 0.3
    _MOST_SHARING = 8  # links on one channel. A link that sent less than such a share had nothing to send
    _LEAST_ARRIVING = 0.7  # of what was sent: a try is so short that one run of losses could take it all

    def __init__(self, model: Model, sample: Sample, keep: float, now: float, back_off: float = 0.0) -> None:
        """It leaves `keep` seconds of queue. The pause also covers what packets still in flight will add."""
        super().__init__(now)
        span, unreported = sample.span, now - sample.span.last.sent_at
        growth = max(span.last.queue - span.first.queue, 0) / span.seconds
        grown = min(growth * unreported, sample.in_flight / model.bandwidth - unreported)
        self.paused_until = now + max(max(sample.queue, span.last.queue) + grown - keep, 0)
        self.gain = 1.0 if sample.elastic else _BACK_OFF
        self.most_bandwidth = model.bandwidth  # that the packets still in flight may show
        self._back_off, self._first = back_off, span.last
        self._share = math.inf  # bytes a second that were served during the first try, if it failed
        self._peak, self._least = sample.queue, math.inf  # the queue before the pause, and after it
        self._failed: list[tuple[float, float]] = []  # those two, for each earlier try
        if sample.queue > _FAR_TOO_LONG * model.target:  # any overflow is being answered already
            model.overflow.skip_until(self.paused_until)

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        last = sample.span.last
        if last.sent_at < (self.paused_until if sample.elastic else self.since):
            self._peak = max(self._peak, sample.queue)
            if last.sent_at < self.since:
                model.follow_overshoot(sample, self.most_bandwidth)
            return self
        if self._failed and sample.elastic:  # what gets through a try is no measure of the link
            model.overflow.skip_until(now)
        self._least = min(self._least, last.queue)
        drained = self._has_drained(model, sample)
        if drained is None:
            return self
        if drained:
            model.bandwidth = min(model.bandwidth, self._share)
            model.full_at = now
            return Cruise(now, self._back_off)
        failed = [*self._failed, (self._peak, self._least)]
        gains = self._RETRY_GAINS if sample.elastic else (_BACK_OFF,)
        if len(failed) > len(gains):
            model.bandwidth = min(model.bandwidth, self._share)
            return self._on_foreign_queue(model, sample, failed, now)
        again = Drain(model, sample, 0, now)
        span = Span(self._first, last)
        least = max(self._LEAST_ARRIVING * span.service_rate, model.bandwidth / self._MOST_SHARING)
        arrived = max(span.delivery_rate, least) if sample.elastic else model.delivery_rate
        again._failed, again._share = failed, self._share if self._failed else max(arrived, LEAST_RATE)
        again.gain = gains[len(failed) - 1] * min(again._share / model.bandwidth, 1)
        return again

    def _has_drained(self, model: Model, sample: Sample) -> bool | None:
        """None until it can be told."""
        sent_at = sample.span.last.sent_at
        if sample.elastic:
            if self._least < max(LONG_QUEUE * model.target, self._peak / 3):
                return True
            return None if sent_at < self.paused_until + sample.round_time / 2 else False
        if sample.queue < model.target:
            return True
        elapsed = sent_at - self.since
        falling = self._peak - sample.queue > (1 - _BACK_OFF) * elapsed / 3
        return None if falling or elapsed < sample.round_time else False

    def _on_foreign_queue(
        self, model: Model, sample: Sample, tries: list[tuple[float, float]], now: float
    ) -> State:
        """Every try has left the delay high, so it is not of our making."""
        spread = max(peak for peak, _ in tries) - min(least for _, least in tries)
        flat = spread < FLAT * self._least + sample.noise
        if flat or not sample.elastic:
            model.bandwidth = max(model.bandwidth, model.calm_bandwidth)
        model.base_is_stale = flat or not (
            sample.elastic and model.rivals.possible
        )  # or else it may prove to be a rival's
        return Cruise(now) if sample.elastic else Startup(now)


class ProbeRtt(Drain):
    """It pauses for longer than our own queue, so as to empty that of another flow too."""

    _TARGETS = 3.0  # enough for a flow with a quarter of the link, if the other's queue is hidden in our base

    def __init__(self, model: Model, sample: Sample, now: float) -> None:
        super().__init__(model, sample, -self._TARGETS * model.target, now)
        model.probe_rtt_at = now + _probe_rtt_interval(sample)

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        state = super().on_sample(model, sample, now)
        # Delay that outlasts the pause is no queue. Each packet takes longer on a link that has slowed.
        if isinstance(state, Cruise) and self._least > max(_SHORT_QUEUE * model.target, self._peak / 2):
            model.base_is_stale = True
        return state


class Policed(State):
    _GAIN = 0.95  # the ceiling errs on the high side
    _LEAST_MEASURING_GAIN = 0.4  # so that a false alarm costs little
    _FIRST_HOLD, _LONGEST_HOLD = 1.0, 8.0  # seconds. BBR holds for 48 round trips
    # The hold doubles if two ceilings are this close, which is BBR's test of a policer. The new one may be
    # twice as far above, since the tokens saved in a hold inflate it.
    _SAME_CEILING = 0.125
    _LEAST_HOLD_ROUNDS = 3  # a shorter hold would end before its effect was reported

    def __init__(self, model: Model, sample: Sample, overflow: Span, now: float) -> None:
        super().__init__(now)
        bursty = sample.elastic and overflow.app_limited
        ceiling, duty = model.overflow.on_cut(overflow, bursty, now), overflow.duty if bursty else 1.0
        # Bursts that overflow say little of the mean rate that the link takes. What it has delivered does.
        ceiling = max(ceiling, min(ceiling / duty, model.delivery_rate))
        again = -self._SAME_CEILING < 1 - model.ceiling / ceiling < 2 * self._SAME_CEILING
        if again:  # so no false alarm
            ceiling = min(ceiling, model.ceiling)
            model.depth = sample.queue if sample.is_queued else model.depth
        model.hold = min(2 * model.hold, self._LONGEST_HOLD) if again else self._FIRST_HOLD
        model.ceiling, model.congested_at, model.has_been_full = ceiling, now, True
        model.probe_rtt_at = now + _probe_rtt_interval(sample)
        self._overflowed_at = overflow.service_rate / duty  # bytes a second
        model.bandwidth = self._bandwidth(model)
        self.paused_until, self.gain = now + sample.queue, _BACK_OFF
        if sample.elastic or overflow.losses.share > HEAVY_LOSS:
            # What passes for the link's own loss may be overflow too. At the rate that arrived, none is.
            arrived = overflow.delivery_rate / duty / model.bandwidth
            self.gain = min(max(arrived, self._LEAST_MEASURING_GAIN), _BACK_OFF)

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        model.full_at, model.bandwidth = now, self._bandwidth(model)
        if model.overflow.refuted:
            return Cruise(now) if sample.elastic else Startup(now)
        if sample.queue > _FAR_TOO_LONG * model.target:
            return Cruise(now)
        if model.overflow.measuring:
            return self
        self.gain = self._GAIN if sample.elastic else _BACK_OFF
        held = now - self.since > max(model.hold, self._LEAST_HOLD_ROUNDS * sample.round_time)
        return Cruise(now) if held else self

    def _bandwidth(self, model: Model) -> float:
        return max(min(model.before_loss(model.ceiling), self._overflowed_at), LEAST_RATE)


class Compete(State):
    paces_all = heeds_overflow = False

    # Seconds, or round trips if longer, until it checks that the rival remains.
    _SPELL, _SPELL_TRIPS = 15.0, 100
    # A queue that falls to this share of its peak has overflowed, if only on the rival's packets.
    _RIVAL_CUT = 0.8
    # It checks at once if the queue falls to this share of its least so far. The rival may be a flow of ours
    # that is checking, and the queue empties only if both do.
    _DEEP_FALL = 0.5

    def __init__(self, model: Model, sample: Sample, now: float) -> None:
        super().__init__(now)
        model.bandwidth = max(model.bandwidth, model.rivals.best / 2)
        self._cubic = Cubic(model.bandwidth * sample.round_trip / sample.packet_bytes)
        self._last: Reading = sample.span.last
        self._peak, self._least = 0.0, math.inf  # the queue: since our last cut took hold; in this spell

    def on_sample(self, model: Model, sample: Sample, now: float) -> State:
        cubic, before, last, queue = self._cubic, self._last, sample.span.last, sample.queue
        settled = before.sent_at > cubic.cut_at + sample.round_time
        self._last, self._peak = last, max(self._peak, queue) if settled else 0.0
        overflowed = self._peak > self._RIVAL_CUT * model.depth and queue < self._RIVAL_CUT * self._peak
        lost = last.runs > before.runs or Span(before, last).losses.share > HEAVY_LOSS
        if settled and (overflowed or lost):
            cubic.on_loss(now)
        elif before.sent_at > cubic.cut_at and not sample.span.app_limited:  # recovery has ended
            cubic.on_acked((last.sent_bytes - before.sent_bytes) / sample.packet_bytes, now)
        model.bandwidth = cubic.window * sample.packet_bytes / max(sample.round_trip, TIMER_NOISE)
        model.calm_bandwidth = model.bandwidth
        share = (now - self.since) / max(self._SPELL, self._SPELL_TRIPS * sample.least_round_trip)
        if share < 1 / 4:
            self._least = min(self._least, queue)
        elif share > 1 or model.rivals.gone or queue < self._DEEP_FALL * self._least:
            model.rivals.check_again()
            return ProbeRtt(model, sample, now)
        return self


def after_overflow(model: Model, sample: Sample, overflow: Span, now: float) -> State | None:
    """The state that answers excess loss, or None if the loss is better taken for the link's own.

    A needless cut only delays traffic that can wait, but it costs any other its packets.
    """
    socket_full = overflow.last.overflows > overflow.first.overflows
    heavy = overflow.losses.share > HEAVY_LOSS and not sample.live  # link/policer.py tells that from a fade
    if not (sample.is_queued or socket_full or sample.elastic or heavy):
        model.overflow.accept(overflow)
        return None
    model.burst = max(sample.queue / 2, LEAST_BURST)
    return Policed(model, sample, overflow, now)


def _fastest_gain(sample: Sample, wanted: float) -> float:
    """A step too far makes a queue of that share of a round, which live traffic would wait in."""
    return _MOST_GAIN if sample.live else wanted


def _probe_rtt_interval(sample: Sample) -> float:
    return max(_PROBE_RTT_INTERVAL, _PROBE_RTT_ROUNDS * sample.round_time)
