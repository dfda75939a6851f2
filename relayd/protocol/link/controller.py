"""A link's congestion controller: BBR (draft-ietf-ccwg-bbr), which gives a window and a pacing rate.

It departs from the draft in two matters. A packet lost at random has had its airtime, so it counts as
served, and only loss beyond the link's own is a sign of congestion. And where a link serves in bunches the
pacer stands aside, so that the window follows each rise in the rate at once.
"""

import math
from enum import Enum, auto

from relayd.protocol.link.bandwidth import FILTER_ROUNDS, Bandwidth
from relayd.protocol.link.measurement import SURE_PACKETS, Round, WindowedMax
from relayd.protocol.link.own_loss import DOUBTFUL_LOSS, OwnLoss, Verdict

# The draft's constants.
_MOST_GAIN, _WINDOW_GAIN, _PROBE_RTT_WINDOW_GAIN = 2.77, 2.0, 0.5
_FULL_GROWTH, _FULL_ROUNDS = 1.25, 3  # the pipe is full once the bandwidth has grown by less for so long
_LEAST_PACKETS, _MIN_RTT_SECONDS, _PROBE_RTT_SECONDS = 4, 10.0, 0.2
_KEPT, _LOSS_WAIT = 0.7, 2.0  # after an overflow: the share kept in flight, and seconds to the next probe
# Of the pipe, for TCP in a tunnel. With 2, a fall in the rate delays other flows more than bare Cubic.
_TUNNEL_WINDOW_GAIN = 1.25
_STARTUP_GAIN = 2.0  # of a window each round trip, as Linux paces slow start
# The gains of one cycle of probing, a round each, as in the draft's first version. Its later, slower cycle is
# there to share a queue with Reno, and would leave a radio link's changes of rate unused for seconds.
_UP, _CRUISE_ROUNDS = 1.25, 6
_QUEUED_UP = 1.05  # of the most in flight, in a probe that meets a queue: about Cubic's pace
_PROBE_GROWTH = 1.1  # of the bandwidth, for which a probe goes on: under half of what it tries for
_QUEUEING_GAIN = 0.95  # while a queue stands: loss and chance make the bandwidth seem a few percent more
_LEAST_CEILING = 1.1  # of the pipe: a lost packet stays in flight until a later one shows its loss
_LEAST_PACED = 2  # packets a round trip, which any queue holds, so that a low estimate can recover
# A trial sends this share of what has been arriving. A blackout can look like a policer, so the cruise after
# the first is one round. Each later one is so many times longer, up to so many rounds.
_TRIAL_SHARE, _TRIAL_BACKOFF, _MOST_TRIAL_CRUISE = 0.85, 6, 40
_MOST_DOUBLINGS = 4  # of the time between the trials of a link whose repair is at its cap: to about a minute
_INITIAL_RTT = 0.333  # seconds, as in RFC 9002
# The first window is so many packets, as content networks use, or so many seconds of a narrow link.
_FIRST_PACKETS, _FIRST_SECONDS = 16, 1.0
_FREE_SECONDS = 5.0  # for which a link must have kept up with live traffic, before that is not held back
_LONE_SECONDS = 1.0  # in which a second round must show that, or the first was only a stall or an outage
# Seconds of the bandwidth in the window, at most: for bunched acknowledgements, as in Linux; and for live
# traffic, which is a usual queue.
_MOST_AGGREGATION, _LIVE_QUEUE = 0.1, 0.3
_AGGREGATED_PACKETS = 10  # that are allowed for on a slow link all the same: one turn of a half-duplex radio
_USUAL_BUNCH = 0.5  # of the pipe: two of the four acknowledgements in a round trip, as when one is lost
_BUNCHING_LOSS = 0.05  # beyond which lost acknowledgements make bunches of their own
_LEAST_QUEUE = 0.016  # seconds of delay that count as a queue: the most that HyStart++ waits for (RFC 9406)
_QUEUE_SHARE = 0.1  # of live traffic's latency, which counts as one too, down to a quarter of that
_QUEUE_PACKETS = 3  # in flight. With fewer, a longer round trip is only that of a longer packet
_SLOW_RTT = 0.5  # seconds that stand for a round trip in the least pacing rate, where no queue lengthens it
# A real queue grows, drains or overflows. One that varies by less than this share for so many seconds and
# rounds is a longer route.
_FLAT_SHARE, _FLAT_SECONDS, _FLAT_ROUNDS = 0.25, 0.7, 3
_DEEPEST_SECONDS = 10.0  # for which the longest queue is remembered


