"""One neighbour. Each turn reads the engine's counters for the link, and gives it new settings and tables."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from relayd.native.engine import Engine
from relayd.planning.loss import LossModel
from relayd.protocol.core import messages
from relayd.protocol.core.controller import Controller, State
from relayd.protocol.core.measurement import Meter, Rate, Round, WindowedMax, has_changed
from relayd.protocol.core.messages import AckPolicy, Message, PathReport
from relayd.protocol.core.mtu import MtuSearch
from relayd.protocol.core.recoder import Recoder
from relayd.protocol.link.loss import statistics_of
from relayd.protocol.settings import LinkSettings

HEADER_BYTES = 28  # IPv4's and UDP's
GUARD = 0.001  # seconds for a last round to leave
_ROUND, _STARTUP_ROUND = 0.05, 0.01  # seconds between turns, at least, since each wakes Python
_BURST = 0.002  # seconds' worth that may leave at once: a timer's lateness on a busy host
_MEMORY = 1.0  # seconds: longer than any link reorders
_PROBE_BACKOFF, _LONGEST_PROBE_GAP = 1.15, 1.0  # so that a link is used within about a second of its return
_REORDERING_SECONDS, _REORDERING_MARGIN = 10.0, 1.25  # for which the worst is remembered, and on top of it
_FIRST_RTTS = 3  # of the handshake's, for the first probe timeout, as in RFC 9002
_RTT_ROUNDS = 4  # whose longest RTT the probe timeout allows for
_ACKS_A_ROUND, _ACKS_A_LATENCY = 4, 8
_USUAL_ACK_DELAY = 0.025  # seconds: QUIC's
_LEAST_ACK_DELAY, _MOST_ACK_DELAY = 0.002, 0.2  # seconds: a timer's grain, and RFC 1122's usual delay
_ACK_BYTES, _ACK_SHARE = 70, 0.05  # of a packet that only acknowledges; and of the link's rate, for those
_TIMER_SLACK = 0.001  # seconds
_DRAIN_SECONDS = 0.5  # in which the room that is kept from spare packets would empty a standing queue
_ROOM_SHARE, _ROOM_GROWTH = 0.9, 1.05  # of the bandwidth; and its growth each second since the link was full
_BACKLOG_SECONDS = 0.5  # for which originals may keep waiting before they go ahead of repair


class Demand(NamedTuple):
    """The strictest of what a link's live flows ask of it."""

    has_flows: bool = False  # of any kind
    latency: float = math.inf
    allowed_loss: float = 1.0
    is_elastic: bool = True  # its senders slow down if it waits, so repair need not yield to it


