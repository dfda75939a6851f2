"""A link with acknowledgements. Each round of them steers its window, its timers and its tables."""

import math

from relayd.native.engine import LINK_MESSAGES
from relayd.planning.loss import LossModel
from relayd.protocol.context import Context
from relayd.protocol.link.controller import Controller, State
from relayd.protocol.link.link import HEADER_BYTES, RARE_LOSS, ROOM_SHARE, Link
from relayd.protocol.link.mailbox import Mailbox
from relayd.protocol.link.measurement import Meter, Round, WindowedMax, has_changed
from relayd.protocol.settings import LinkSettings
from relayd.protocol.wire.limits import BASE_MTU
from relayd.protocol.wire.messages import AckPolicy

_ROUND, _STARTUP_ROUND = 0.05, 0.01  # seconds between turns, at least, since each wakes Python
# A link with no news for so many rounds rests for so many seconds between turns. News is a queue, a loss that
# is so many deviations too high, or so many times the traffic.
_STEADY_ROUNDS, _REST, _NEWS_DEVIATIONS, _NEWS_GROWTH = 20, 0.25, 3.0, 1.5
_CROWDED_SECONDS = 30.0  # after it was full, in which a link may be nearly so, and gets no rest
_MEMORY = 1.0  # seconds: longer than any link reorders
_PROBE_BACKOFF = (
    0.15  # growth of the probe timeout: slow, since on these links a silence is seldom congestion
)
# A link is silent after so many probes and seconds at least, once its loss would take that many so rarely.
_SILENT_PROBES, _SILENT_SECONDS, _SILENT_CHANCE = 3, 0.1, 0.01
_MOST_PROBES, _MOST_SECONDS = 8, 0.8  # and after both of these in any case, since its loss may be overrated
_OUTAGE_SECONDS = 0.5  # of silence, beyond which what was lost says nothing of the link
_REORDERING_SECONDS, _REORDERING_MARGIN = 10.0, 1.25  # for which the worst is remembered, and on top of it
_FIRST_RTTS = 3  # of the handshake's, for the first probe timeout, as in RFC 9002
_FIRST_PROBE = 1.0  # seconds at most, since a host that was stopped may have delayed the handshake
_RTT_ROUNDS = 4  # whose longest RTT the probe timeout allows for
_ACKS_A_ROUND, _ACKS_A_LATENCY = 4, 16
_USUAL_ACK_DELAY = 0.025  # seconds: QUIC's
_LEAST_ACK_DELAY, _MOST_ACK_DELAY = 0.002, 0.2  # seconds: a timer's grain, and RFC 1122's usual delay
_ACK_BYTES, _ACK_SHARE = 70, 0.05  # of a packet that only acknowledges; and of the link's rate, for those
_TIMER_SLACK = 0.001  # seconds
_DRAIN_SECONDS = 0.5  # in which the room that is kept from spare packets would empty a standing queue
_ROOM_GROWTH = 1.05  # of the bandwidth that spare packets may use, each second since the link was full
_SPARE_QUEUE = 1.6  # packets that spare ones may queue behind. More would lengthen every round of repair
_BACKLOG_SECONDS = 0.5  # for which originals may keep waiting before they go ahead of repair
_LIVE_SECONDS = 1.0  # after its last datagram, for which live traffic is taken to go on
_MESSAGES = 32  # in flight, beside two for each route: the parts of a receiver's longest answer, twice
_QUANTUM_SECONDS, _MOST_QUANTUM = 0.001, 64 << 10  # of a file, that leave together; and bytes. As in BBR
_MOST_PINGS = 8  # in a probe, beyond the first: about half a full packet