class State(Enum):
    STARTUP = auto()
    PROBE_UP = auto()
    PROBE_DOWN = auto()  # which is the draft's Drain too
    TRIAL = auto()  # in its place, on a link that shows no queue
    CRUISE = auto()
    PROBE_RTT = auto()


class Controller:
    def __init__(self, packet_bytes: float, rtt: float | None, now: float) -> None:
        """`rtt` is the handshake's, if this end could time that."""
        self.state, self._own_loss, self._bandwidth = State.STARTUP, OwnLoss(), Bandwidth()
        self.loss = self._own_loss.estimate
        self.packet_bytes, self.min_rtt = packet_bytes, _INITIAL_RTT if rtt is None else rtt
        self.slack = self.ack_wait = 0.0  # seconds that packets are reordered, and that ACKs are held back
        self.latency = math.inf  # that its live traffic has for repair
        self.is_elastic = True  # its senders slow down when they wait
        self.is_capped = False  # its live traffic would take more repair than it may
        self.full_at = -math.inf  # when the link last showed that it carries no more
        self.is_free, self._limited_at = True, -math.inf

        self._rounds = self._in_state = self._flat_rounds = self._full_rounds = self._trial_cruise = 0
        self._state_at, self._first_packets = now, float(_FIRST_PACKETS)
        self._full_rate, self._extra_acked = 0.0, WindowedMax(FILTER_ROUNDS)
        self._arriving = self._arrived = self._policed_rate = math.inf  # bytes a second that were not lost
        self._most_in_flight = math.inf  # the draft's inflight_longterm
        self._cut_round = self._cut_at = -math.inf  # when it last caused loss
        self._recent_runs = 0  # of losses, since a round that had none
        self._has_buffer: bool | None = None  # whether it showed a queue when it was last full
        self._tried_at, self._doubts = -math.inf, 0
        self._was_free = self._is_doubting = False  # before this trial; and whether that had only a doubt

        self._has_rtt, self._rtt, self._is_queueing = rtt is not None, self.min_rtt, False
        self._min_rtt_at, self._calm_at = now, -math.inf
        self._probed_rtt = math.inf
        self._deepest = WindowedMax(_DEEPEST_SECONDS)
        self._flat: list[tuple[float, float]] = []  # each round's time and least RTT, since the queue moved

    @property
    def bandwidth(self) -> float:
        """Bytes a second that the link serves, whether or not it then loses them."""
        return min(self.most_bandwidth, self._policed_rate / (1 - self._own_loss.rate))

    @property
    def most_bandwidth(self) -> float:
        measured = self._bandwidth.rate(self._own_loss.rate)
        return measured or _LEAST_PACKETS * self.packet_bytes / max(self.min_rtt, _LEAST_QUEUE)

    @property
    def bdp(self) -> float:
        return self.bandwidth * (self.min_rtt + self.slack + self.ack_wait)

    @property
    def first_window(self) -> float:
        """In Startup the engine grows the window from this, and the pacing rate with it."""
        return max(self._first_packets * self.packet_bytes, self._least_window)

    @property
    def window(self) -> float:
        if self.state is State.PROBE_RTT:
            return max(_PROBE_RTT_WINDOW_GAIN * self.bdp, self._least_window)
        most_bunched = max(_MOST_AGGREGATION * self.bandwidth, _AGGREGATED_PACKETS * self.packet_bytes)
        extra = min(self._extra_acked.value, most_bunched)
        pipe, least = _WINDOW_GAIN * self.bdp, self._least_window
        if self.state is State.STARTUP:
            least = self.first_window
        elif self.state is State.PROBE_DOWN:
            pipe = self.bandwidth * (self.min_rtt + self.slack)
        elif self.is_elastic and self.latency < math.inf:  # lost packets stay in flight for longer
            pipe = min(_TUNNEL_WINDOW_GAIN / (1 - self._own_loss.rate) * self.bdp, pipe)
        return max(min(pipe + extra, self._ceiling), least)

    @property
    def is_urgent(self) -> bool:
        """This round only waits for a change to take effect, so it need not wait for enough packets."""
        is_brief = self.state in (State.STARTUP, State.PROBE_DOWN, State.PROBE_RTT)
        return is_brief or (self.state is State.TRIAL and not self._in_state)

    @property
    def calm_rtt(self) -> float:
        """Beyond this, a packet has met a queue."""
        own = self.min_rtt + self.slack + 2 * self._packet_time
        return own + min(max(_QUEUE_SHARE * self.latency, _LEAST_QUEUE / 4), _LEAST_QUEUE)

    @property
    def full_rtt(self) -> float:
        """Beyond this, the queue may be near full: it is half as long as it has lately been."""
        own = self.min_rtt + self.slack + self._packet_time
        return min(own + max(self._deepest.value - own, _LEAST_QUEUE / 4) / 2, self.calm_rtt)

    @property
    def live_rate(self) -> float:
        """A window would not keep live traffic to a policer's rate, nor its bursts from a short queue."""
        is_short = not self._has_buffer or self._deepest.value < self.min_rtt + _LEAST_QUEUE
        is_paced = is_short or self.is_elastic
        return self.pacing_rate if is_paced and not self.is_free else math.inf

    def live_window(self, may_wait: bool) -> float:
        """Live traffic is not held back unless the link has lately been its limit.

        Traffic that does not slow down gains nothing by waiting here, so it may fill the link's own queue.
        """
        if self.is_free:
            return math.inf
        roomy = min(_WINDOW_GAIN * self.bdp + _LIVE_QUEUE * self.most_bandwidth, self._ceiling)
        return self.window if may_wait or self.state is State.PROBE_RTT else max(roomy, self.window)

    @property
    def pacing_rate(self) -> float:
        return self.pacing_rate_for(self.window)

    def pacing_rate_for(self, window: float) -> float:
        if self.state is State.STARTUP:
            return _STARTUP_GAIN * window / max(self.min_rtt + self.slack, _LEAST_QUEUE)
        gain = 1.0
        if self.state is State.PROBE_UP:  # the longer that the bandwidth keeps up, the bolder
            gain = _UP ** (1 + min(self._in_state, FILTER_ROUNDS) // 2)
        elif self.state is State.TRIAL:
            gain = _TRIAL_SHARE * self._arriving / self.bandwidth
        elif self.state is State.PROBE_RTT:  # on a slow link even the least window holds a queue
            gain = _TRIAL_SHARE
        elif self._is_queueing:
            gain = _QUEUEING_GAIN
        rtt = max(self._rtt, _LEAST_QUEUE if self._has_buffer else _SLOW_RTT)
        least_rate = _LEAST_PACED * self.packet_bytes / rtt
        return max(self.bandwidth * min(gain + self._bunching, _MOST_GAIN), least_rate)

    def on_round(self, sample: Round, now: float) -> None:
        if sample.most_rtt <= self.full_rtt and not self._is_queueing:  # so lost ACKs hid no queue
            sample = sample._replace(calm=(sample.packets, sample.lost, sample.runs))
        self._rounds, self._in_state, self._rtt = self._rounds + 1, self._in_state + 1, sample.mean_rtt
        if not self._has_rtt:
            self.min_rtt, self._has_rtt = sample.least_rtt, True
        if self._rounds == 1:  # it had a probe of the MTU, whose extra delay is the time of a full packet
            packet_time = sample.most_rtt - min(self.min_rtt, sample.least_rtt)
            self._first_packets = _FIRST_SECONDS / max(packet_time, _FIRST_SECONDS / _FIRST_PACKETS)
        mean_packet = (sample.acked_bytes + sample.lost_bytes) / max(sample.packets, 1)
        has_queue = sample.least_rtt > self.calm_rtt and sample.most_in_flight > _QUEUE_PACKETS * mean_packet
        self._is_queueing = sample.least_rtt > self.full_rtt
        verdict = self._on_loss(sample, now)
        self._deepest.add(sample.most_rtt, now)
        is_full = has_queue or verdict is not Verdict.NONE
        if self.state is not State.TRIAL:
            self._was_free = self.is_free
        # A file whose bursts are mostly lost has met a limit, though it pauses between them.
        is_wasteful = self.latency == math.inf and sample.lost > DOUBTFUL_LOSS * max(
            sample.packets, SURE_PACKETS
        )
        is_limited = is_full or is_wasteful or not sample.is_app_limited
        if is_full:
            self.full_at, self._full_rounds = now, self._full_rounds + 1
            has_overflowed = verdict is Verdict.OVERFLOW and 2 * sample.calm[0] < sample.packets
            self._has_buffer = verdict is Verdict.NONE or has_overflowed
        if is_full or (is_limited and not self.is_free):
            self._limited_at = now
        self.is_free = now - self._limited_at > _FREE_SECONDS
        is_lone = self._full_rounds == 1 and _LONE_SECONDS < now - self.full_at < math.inf
        if is_lone and not is_limited and self.latency < math.inf:
            self._set_free()
        self._update_bandwidth(sample, is_limited)
        self._update_min_rtt(sample, has_queue, now)
        self._step(sample, is_limited, is_full and not self.is_free, now)

    @property
    def _packet_time(self) -> float:
        """The least round trip may be that of a short packet. A full one takes so much longer."""
        return self.packet_bytes / self.bandwidth if self._bandwidth.rate(0) else 0.0

    @property
    def _bunching(self) -> float:
        """From 0 to 1. A link that serves in bunches may have room in each, which pacing would not find."""
        if not self._has_buffer or self.state is State.PROBE_RTT or self.loss.loss_rate > _BUNCHING_LOSS:
            return 0.0
        pipes = self._extra_acked.value / max(self.bdp, _AGGREGATED_PACKETS * self.packet_bytes)
        return min(max(pipes - _USUAL_BUNCH, 0), 1)

    @property
    def _ceiling(self) -> float:
        return max(self._most_in_flight, _LEAST_CEILING * self.bdp)

    @property
    def _least_window(self) -> float:
        """So many packets must make the round trip."""
        return _LEAST_PACKETS * self.packet_bytes / (1 - self._own_loss.rate) ** 2

    def _on_loss(self, sample: Round, now: float) -> Verdict:
        own_loss = self._own_loss
        if self.state is State.TRIAL:  # whose first round was partly sent before it
            if self._in_state >= 2 and own_loss.on_trial(sample, now) + self._is_doubting > 0:
                self._forget_limits()
                if self._was_free:  # else one lucky trial would undo all that had shown the link to be full
                    self._set_free()
            return Verdict.NONE
        # A file starts in bursts, which lose their tails to any short queue or policer.
        is_bursting = self.state is State.STARTUP and self.latency == math.inf
        is_gentle = self._has_buffer is not False or sample.is_app_limited
        if self._rounds <= 2 and sample.most_rtt > self.min_rtt + _LEAST_QUEUE:
            return Verdict.NONE  # with no bandwidth yet, the engine could not tell which packets met a queue
        is_testing = self.state is State.PROBE_UP and not is_gentle
        judged = sample.with_runs_as_one() if is_bursting else sample
        # A lone run of losses, with no burst to explain it, is a fade. Sending less would not cure it.
        self._recent_runs = self._recent_runs + sample.runs if sample.lost else 0
        is_lone = self._recent_runs == 1 and not sample.calm[1]
        if is_lone and sample.most_in_flight < _MOST_GAIN * self.bdp:
            judged = sample._replace(lost=0)
        verdict = own_loss.judge(judged, is_gentle, is_testing, now)
        sent = sample.acked_bytes + sample.lost_bytes
        if sent <= _LEAST_PACKETS * self.packet_bytes:
            return Verdict.NONE
        if verdict is Verdict.POLICED:
            self._policed_rate = max(sample.acked_bytes, self.packet_bytes) / sample.seconds
        elif verdict is Verdict.OVERFLOW and self._rounds > self._cut_round + 1:  # else it is the same one
            self._cut_round = self._rounds
            held = sample.most_in_flight - (sent - sample.served(own_loss.rate))
            self._most_in_flight = _KEPT * max(held, sample.most_in_flight / 2)
        elif self.state is State.PROBE_UP and sample.most_in_flight >= self._ceiling:
            if not self._is_queueing:
                self._most_in_flight = _UP * self._ceiling
            elif self.window >= self._ceiling:  # else more would only let live traffic fill the queue again
                self._most_in_flight = _QUEUED_UP * self._ceiling
        if verdict is not Verdict.NONE:
            self._cut_at = now
        return verdict

    def _update_bandwidth(self, sample: Round, is_limited: bool) -> None:
        arrived = sample.acked_bytes / sample.seconds
        self._bandwidth.add(sample, self._own_loss.rate, is_limited)
        self._extra_acked.add(sample.extra_acked, self._rounds)
        if self.state is not State.TRIAL:  # a policer lets one round's burst through, so take the less of two
            self._arriving = min(arrived, self._arrived, self.bandwidth * (1 - self._own_loss.rate))
        self._arrived = arrived if sample.packets >= SURE_PACKETS else math.inf
        if arrived >= (_FULL_GROWTH if self.state is State.STARTUP else _PROBE_GROWTH) * self._full_rate:
            self._full_rate, self._flat_rounds = arrived, 0
        else:
            self._flat_rounds += is_limited and sample.packets >= SURE_PACKETS

    def _update_min_rtt(self, sample: Round, has_queue: bool, now: float) -> None:
        flat, least = self._flat, sample.least_rtt
        self._probed_rtt = min(self._probed_rtt, least)
        if sample.mean_rtt <= self.full_rtt and sample.packets >= SURE_PACKETS:
            self._calm_at = now
        if not (has_queue and flat and abs(least - flat[0][1]) < _FLAT_SHARE * (least - self.min_rtt)):
            flat.clear()
        flat[_FLAT_ROUNDS:] = [(now, least)]
        flat_for = now - flat[0][0] if len(flat) > _FLAT_ROUNDS else 0.0
        # A sender that waits for the link keeps a flat queue itself, and so does one that overflows it.
        makes_none = sample.is_app_limited and not self.is_elastic and self._cut_at < self._calm_at
        is_longer = flat_for >= _FLAT_SECONDS and makes_none
        exceeds_window = flat_for >= 2 * _FLAT_SECONDS and self.window / self.bandwidth < least
        is_stale = exceeds_window or now - self._min_rtt_at > _MIN_RTT_SECONDS
        if is_longer:
            self._set_free()
        if least <= self.min_rtt or is_longer or (is_stale and sample.is_app_limited and not has_queue):
            self.min_rtt, self._min_rtt_at = least, now
        elif least <= self.min_rtt + self._packet_time + max(_LEAST_QUEUE, self.min_rtt / 8) / 2:
            self._min_rtt_at = now  # it is near enough to need no probe
        elif is_stale and self.state is not State.PROBE_RTT:
            self._probed_rtt = math.inf
            self._enter(State.PROBE_RTT, now)

    def _step(self, sample: Round, is_limited: bool, is_full: bool, now: float) -> None:
        state, rounds = self.state, self._in_state
        down = State.PROBE_DOWN if self._has_buffer else State.TRIAL
        has_room = self._has_buffer and sample.mean_rtt < self.full_rtt
        is_queueing = self._is_queueing and self._has_buffer
        is_due = rounds >= (2 if has_room else _CRUISE_ROUNDS) and now - self._cut_at > _LOSS_WAIT
        if self._has_buffer is False:
            is_due = rounds >= self._trial_cruise
        # Its repair may have been answering a policer from the start, so that the loss never rose.
        is_doubtful = self.is_free and self.is_capped and not self._has_buffer
        is_time = now - self._tried_at > _FREE_SECONDS * 2 ** min(self._doubts, _MOST_DOUBLINGS)
        if is_doubtful and is_time and sample.packets >= 2 * SURE_PACKETS:
            self._enter(State.TRIAL, now)
            self._is_doubting, self._doubts = True, self._doubts + 1
            self._has_buffer, self.is_free, self._limited_at = False, False, now
        elif state is State.STARTUP and (self._flat_rounds >= _FULL_ROUNDS or is_full):
            self._has_buffer = bool(self._has_buffer)
            self._enter(down, now)
        elif state is State.PROBE_RTT and rounds >= 2 and now - self._state_at >= _PROBE_RTT_SECONDS:
            self._end_probe_rtt(now)
        elif state is State.TRIAL and rounds >= 2 and self._has_buffer is None:  # nothing has held it back
            self._probe(now)
        elif state is State.PROBE_DOWN or (state is State.TRIAL and rounds >= 2):
            self._enter(State.CRUISE, now)
        elif state is State.CRUISE and is_full and down is State.TRIAL:
            self._enter(down, now)
        elif state is State.CRUISE and is_due:
            self._probe(now)
        elif state is State.PROBE_UP and (is_full or is_queueing or not is_limited or self._flat_rounds >= 2):
            self._enter(down if is_limited else State.CRUISE, now)

    def _end_probe_rtt(self, now: float) -> None:
        """On a slow link the least window is itself a queue, which the probe cannot see past."""
        held = self._least_window / self.bandwidth + 2 * self._packet_time
        if self._probed_rtt <= self.calm_rtt:
            self.min_rtt = self._probed_rtt
        elif self._packet_time < _LEAST_QUEUE or self._probed_rtt > held:
            self._set_free()  # what seemed a queue was a longer route
            self.min_rtt = self._probed_rtt
        self._min_rtt_at = now
        self._enter(State.CRUISE, now)

    def _forget_limits(self) -> None:
        self._most_in_flight = self._policed_rate = math.inf
        self._has_buffer, self._trial_cruise = None, 0

    def _set_free(self) -> None:
        """The signs that the link was full have proved false."""
        self._forget_limits()
        self.is_free, self.full_at, self._limited_at = True, -math.inf, -math.inf

    def _probe(self, now: float) -> None:
        self._full_rate, self._flat_rounds = self.bandwidth * (1 - self._own_loss.rate), 0
        self._policed_rate = math.inf
        self._enter(State.PROBE_UP, now)

    def _enter(self, state: State, now: float) -> None:
        self.state, self._state_at, self._in_state, self._is_doubting = state, now, 0, False
        if state is State.TRIAL:
            self._tried_at, self._trial_cruise = (
                now,
                min(_TRIAL_BACKOFF * self._trial_cruise or 1, _MOST_TRIAL_CRUISE),
            )