class Link:
    def __init__(
        self,
        engine: Engine,
        slot: int,
        address: Hashable,
        settings: LinkSettings,
        mtu: int,
        rtt: float | None,
        now: float,
    ) -> None:
        self.slot, self.address, self.demand = slot, address, Demand()
        self.mtu_search = MtuSearch(mtu)
        self.controller = Controller(self.mtu_search.mtu + HEADER_BYTES, rtt, now)
        self.rtt = rtt = self.controller.min_rtt
        self.recoders = Recoder(settings), Recoder(settings)
        self.counts = engine.link_counts(slot)
        self._engine, self._settings, self._meter = engine, settings, Meter(self.counts, now)
        self._reordering, self._most_rtt = (
            WindowedMax(_REORDERING_SECONDS),
            WindowedMax(_RTT_ROUNDS, _FIRST_RTTS * rtt),
        )
        self._policy = AckPolicy(math.inf, math.inf)
        self._rounds = self._serial = 0
        self._unqueued_at = now
        self._live_bytes, self._packets = Rate(now), Rate(now)
        self._queue, self._is_in_startup = 0.0, False
        engine.set_link(
            slot, header_bytes=HEADER_BYTES, rate_cap=settings.rate or math.inf, burst=_BURST, memory=_MEMORY,
            probe_backoff=_PROBE_BACKOFF, longest_probe_gap=_LONGEST_PROBE_GAP, ack_delay=_LEAST_ACK_DELAY,
        )  # fmt: skip
        self._steer(now)

    @property
    def loss(self) -> LossModel:
        return self._settings.loss or self.controller.loss.model

    @property
    def round_time(self) -> float:
        """From sending a packet to learning that it was lost: the next one must show the gap, or a probe."""
        gap = min(1 / self._packets.value if self._packets.value else math.inf, self._probe_timeout)
        return self.rtt + gap + self._reordering.value * _REORDERING_MARGIN + _TIMER_SLACK

    def send(self, message: Message) -> None:
        self._serial += 1
        self._engine.send_message(self.slot, messages.encode(message, self._serial))

    def before(self, rest: PathReport) -> PathReport:
        """The path that begins with this link."""
        return PathReport(
            rest.name, rest.hops + 1, min(rest.mtu, self.mtu_search.mtu), rest.delay + self.rtt / 2,
            rest.rounds + self.round_time, max(rest.slowest, self.round_time), max(rest.fade, self._fade),
            rest.reordering + self._reordering.value,
        )  # fmt: skip

    def turn(self, now: float) -> None:
        self.counts = counts = self._engine.link_counts(self.slot)
        if counts["acked_sent_at"] >= self._wake_after and (sample := self._meter.end_round(counts)):
            self._engine.start_round(self.slot)
            self._measure(sample, now)
            self._steer(now)
        search, is_used = self.mtu_search, self.demand.has_flows
        if is_used and (size := search.probe(int(counts["largest_acked"]), counts["acked_sent_at"], now)):
            self._engine.ping(self.slot, size)
        self._engine.set_link(self.slot, mtu=self.mtu_search.mtu)

    def _measure(self, sample: Round, now: float) -> None:
        counts, self._rounds, self.rtt = self.counts, self._rounds + 1, sample.mean_rtt
        self._reordering.add(sample.reordering, now)
        self._most_rtt.add(sample.most_rtt, self._rounds)
        self._live_bytes.add(counts["live_bytes"], now)
        self._packets.add(counts["originals"] + counts["resent"] + counts["spares"], now)
        if counts["least_live_wait"] < _TIMER_SLACK or counts["least_live_wait"] == math.inf:
            self._unqueued_at = now
        self.controller.slack = self._reordering.value
        self.controller.ack_wait = min(self._ack_wait, sample.least_rtt / _ACKS_A_ROUND)
        self.controller.packet_bytes = self.mtu_search.mtu + HEADER_BYTES
        self.controller.on_round(sample, now)
        self._queue = max(sample.least_rtt - self.controller.calm_rtt, 0)

    def _steer(self, now: float) -> None:
        controller, engine = self.controller, self._engine
        self._tell_ack_policy()
        is_in_startup = controller.state is State.STARTUP
        if not (is_in_startup and self._is_in_startup):  # there the engine grows them
            engine.set_link(self.slot, window=controller.window, pacing_rate=controller.pacing_rate)
        self._is_in_startup = is_in_startup
        is_elastic, is_overloaded = self.demand.is_elastic, now - self._unqueued_at > _BACKLOG_SECONDS
        least_round = _STARTUP_ROUND if is_in_startup and not self._live_bytes.value else _ROUND
        self._wake_after = now + max(least_round - self.rtt, 0)
        engine.set_link(
            self.slot, mtu=self.mtu_search.mtu, slow_start=is_in_startup,
            calm_rtt=controller.calm_rtt + self._ack_wait, bandwidth=controller.bandwidth,
            live_window=controller.live_window(is_elastic or is_overloaded),
            is_elastic=is_elastic, repair_first=is_elastic or not is_overloaded,
            reordering=self._reordering.value * _REORDERING_MARGIN, probe_timeout=self._probe_timeout,
            ack_bytes=controller.window / _ACKS_A_ROUND, wake_after=self._wake_after,
        )  # fmt: skip
        self.plan(now)

    def plan(self, now: float) -> None:
        settings, is_fixed = self._settings, self.is_fixed
        for is_bulk, recoder in zip((False, True), self.recoders, strict=True):
            if is_fixed or not (is_bulk or self.demand.latency == math.inf):
                table = recoder.table(self.loss, self.demand.allowed_loss, self._room(now))
                self._engine.set_rule(
                    self.slot, is_bulk, *table, round_time=self.round_time, spare_gap=self._fade,
                    guard=self._file_guard if is_bulk else GUARD, open_loop=is_fixed,
                    mixes_all=not settings.systematic,
                )  # fmt: skip

    @property
    def is_fixed(self) -> bool:
        """Whether its budget is a number, so that acknowledgements play no part in repair."""
        return self._settings.budget is not None

    @property
    def _file_guard(self) -> float:
        """With a fixed budget, a file's batch ends after a silence as long as it takes to send."""
        rate = min(self.controller.bandwidth, self._settings.rate or math.inf)
        return GUARD + self.rtt + (self._settings.budget or 0) * self.controller.packet_bytes / rate

    def _room(self, now: float) -> float:
        """The spare packets that the link can take, for each original."""
        since_full = min(now - self.controller.full_at, 600)
        rate = min(self.controller.bandwidth * _ROOM_GROWTH**since_full, self._settings.rate or math.inf)
        rate *= _ROOM_SHARE - self._queue / _DRAIN_SECONDS
        live = self._live_bytes.value
        return max(rate / live - 1 / (1 - self.loss.loss_rate), 0) if live else math.inf

    @property
    def _fade(self) -> float:
        """Seconds that a run of losses lasts, if runs are longer than by chance."""
        burst = statistics_of(self.loss)[1]
        return burst / self._packets.value if burst > 1 and self._packets.value else 0.0

    @property
    def _probe_timeout(self) -> float:
        return self._most_rtt.value + self._ack_wait

    @property
    def _ack_wait(self) -> float:
        return min(self._policy.delay, _MOST_ACK_DELAY) + _TIMER_SLACK

    def _tell_ack_policy(self) -> None:
        """Acknowledgements come a few times in each round trip, and often enough to leave time for repair."""
        controller = self.controller
        delay = min(controller.min_rtt / _ACKS_A_ROUND, _USUAL_ACK_DELAY)
        if self.demand.latency < math.inf:
            delay = min(self.demand.latency / _ACKS_A_LATENCY, _USUAL_ACK_DELAY)
        least = _LEAST_ACK_DELAY
        if controller.state is not State.STARTUP:
            least = max(least, _ACK_BYTES / (_ACK_SHARE * controller.bandwidth))
        policy = AckPolicy(
            min(max(delay, least), _MOST_ACK_DELAY), min(max(delay / 8, least / 4), _MOST_ACK_DELAY)
        )
        if has_changed(self._policy.delay, policy.delay, 1.5):
            self._policy = policy
            self.send(policy)
