"""A link's congestion controller: BBR (draft-ietf-ccwg-bbr), which gives a window and a pacing rate.

It departs from the draft in one matter. A packet lost at random has had its airtime, so it counts as served,
and only loss beyond the link's own is a sign of congestion. The link's own loss is that of packets which
met no queue, in rounds that did not press on a policer.
"""

import math
from enum import Enum, auto

from relayd.protocol.link.loss import WORST_LOSS, LossEstimator
from relayd.protocol.link.measurement import Round, WindowedMax

# The draft's constants.
_STARTUP_PACING_GAIN, _DRAIN_PACING_GAIN, _WINDOW_GAIN, _PROBE_RTT_WINDOW_GAIN = 2.77, 0.35, 2.0, 0.5
_FULL_GROWTH, _FULL_ROUNDS = 1.25, 3  # the pipe is full once the bandwidth has grown by less for so long
_INITIAL_PACKETS, _LEAST_PACKETS = 16, 4
_MIN_RTT_SECONDS, _PROBE_RTT_SECONDS = 10.0, 0.2
_LOSS_THRESHOLD, _BETA = 0.02, 0.7
_FILTER_ROUNDS = 10
# The gains of one cycle of probing, a round each, as in the draft's first version. Its later, slower cycle is
# there to share a queue with Reno, and would leave a radio link's changes of rate unused for seconds.
_UP, _DOWN, _CRUISE_ROUNDS = 1.25, 0.75, 6
_PROBE_GROWTH = 1.1  # of the bandwidth, for which a probe goes on: under half of what it tries for
_INITIAL_RTT = 0.333  # seconds, as in RFC 9002
_FREE_SECONDS = 5.0  # for which a link must have kept up with live traffic, before that is not held back
_MOST_AGGREGATION = 0.1  # seconds of the bandwidth, as in Linux
_UNSTEADY_QUEUE = 0.2
_UNSTEADY_GAIN = 1.0
_LIVE_QUEUE = 0.3
_SURE_PACKETS = 12
_KEEP = 0.8
_UNSTEADY_ROUNDS = 20
_LEAST_QUEUE = 0.016  # seconds of delay that count as a queue: the most that HyStart++ waits for (RFC 9406)
_DEVIATIONS = 3.0  # by which a round's loss must exceed the link's own
_POLICED_RUNS = 4  # of losses in a round. A policer drops often and briefly, and a fade once
_QUEUE_PACKETS = 3  # in flight. With fewer, a longer round trip is only that of a longer packet
_SLOW_RTT = 0.5  # seconds. Beyond it the least window is all that limits a link, whose rounds tell little
_FIRST_PACKETS = 50  # whose loss is taken for the link's own, since there is nothing to compare it with
_OBEYED = 1.05  # times the rate that got through, under which the sender has backed off
_OUTAGE = 128  # packets lost in a row, which say nothing of the link's own loss
_STALE_RTTS, _STALE_ROUNDS = 3.0, 3  # no window of ours keeps the RTT so long for so many rounds


class State(Enum):
    STARTUP = auto()
    DRAIN = auto()
    PROBE_UP = auto()
    PROBE_DOWN = auto()
    CRUISE = auto()
    PROBE_RTT = auto()


