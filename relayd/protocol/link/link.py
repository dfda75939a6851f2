"""The way to one neighbour: sends what it is given at the link's rate, once its address has answered."""

import math
from collections.abc import Callable
from functools import lru_cache

from relayd.native.packets import Gate, Run
from relayd.planning.loss import LossModel
from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.fast_path import Way
from relayd.protocol.link.amplification import AmplificationLimit
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.pacer import Pacer
from relayd.protocol.link.repeater import Repeater
from relayd.protocol.link.send_session import PACKET_OVERHEAD, Sent
from relayd.protocol.link.transmitter import Transmitter
from relayd.protocol.stats import Drop
from relayd.protocol.timing import ELASTIC_TIMING
from relayd.protocol.wire.envelope import envelope_bytes
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.probes import FILLER, PING, Probe

# A note may fail to cross one link with this chance, since whatever it says, a later one says again.
_NOTE_FAILURE, _MOST_COPIES = 0.02, 10
_BUSY_NOTE_FAILURE, _MOST_BUSY_COPIES = 0.1, 3  # the same beside live traffic, which keeps its route open
_TRACE_COPIES_TIME = 0.25  # seconds of a link that the further copies of a trace's note may take: one round
_FIRST_COPIES = 2  # at most, of a note that will be sent again
# The further copies of a note that is repeated may take this share of the time until its next try, and at
# most so many seconds, since every link on a slow channel may be repeating one.
_COPIES_SHARE, _COPIES_TIME = 0.1, 0.05
# A flow that waits for credit asks for it, in case the report that gave it was lost. It asks after half the
# time that it has waited, within these seconds.
_LEAST_POLL, _LONGEST_POLL = 0.2, 5.0


