"""The way to one neighbour: it sends what it is given at the link's rate, and says what the link can take."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from relayd.planning.loss import LossModel
from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.link.amplification import AmplificationLimit
from relayd.protocol.link.grace import Grace
from relayd.protocol.link.monitor import Measurements, PathMonitor
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.pacer import Pacer
from relayd.protocol.link.path_mtu import PathMtu
from relayd.protocol.link.transmitter import Departure, Transmitter
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import FILE_TIMING, LIVE_TIMING, Timing
from relayd.protocol.wire.envelope import envelope_bytes
from relayd.protocol.wire.notes import Note, PathFlag, PathState
from relayd.protocol.wire.options import NO_LIMIT
from relayd.protocol.wire.probes import FILLER, Probe
from relayd.protocol.wire.reports import Report

# A note may fail to cross one link with this chance, since whatever it says, a later one says again.
_NOTE_FAILURE, _MOST_COPIES = 0.02, 10
_TURNAROUND = 0.001  # seconds that timers and scheduling add to a round of top-up


class LinkStatus(NamedTuple):
    """A link as an operator sees it."""

    measured: Measurements
    keyed: bool
    planned_loss: LossModel
    rate: float  # bytes a second; infinite if nothing limits it
    budget_share: float
    queued_packets: int
    sent_bytes: int
    mtu: int | None  # None until the link has shown a limit


class Link(Timed):
    def __init__(
        self,
        context: Context,
        settings: LinkSettings,
        returning: bool,
        traffic: Traffic,
        ready: Callable[[], object],
    ) -> None:
        """`ready` is called whenever `poll_transmit` may have something to give."""
        super().__init__()
        self.address = b""  # as the daemon names it; the next node is at the far end of a connected socket
        self.settings = settings
        self._context, self._traffic, self._ready = context, traffic, ready
        name = "the previous node" if returning else "the next node"
        self._monitor = PathMonitor(name)
        self.mtu = PathMtu(context, name, self._send_probe, self._monitor.forget_losses)
        self._limit = AmplificationLimit() if returning and settings.keys else None
        self._transmitter = Transmitter(settings, returning, traffic, context.rng)
        self._pacer = Pacer(self._transmitter)
        self._grace = Grace()
        self._source_rate = math.inf
        self._set_rate()

    def configure(self, settings: LinkSettings) -> None:
        self.settings = settings
        self._transmitter.configure(settings)
        self._set_rate()

    def limit_rate(self, rate: float) -> None:
        """Set a source's own limit, on top of the link's."""
        self._source_rate = rate
        self._set_rate()

    def watch_departures(self, watcher: Callable[[Departure, float], None]) -> None:
        self._transmitter.on_departure = watcher

    # What the link can take

    @property
    def loss(self) -> LossModel:
        return self.settings.loss or self._monitor.loss

    @property
    def rate(self) -> float:
        return self._pacer.rate

    @property
    def reporting(self) -> bool:
        return self._monitor.reporting

    @property
    def sent_bytes(self) -> int:
        return self._transmitter.sent_bytes

    @property
    def idle(self) -> bool:
        return self._pacer.empty

    def backlog(self, timing: Timing) -> int:
        """Bytes of this traffic that wait for the pacer."""
        return self._pacer.pressure[timing].backlog

    def share(self, timing: Timing, now: float) -> float:
        """The share of its budget that this traffic has room for."""
        return self._pacer.pressure[timing].share(now)

    def may_repair(self, timing: Timing, now: float) -> bool:
        """False while the link is full, since more repair would only lengthen its queue."""
        return self.share(timing, now) == 1 and not self._monitor.flooded

    def round_time(self, timing: Timing) -> float:
        """Seconds from sending a round to having its report."""
        return self._monitor.round_trip_bound + _TURNAROUND + timing.report_delay

    def grace(self, timing: Timing) -> float:
        """The least time that a batch gets for its repair here, whatever its deadline."""
        return timing.grace(self._grace.seconds)

    def add_to_path(self, path: PathState, timing: Timing, now: float) -> PathState:
        """Add this link to what a note says of the path."""
        monitor, pressure, flags = self._monitor, self._pacer.pressure[timing], path.flags
        if self.settings.budget is not None:
            flags |= PathFlag.FIXED | PathFlag.OPEN_LOOP
        if not monitor.reporting:
            flags |= PathFlag.OPEN_LOOP
        if pressure.share(now) < 1:
            flags |= PathFlag.RATE_LIMITED
        if monitor.overflowing(now):
            flags |= PathFlag.OVERFLOW
        queue = monitor.queue_delay
        if self._source_rate == math.inf:  # a source's own backlog is its choice
            queue += pressure.recent_delay(self.rate, now)
        return PathState(path.hops + 1, flags, path.queue + queue, max(path.slowest, monitor.round_trip or 0))

    def status(self, now: float) -> LinkStatus:
        share = min(each.share(now) for each in self._pacer.pressure.values())
        mtu = min(self.mtu.limits(now))
        keyed, measured = bool(self.settings.keys), self._monitor.measurements()
        return LinkStatus(
            measured,
            keyed,
            self.loss,
            self.rate,
            share,
            self._pacer.packets,
            self.sent_bytes,
            mtu if mtu < NO_LIMIT else None,
        )

    # Sending

    def send(self, out: OutgoingBatch, count: int, end: bool, now: float) -> None:
        """Send `count` packets of a batch, or a mark if that is 0. With `end`, they finish a round."""
        if self._limit:
            self._limit.hold(out, count, end, now)
            self._expire(self._limit, now)
            return
        self._pacer.send(out, count, end, self.settings.systematic and out.timing.useful_uncoded, now)
        self._ready()

    def send_control(self, body: bytes, now: float) -> None:
        if self._limit and not self._limit.spend(len(body) + envelope_bytes(bool(self.settings.keys))):
            self._traffic.drops[Drop.UNPROVEN] += 1
            return
        self._pacer.bypass(len(body), now)
        self._transmitter.send_control(body, now)
        self._ready()

    def send_surely(self, body: bytes, now: float) -> None:
        """Send enough copies of a control message that one should arrive."""
        for _ in range(_copies_for(self.loss)):
            self.send_control(body, now)

    def send_note(self, note: Note, now: float) -> None:
        body = note.encode()
        if self._pacer.in_debt(now):
            self._traffic.drops[Drop.QUEUE_FULL] += 1
            return
        self.send_surely(body, now)
        self._transmitter.ack_eliciting += 1

    def poll_transmit(self, now: float) -> list[bytes]:
        if not self._pacer.empty:
            # A packet may wait out the backlog of one stall, and then meet the next.
            self._context.wake_by(self._pacer.run(2 * self._context.recent_stall(now), now), self)
        if self._transmitter.ack_eliciting:
            self._monitor.on_sent(self._transmitter.ack_eliciting, now)
        datagrams = self._transmitter.take(now)
        if datagrams:
            self.mtu.on_sent(max(map(len, datagrams)), now)
        self._context.wake_by(max(self._transmitter.give_up_at, now), self)
        return datagrams

    def take_renewal(self) -> bool:
        """Whether a new session has started since the last call."""
        renewed, self._transmitter.renewed = self._transmitter.renewed, False
        if renewed:
            self._monitor.restart()
        return renewed

    def on_timer(self, now: float) -> None:
        if self._limit:
            self._expire(self._limit, now)
        if now >= self._transmitter.give_up_at:  # any packet starts the one-way session, and one must arrive
            for _ in range(2):
                self.send_surely(FILLER, now)
        self._ready()

    def on_report(self, report: Report, reporter: bytes, now: float) -> bool:
        """Measure the path by a report. Returns False for one that is out of date."""
        monitor = self._monitor
        if not self.is_about_us(report):
            return False
        sent = self._transmitter.on_report(report, monitor.round_trip or 0)
        if not monitor.on_report(
            report, reporter, sent.at if sent else None, self.sent_bytes, self.settings.loss, now
        ):
            return False
        if sent:
            self.address = sent.address or self.address  # which has now shown that it receives
            self._lift_limit(now)
            self.mtu.on_arrived(sent, monitor.round_trip_bound, now)
        self._set_rate()
        self._review_grace(now)
        return True

    # Proof that the neighbour is live

    def is_about_us(self, report: Report) -> bool:
        return self._transmitter.is_about_us(report)

    def may_answer(self, receiver: bytes, now: float) -> bool:
        return self._transmitter.may_answer(receiver, now)

    def seal_for(self, address: bytes, body: bytes, now: float) -> bytes:
        return self._transmitter.seal_for(address, body, now)

    @property
    def awaits_first_answer(self) -> bool:
        """Whether the next node is holding what it has been sent, until this node answers or gives up."""
        return self._transmitter.give_up_at < math.inf

    def earn_credit(self, size: int) -> None:
        if self._limit:
            self._limit.credit += size

    def _lift_limit(self, now: float) -> None:
        limit, self._limit = self._limit, None
        for out, count, end, *_ in limit.waiting if limit else ():
            self.send(out, count, end, now)

    def _expire(self, limit: AmplificationLimit, now: float) -> None:
        for each in limit.take_expired(self._context.memory.used > MEMORY_TIGHT // 2, now):
            self._transmitter.drop(each.out, each.packets, Drop.UNPROVEN, now)
        self._context.wake_by(limit.next_expiry, self)

    def _send_probe(self, identity: int, size: int, now: float) -> None:
        self.send_control(Probe(identity, size - envelope_bytes(bool(self.settings.keys))).encode(), now)

    def _review_grace(self, now: float) -> None:
        live, monitor, sent = self._pacer.pressure[LIVE_TIMING], self._monitor, self._transmitter.data_bytes
        queue = monitor.queue_delay + live.recent_delay(self.rate, now)
        bare_round = self.round_time(LIVE_TIMING) - monitor.queue_delay
        self._grace.count(sent[FILE_TIMING], sent[LIVE_TIMING])
        self._grace.update(queue, monitor.rate_limit < math.inf, live.share(now) < 1, bare_round, now)

    def _set_rate(self) -> None:
        rate = min(self.settings.rate or math.inf, self._source_rate, self._monitor.rate_limit)
        if rate != self.rate:
            self._pacer.set_rate(rate)
            self._ready()


@lru_cache(maxsize=64)
def _copies_for(loss: LossModel) -> int:
    return next((n for n in range(1, _MOST_COPIES) if loss.all_lost(n) <= _NOTE_FAILURE), _MOST_COPIES)