class Controller:
    def __init__(self, packet_bytes: float, rtt: float | None, now: float) -> None:
        """`rtt` is the handshake's, if this end could time that."""
        self.state, self.loss = State.STARTUP, LossEstimator()
        self.packet_bytes, self.min_rtt = packet_bytes, _INITIAL_RTT if rtt is None else rtt
        self._has_rtt, self._rtt = rtt is not None, self.min_rtt
        self.slack = self.ack_wait = 0.0  # seconds that packets are reordered, and that ACKs are held back
        self.full_at = -math.inf  # when the link last showed that it carries no more
        self._bandwidth, self._extra_acked = WindowedMax(_FILTER_ROUNDS), WindowedMax(_FILTER_ROUNDS)
        self._unsteadiness = WindowedMax(_UNSTEADY_ROUNDS)
        self._rounds = self._limited_rounds = self._in_state = self._flat_rounds = self._slow_rounds = 0
        self._full_bandwidth, self._most_in_flight = 0.0, math.inf  # the draft's inflight_longterm
        self._min_rtt_at = self._state_at = now
        self._probed_rtt = self._short_term = math.inf  # the latter is the draft's bw_shortterm
        self._got_through = 0.0  # bytes a second, in the last round that overflowed
        self._obeyed_rounds = self._calm_packets = 0
        self._first_packets, self._has_buffer = float(_INITIAL_PACKETS), False
        self.is_free, self._limited_at = True, -math.inf

    @property
    def bandwidth(self) -> float:
        """Bytes a second that the link serves, whether or not it then loses them."""
        return min(self.most_bandwidth, self._short_term)

    @property
    def most_bandwidth(self) -> float:
        return self._bandwidth.value or _LEAST_PACKETS * self.packet_bytes / max(self.min_rtt, _LEAST_QUEUE)

    @property
    def bdp(self) -> float:
        return self.bandwidth * (self.min_rtt + self.slack + self.ack_wait)

    @property
    def _least_window(self) -> float:
        """So many packets must make the round trip."""
        return _LEAST_PACKETS * self.packet_bytes / (1 - self._own_loss) ** 2

    @property
    def first_window(self) -> float:
        return max(self._first_packets * self.packet_bytes, self._least_window)

    @property
    def window(self) -> float:
        least = self._least_window
        if self.state is State.PROBE_RTT:
            return max(_PROBE_RTT_WINDOW_GAIN * self.bdp, least)
        if self.state is State.STARTUP:
            least = self.first_window
        extra = min(self._extra_acked.value, _MOST_AGGREGATION * self.bandwidth)
        extra = max(extra, _UNSTEADY_QUEUE * self._unsteadiness.value * self.bandwidth)
        return max(min(_WINDOW_GAIN * self.bdp + extra, self._most_in_flight), least)

    @property
    def calm_rtt(self) -> float:
        """Beyond this, a packet has met a queue."""
        own = self.min_rtt + self.slack + 2 * self.packet_bytes / self.bandwidth * bool(self._bandwidth.value)
        return own + _LEAST_QUEUE

    def live_window(self, may_wait: bool) -> float:
        """Live traffic is not held back unless the link has lately been its limit.

        Traffic that does not slow down gains nothing by waiting here, so it may ride out lost ACKs.
        """
        if self.is_free:
            return math.inf
        if may_wait:
            return self.window
        return max(
            min(_WINDOW_GAIN * self.bdp + _LIVE_QUEUE * self.most_bandwidth, self._most_in_flight),
            self.window,
        )

    @property
    def pacing_rate(self) -> float:
        return self.pacing_rate_for(self.window)

    def pacing_rate_for(self, window: float) -> float:
        if self.state is State.STARTUP:
            return _STARTUP_PACING_GAIN * window / max(self.min_rtt + self.slack, _LEAST_QUEUE)
        if self.state is State.PROBE_UP:  # the longer that the bandwidth keeps up, the bolder
            return self.bandwidth * min(
                _UP ** (1 + self._in_state // 2) + _UNSTEADY_GAIN * self._unsteadiness.value,
                _STARTUP_PACING_GAIN,
            )
        gain = {State.DRAIN: _DRAIN_PACING_GAIN, State.PROBE_DOWN: _DOWN}.get(
            self.state, 1.0
        ) + _UNSTEADY_GAIN * self._unsteadiness.value
        return max(gain * self.bandwidth, _LEAST_PACKETS * self.packet_bytes / max(self._rtt, _SLOW_RTT))

    def on_round(self, sample: Round, now: float) -> None:
        self._rounds, self._in_state, self._rtt = self._rounds + 1, self._in_state + 1, sample.mean_rtt
        if self._rounds == 1:
            self._first_packets = min(
                _INITIAL_PACKETS, 1.0 / max(sample.most_rtt - min(self.min_rtt, sample.least_rtt), 1e-3)
            )
        if not self._has_rtt:
            self.min_rtt, self._has_rtt = sample.least_rtt, True
        mean_packet = (sample.acked_bytes + sample.lost_bytes) / max(sample.packets, 1)
        has_queue = sample.least_rtt > self.calm_rtt and sample.most_in_flight > _QUEUE_PACKETS * mean_packet
        overflowed = (
            self._count_loss(sample, now)
            and sample.acked_bytes + sample.lost_bytes > _LEAST_PACKETS * self.packet_bytes
        )
        is_limited = has_queue or overflowed or not sample.is_app_limited
        served = min(sample.acked_bytes + sample.lost_bytes, sample.acked_bytes / (1 - self._own_loss))
        self._update_bandwidth(sample, served / sample.seconds, is_limited)
        if has_queue or overflowed:
            self._has_buffer = sample.most_rtt > self.calm_rtt
        if is_limited and sample.mean_rtt > self.calm_rtt:
            self._unsteadiness.add(
                max(1 - (served + self.packet_bytes) / sample.seconds / self.most_bandwidth, 0),
                self._limited_rounds,
            )
        elif is_limited:
            self._unsteadiness.add(0, self._limited_rounds)
        if has_queue or overflowed:
            self.full_at = now
        if has_queue or overflowed or (is_limited and not self.is_free):
            self._limited_at = now
        self.is_free = now - self._limited_at > _FREE_SECONDS
        if overflowed:
            self._got_through = served / sample.seconds
            self._short_term = max(self._got_through, _BETA * self.bandwidth)
            crossing = self._got_through * (self.min_rtt + self.slack + self.ack_wait)
            self._most_in_flight = max(
                _KEEP
                * max(
                    sample.most_in_flight - sample.lost_bytes + served - sample.acked_bytes,
                    sample.most_in_flight / 2,
                ),
                crossing,
            )
        elif self.state is State.PROBE_UP and sample.most_in_flight >= self._most_in_flight:
            self._most_in_flight *= _UP
        self._update_min_rtt(sample, is_limited, now)
        self._step(sample, is_limited, has_queue or overflowed, now)

    @property
    def _own_loss(self) -> float:
        """As measured, with no margin. If it is too low, the rate falls until the queue is gone."""
        return min(self.loss.loss_rate, WORST_LOSS)

    def _count_loss(self, sample: Round, now: float) -> bool:
        """Returns whether more was lost than the link loses on its own.

        A policer or a short queue drops with no delay to show it. So a rise in loss is taken for the
        link's own only if it goes on while no more is sent than last got through.
        """
        packets, lost, runs = sample.calm
        is_excess = (
            runs >= _POLICED_RUNS and self._calm_packets >= _FIRST_PACKETS and self._is_excess(packets, lost)
        )
        sent = (sample.acked_bytes + sample.lost_bytes) / sample.seconds
        self._obeyed_rounds = self._obeyed_rounds + 1 if sent < _OBEYED * self._got_through else 0
        is_own = self._obeyed_rounds >= 2
        was_probing = self.state in (State.PROBE_UP, State.PROBE_DOWN) and not sample.is_app_limited
        if (is_own or not (is_excess or was_probing)) and lost <= _OUTAGE * runs:
            self.loss.add(packets, lost, runs, now)
            self._calm_packets += packets
        return (is_excess and not is_own) or self._is_excess(sample.packets - packets, sample.lost - lost)

    def _is_excess(self, packets: int, lost: int) -> bool:
        own = self.loss.model.loss_rate
        spread = math.sqrt(packets * own * (1 - own) * max(2 * self.loss.mean_burst * (1 - own) - 1, 1))
        return lost > packets * (own + _LOSS_THRESHOLD) + _DEVIATIONS * spread + 1

    def _update_bandwidth(self, sample: Round, rate: float, is_limited: bool) -> None:
        """A sender that was limited by its application learns no lower rate from that."""
        self._short_term = max(self._short_term, rate)
        self._limited_rounds += is_limited
        if is_limited or rate > self._bandwidth.value:
            self._bandwidth.add(rate, self._limited_rounds)
        self._extra_acked.add(sample.extra_acked, self._rounds)
        growth = _FULL_GROWTH if self.state is State.STARTUP else _PROBE_GROWTH
        if self.bandwidth >= growth * self._full_bandwidth:
            self._full_bandwidth, self._flat_rounds = self.bandwidth, 0
        else:
            self._flat_rounds += is_limited and sample.packets >= _SURE_PACKETS

    def _update_min_rtt(self, sample: Round, is_limited: bool, now: float) -> None:
        self._probed_rtt = min(self._probed_rtt, sample.least_rtt)
        is_slow = sample.least_rtt > _STALE_RTTS * (self.min_rtt + self.slack) + self.window / self.bandwidth
        self._slow_rounds = self._slow_rounds + 1 if is_slow else 0
        is_stale = now - self._min_rtt_at > _MIN_RTT_SECONDS or self._slow_rounds >= _STALE_ROUNDS
        if sample.least_rtt <= self.min_rtt or (is_stale and not is_limited):
            self.min_rtt, self._min_rtt_at = sample.least_rtt, now
        elif sample.least_rtt <= self.min_rtt + _LEAST_QUEUE / 4:
            self._min_rtt_at = now
        elif is_stale and self.state is not State.PROBE_RTT:
            self._probed_rtt = math.inf
            self._enter(State.PROBE_RTT, now)

    def _step(self, sample: Round, is_limited: bool, is_full: bool, now: float) -> None:
        state, is_drained = self.state, sample.in_flight <= self.bdp + self.packet_bytes
        if state is State.STARTUP and (self._flat_rounds >= _FULL_ROUNDS or is_full):
            self._enter(State.DRAIN, now)
        elif state is State.PROBE_RTT and self._in_state >= 2 and now - self._state_at >= _PROBE_RTT_SECONDS:
            self.min_rtt, self._min_rtt_at, self._slow_rounds = self._probed_rtt, now, 0
            self._enter(State.CRUISE, now)
        elif state is State.PROBE_DOWN or (state is State.DRAIN and (is_drained or self._in_state >= 2)):
            self._enter(State.CRUISE, now)
        elif state is State.CRUISE and (
            self._in_state >= _CRUISE_ROUNDS or (self._has_buffer and sample.mean_rtt < self.calm_rtt)
        ):
            self._short_term = math.inf
            self._full_bandwidth, self._flat_rounds = self.bandwidth, 0
            self._enter(State.PROBE_UP, now)
        elif state is State.PROBE_UP and (is_full or not is_limited or self._flat_rounds >= 2):
            self._enter(State.PROBE_DOWN, now)

    def _enter(self, state: State, now: float) -> None:
        self.state, self._state_at, self._in_state = state, now, 0