class TwoWayLink(Link):
    is_one_way = False
    _most_rtt: WindowedMax

    def __init__(self, context: Context, settings: LinkSettings, now: float) -> None:
        super().__init__(context, settings, now)
        self.peers_guard = 0.0  # as in its last `AckPolicy`
        self.queue_delay = 0.0
        self.probing_since = math.inf  # if its probes are not being answered
        self._probes = self._sent_before_probes = 0.0  # as of the last turn; and packets of data
        self._is_silent, self._had_outage, self._round_ends = False, False, now
        self._policy = AckPolicy(math.inf, math.inf, 0.0)
        self._reordering, self._rounds = WindowedMax(_REORDERING_SECONDS), 0
        self._unqueued_at, self._standing_queue = now, 0.0
        self._steady_rounds, self._news_lost = 0, math.inf
        self.engine.set_link(self.slot, memory=_MEMORY, ack_delay=_LEAST_ACK_DELAY)
        self.engine.set_link(self.slot, quantum_time=_QUANTUM_SECONDS, most_quantum=_MOST_QUANTUM)
        self._begin(math.inf, False, now)

    def start(self, rtt: float, is_exact: bool, now: float) -> None:
        """It has its first session. `rtt` is the handshake's, or at the end that answers, a bound on that."""
        self.is_up = True
        self._begin(rtt, is_exact, now)

    def on_handshake(self, rtt: float, now: float) -> None:
        """A later one. A stopped host may have stretched the last round, and an idle link ends no other."""
        self._most_rtt = WindowedMax(_RTT_ROUNDS, min(_FIRST_RTTS * rtt, self._most_rtt.value))
        self._steer(now)

    @property
    def is_measured(self) -> bool:
        return self._rounds > 0

    @property
    def loss(self) -> LossModel:
        return self.settings.loss or self.controller.loss.model

    @property
    def mtu(self) -> int:
        demand = self.demand
        return max(min(self.mtu_search.mtu, demand.mtu or demand.blind_mtu or BASE_MTU), demand.blind_mtu)

    @property
    def rate(self) -> float:
        return min(self.controller.bandwidth, super().rate)

    @property
    def best_rate(self) -> float:
        return min(self.controller.most_bandwidth, super().rate)

    @property
    def is_full(self) -> bool:
        return not self.controller.is_free or super().is_full

    @property
    def rtt(self) -> float:
        return self._rtt

    @property
    def round_time(self) -> float:
        """The next packet must show the gap, or else a probe."""
        gap = min(1 / self._packets.value if self._packets.value else math.inf, self._probe_timeout)
        return self.rtt + gap + self._reordering.value * _REORDERING_MARGIN + _TIMER_SLACK

    @property
    def is_silent(self) -> bool:
        return self._is_silent or not self.is_up

    def on_ack_policy(self, policy: AckPolicy) -> None:
        self.peers_guard = policy.guard
        self.engine.set_link(self.slot, ack_delay=policy.delay, gap_ack_delay=policy.gap_delay)

    def turn(self, now: float) -> None:
        self._read(now)
        counts = self.counts
        self._had_outage |= self._is_silent and now - self.probing_since > _OUTAGE_SECONDS
        self._judge_silence(now)
        self._search_mtu(now)
        is_urgent = self.controller.is_urgent
        if counts["acked_sent_at"] >= self._round_ends and (
            sample := self._meter.end_round(counts, is_urgent)
        ):
            self.engine.start_round(self.slot)
            self._measure(sample.without_losses() if self._had_outage else sample, now)
            self._had_outage = False
            self._round_ends = now + max(self._least_round - self.rtt, 0)
            self._rest(sample, now)
            self._steer(now)
        self._set_wake(now)
        self.release_messages(now)

    def release_messages(self, now: float) -> None:
        most = min(_MESSAGES + 2 * self.demand.routes, LINK_MESSAGES)
        self.mailbox.release(0 if self.is_silent else most - int(self.counts["messages"]), now)

    def is_drained(self, since: float) -> bool:
        counts = self.engine.link_counts(self.slot)
        is_idle = not (counts["in_flight"] or counts["messages"] or self.mailbox.held)
        has_moved_on = not counts["messages"] and counts["acked_sent_at"] > since + 2 * self.round_time
        return self.is_silent or is_idle or has_moved_on

    def _new_mailbox(self, context: Context) -> Mailbox:
        return Mailbox(context, self.slot)

    def _begin(self, rtt: float, is_exact: bool, now: float) -> None:
        self.controller = Controller(BASE_MTU + HEADER_BYTES, rtt if is_exact else None, now)
        self._rtt, self._meter = self.controller.min_rtt, Meter(self.counts, now)
        self._most_rtt = WindowedMax(_RTT_ROUNDS, min(_FIRST_RTTS * rtt, _FIRST_PROBE))
        self._round_ends = now
        self._steer(now)

    def _judge_silence(self, now: float) -> None:
        probes, sent = self.counts["probes"], self.counts["data_sent"]
        probes_before, self._probes = self._probes, probes
        if not probes:
            self.probing_since, self._is_silent = math.inf, False
            return
        if not 0 < probes_before <= probes:  # it has been answered since the last turn
            self.probing_since, self._sent_before_probes = now - probes * self._probe_timeout, sent
        seconds = now - self.probing_since
        # Data asks for an answer as a probe does, though several packets may share one.
        asked = max(probes, min(sent - self._sent_before_probes, seconds / self._ack_wait))
        is_long = probes >= _MOST_PROBES and seconds >= _MOST_SECONDS
        self._is_silent = (
            probes >= _SILENT_PROBES
            and seconds >= max(_SILENT_SECONDS, 2 * self.controller.min_rtt)
            and (is_long or (1 - self._answer_chance) ** asked < _SILENT_CHANCE)
        )

    def _measure(self, sample: Round, now: float) -> None:
        counts, controller = self.counts, self.controller
        self._rounds, self._rtt = self._rounds + 1, sample.mean_rtt
        self._reordering.add(sample.reordering, now)
        self._most_rtt.add(sample.most_rtt, self._rounds)
        self._note_rates(now)
        if counts["least_live_wait"] < _TIMER_SLACK or counts["least_live_wait"] == math.inf:
            self._unqueued_at = now
        controller.slack, controller.latency = self._reordering.value, self.demand.latency
        controller.ack_wait = min(self._ack_wait, sample.least_rtt / _ACKS_A_ROUND)
        controller.is_elastic = self.demand.is_elastic
        controller.packet_bytes = self.mtu + HEADER_BYTES
        controller.is_capped = self.budget_share < 1 and not self._is_short_of_room
        controller.on_round(sample, now)
        self.queue_delay = max(sample.least_rtt - controller.min_rtt, 0)
        self._standing_queue = max(sample.least_rtt - controller.calm_rtt, 0)

    def _steer(self, now: float) -> None:
        controller, engine = self.controller, self.engine
        is_in_startup = controller.state is State.STARTUP
        window = (
            controller.first_window if is_in_startup else controller.window
        )  # which the engine then grows
        is_elastic, is_overloaded = self.demand.is_elastic, now - self._unqueued_at > _BACKLOG_SECONDS
        if not is_elastic and now - self._live_at < _LIVE_SECONDS:  # a file must not make a queue before it
            window = min(window, self._window_within(controller.calm_rtt, 1, now))
        engine.set_link(self.slot, window=window, pacing_rate=controller.pacing_rate_for(window))
        self._tell_ack_policy(now)
        spare_window = self._window_within(controller.min_rtt + controller.slack, _SPARE_QUEUE, now)
        pipe = max(controller.bdp, 8 * controller.packet_bytes)
        engine.set_link(
            self.slot, slow_start=is_in_startup, calm_rtt=controller.calm_rtt, full_rtt=controller.full_rtt,
            ack_wait=self._ack_wait,
            bandwidth=controller.bandwidth, live_window=controller.live_window(is_elastic),
            is_elastic=is_elastic,
            spare_window=spare_window + window * bool(self.demand.files),  # a file takes none of it
            repair_first=is_elastic or not is_overloaded,
            reordering=self._reordering.value * _REORDERING_MARGIN, probe_timeout=self._probe_timeout,
            probe_backoff=1 + _PROBE_BACKOFF * self._answer_chance,
            ack_bytes=min(controller.window, pipe) / _ACKS_A_ROUND,
        )  # fmt: skip
        self._search_mtu(now)
        self._plan(now)
        self._set_wake(now)

    def _search_mtu(self, now: float) -> None:
        self.mtu_search.most = self.demand.mtu
        if not self.is_silent and (size := self.mtu_search.probe(self.counts, now)):
            self.engine.ping(self.slot, size)
            self.engine.ping(self.slot, 0)  # whose answer shows if the probe was lost
        self.engine.set_link(self.slot, mtu=self.mtu)

    def _rest(self, sample: Round, now: float) -> None:
        """A turn costs a small host as much as dozens of packets, and on a steady link it changes little."""
        controller, counts = self.controller, self.counts
        has_room = sample.is_app_limited and now - controller.full_at > _CROWDED_SECONDS
        has_news = sample.most_rtt > controller.calm_rtt or counts["lost_packets"] > self._news_lost
        self._steady_rounds = self._steady_rounds + 1 if has_room and not has_news else 0
        if self._steady_rounds < _STEADY_ROUNDS:
            self._news_lost = math.inf
            self.engine.set_link(self.slot, rest_until=0)
            return
        rounds = max(_REST / sample.seconds, 1)
        lost = rounds * sample.packets * controller.loss.loss_rate
        self._news_lost = counts["lost_packets"] + lost + _NEWS_DEVIATIONS * math.sqrt(lost)
        self.engine.set_link(
            self.slot, rest_until=max(now + _REST - self.rtt, 0), news_lost=self._news_lost,
            news_acked=counts["acked_bytes"] + _NEWS_GROWTH * rounds * sample.acked_bytes,
        )  # fmt: skip

    def _set_wake(self, now: float) -> None:
        is_waiting = self.mtu_search.is_searching or self.mailbox.held
        if is_waiting:
            self.engine.set_link(self.slot, rest_until=0)
        wake_after = 0 if is_waiting else max(self._round_ends, 0)
        self.engine.set_link(self.slot, wake_after=wake_after, turn_gap=self._least_round)
        self.engine.set_link(self.slot, more_pings=self._more_pings)

    @property
    def _more_pings(self) -> float:
        """A run of losses may take the probe or its answer, and a full window then sends nothing."""
        return 0 if self._is_silent else min(2 * max(self.controller.loss.mean_burst - 1, 0), _MOST_PINGS)

    @property
    def _least_round(self) -> float:
        return (
            _STARTUP_ROUND
            if self.controller.state is State.STARTUP and not self._live_bytes.value
            else _ROUND
        )

    @property
    def mean_queue(self) -> float:
        return max(self.rtt - self.controller.min_rtt, 0)

    @property
    def _rate_cap(self) -> float:
        return min(
            super()._rate_cap, self.controller.live_rate if self.demand.latency < math.inf else math.inf
        )

    @property
    def sending_rate(self) -> float:
        return min(super()._rate_cap, max(self.controller.bandwidth, self.controller.pacing_rate))

    def _live_rate(self, now: float) -> float:
        return self._likely_rate(now) * (ROOM_SHARE - self._standing_queue / _DRAIN_SECONDS)

    def _likely_rate(self, now: float) -> float:
        growth = math.pow(_ROOM_GROWTH, min(now - self.controller.full_at, 600))
        return min(self.controller.bandwidth * growth, self.settings.rate or math.inf)

    def _window_within(self, rtt: float, packets: float, now: float) -> float:
        """The bytes in flight at that round trip, and so many packets more."""
        controller = self.controller
        return self._likely_rate(now) * (rtt + controller.ack_wait) + packets * controller.packet_bytes

    @property
    def _answer_chance(self) -> float:
        """That a probe is answered, if the way back loses as much."""
        return (1 - self.loss.loss_rate) ** 2

    @property
    def _probe_timeout(self) -> float:
        return self._most_rtt.value + self._ack_wait

    @property
    def _ack_wait(self) -> float:
        return min(self._policy.delay, _MOST_ACK_DELAY) + _TIMER_SLACK

    def _tell_ack_policy(self, now: float) -> None:
        """Acknowledgements come a few times in each round trip, and often enough to leave time for repair."""
        controller = self.controller
        delay = min(controller.min_rtt / _ACKS_A_ROUND, _USUAL_ACK_DELAY)
        if self.demand.latency < math.inf:
            is_clean = self.loss.loss_rate < RARE_LOSS  # then only a rare last packet waits for a probe
            delay = min(self.demand.latency / _ACKS_A_LATENCY * (1 + 5 * is_clean), _USUAL_ACK_DELAY)
        least = _LEAST_ACK_DELAY
        if controller.state is not State.STARTUP:
            least = max(least, _ACK_BYTES / (_ACK_SHARE * controller.bandwidth))
        delay, gap_delay = (
            min(each, _MOST_ACK_DELAY) for each in (max(delay, least), max(delay / 8, least / 4))
        )
        told, guard = self._policy, self._file_guard
        if self.is_up and (has_changed(told.delay, delay, 1.5) or has_changed(told.guard, guard, 1.5)):
            self._policy = AckPolicy(delay, gap_delay, guard)
            self.mailbox.post(self._policy, now)