class Link(Timed):
    def __init__(
        self,
        context: Context,
        control: LinkControl,
        pacer: Pacer,
        transmitter: Transmitter,
        socket: int,
        ready: Callable[[], object],
    ) -> None:
        """`ready` is called whenever `poll_transmit` may have something to give."""
        super().__init__()
        self.address = b""  # as the daemon names it; the next node is at the far end of a connected socket
        self._context, self._control, self._socket, self._ready = context, control, socket, ready
        self._pacer, self._transmitter = pacer, transmitter
        self._limit = AmplificationLimit() if transmitter.returning and control.settings.keys else None
        self._repeater = Repeater(context, self._send_try, control.note_patience)
        self._blocked_since = self._poll_at = math.inf
        self._pinged_at = -math.inf

    @property
    def idle(self) -> bool:
        return self._pacer.empty

    @property
    def sequence(self) -> int:
        return self._transmitter.sequence

    def holds(self, flow: int) -> bool:
        return self._pacer.holds(flow)

    def cancel(self, flow: int, now: float) -> None:
        self._pacer.cancel(flow, now)

    def cancel_all(self, now: float) -> None:
        for flow in self._pacer.flows:
            self._pacer.cancel(flow, now)

    def send(self, out: OutgoingBatch, count: int, end: bool, now: float) -> None:
        """Send `count` packets of a batch, or a mark if that is 0. With `end`, they finish a round."""
        if self._limit:
            self._limit.hold(out, count, end, now)
            self._expire(self._limit, now)
            return
        self._pacer.send(
            out, count, end, self._control.settings.systematic and out.timing.useful_uncoded, now
        )
        self._ready()

    @property
    def gate(self) -> Gate:
        """For lanes. It is open whenever their packets would not have to wait."""
        if self._transmitter.gate is None:
            self._ready()
        return self._transmitter.need_gate()

    def on_run(self, out: OutgoingBatch, run: Run, now: float) -> None:
        count, at = len(run.sent), run.times[-1]
        idle = self._pacer.on_passed(sum(run.sent) + count * PACKET_OVERHEAD, at)
        self._transmitter.on_run(out, run, idle)
        self._control.on_sent(count, max(run.sent) + PACKET_OVERHEAD, at)
        self._context.wake_by(max(self._transmitter.give_up_at, now), self)

    def move_to(self, address: bytes) -> None:
        if address != self.address:
            self.address = address
            self._ready()

    def send_control(self, body: bytes, now: float) -> None:
        if self._limit and not self._limit.spend(
            len(body) + envelope_bytes(bool(self._control.settings.keys))
        ):
            self._transmitter.drop_control(Drop.UNPROVEN)
            return
        self._pacer.bypass(
            len(body) + envelope_bytes(bool(self._control.settings.keys)) + PACKET_OVERHEAD, now
        )
        self._transmitter.send_control(body, now)
        self._ready()

    def send_surely(self, body: bytes, now: float) -> None:
        """Send enough copies of a control message that one should arrive."""
        for _ in range(_copies_for(self._control.loss)):
            self.send_control(body, now)

    def send_note(self, note: Note, now: float) -> None:
        body = note.encode()
        if self._pacer.in_debt(now):
            self._transmitter.drop_control(Drop.QUEUE_FULL)
            return
        if note.kind in (Kind.TRACE, Kind.TRACE_REPLY):
            spare_bytes = _TRACE_COPIES_TIME * self._control.probed_rate(now)
            self._send_copies(body, _copies_for(self._control.loss), spare_bytes, now)
        elif note.kind == Kind.TUNNEL or not self._control.expects_reports:
            busy = note.kind == Kind.TUNNEL and self._control.reporting and self._control.sends_live(now)
            self._send_copies(body, _copies_for(self._control.loss, busy), math.inf, now)
        else:
            most = _MOST_COPIES if note.kind == Kind.GOODBYE else _FIRST_COPIES  # its sender may then exit
            self._repeater.add(note.route, body, min(_copies_for(self._control.loss), most), now)

    def send_probe(self, identity: int, size: int, now: float) -> None:
        self.send_control(
            Probe(identity, size - envelope_bytes(bool(self._control.settings.keys))).encode(), now
        )

    def poll_transmit(self, habit: tuple[int, int], now: float) -> list[bytes]:
        """`habit` has the flags with which lanes may pass whole batches on."""
        if not self._pacer.empty:
            # A packet may wait out the backlog of one stall, and then meet the next.
            self._context.wake_by(self._pacer.run(2 * self._context.recent_stall(now), now), self)
            if self._pacer.elastic_at == now and self._control.is_silent_since(self._pinged_at, now):
                self._ping(now)  # if only small packets cross, its report starts a search for the MTU
        self._poll_for_credit(now)
        ack_eliciting, datagrams = self._transmitter.ack_eliciting, self._transmitter.take(now)
        if ack_eliciting:
            self._control.on_sent(ack_eliciting, self._transmitter.largest + PACKET_OVERHEAD, now)
        self._context.wake_by(max(self._transmitter.give_up_at, now), self)
        if gate := self._transmitter.gate:
            if self._pacer.empty and not self._limit:
                self._transmitter.open_gate(Way(self._socket, self.address), self._pacer.bucket(now), habit)
            else:
                gate.shut()
        return datagrams

    def on_timer(self, now: float) -> None:
        if self._limit:
            self._expire(self._limit, now)
        if now >= self._transmitter.give_up_at:  # any packet starts the one-way session, and one must arrive
            for _ in range(2):
                self.send_surely(FILLER, now)
        self._ready()

    def earn_credit(self, size: int) -> None:
        if self._limit:
            self._limit.credit += size

    def on_arrived(self, sent: Sent, now: float) -> None:
        """A report names this datagram, so the address that it went to receives."""
        self.move_to(sent.address or self.address)
        limit, self._limit = self._limit, None
        for out, count, end, *_ in limit.waiting if limit else ():
            self.send(out, count, end, now)

    def on_report(self, highest: int) -> None:
        self._repeater.on_report(highest, self._control.last_reported_loss)

    def on_new_session(self) -> None:
        self._repeater.on_new_session()

    def _send_try(self, note: bytes, wanted: int, seconds: float, now: float) -> range:
        """One try of a note that will be sent again after so many seconds."""
        if self._pacer.in_debt(now):
            return range(0)
        airtime = min(_COPIES_SHARE * seconds, _COPIES_TIME)
        return self._send_copies(note, wanted, airtime * self._control.sure_rate, now)

    def _send_copies(self, note: bytes, wanted: int, spare_bytes: float, now: float) -> range:
        """The first copy always goes, and the others as far as the bytes allow. Returns their numbers."""
        first = self._transmitter.sequence
        for _ in range(copies := int(min(wanted, 1 + spare_bytes / (len(note) + PACKET_OVERHEAD)))):
            self.send_control(note, now)
        self._transmitter.ack_eliciting += 1
        last = self._transmitter.sequence  # fewer may have gone, or a new session may have begun
        return range(max(first, last - copies), last)

    def _ping(self, now: float) -> None:
        self.send_control(PING, now)
        self._transmitter.ack_eliciting += 1
        self._pinged_at = now

    def _poll_for_credit(self, now: float) -> None:
        if not self._pacer.waits_for_credit:
            self._blocked_since = self._poll_at = math.inf
            return
        if now >= self._poll_at:
            self._pacer.mark_blocked(now)
            self._ping(now)
        if not now < self._poll_at < math.inf:
            self._blocked_since = min(self._blocked_since, now)
            wait = min(max((now - self._blocked_since) / 2, _LEAST_POLL), _LONGEST_POLL)
            self._poll_at = now + max(wait, self._control.round_time(ELASTIC_TIMING))
        self._context.wake_by(self._poll_at, self)

    def _expire(self, limit: AmplificationLimit, now: float) -> None:
        for each in limit.take_expired(self._context.memory.used > MEMORY_TIGHT // 2, now):
            self._transmitter.drop(each.out, each.packets, Drop.UNPROVEN, now)
        self._context.wake_by(limit.next_expiry, self)


@lru_cache(maxsize=64)
def _copies_for(loss: LossModel, busy: bool = False) -> int:
    failure, most = (_BUSY_NOTE_FAILURE, _MOST_BUSY_COPIES) if busy else (_NOTE_FAILURE, _MOST_COPIES)
    return next((n for n in range(1, most) if loss.all_lost(n) <= failure), most)
