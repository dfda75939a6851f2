"""The sending end of a TCP connection: its timers, and its recovery from loss. Windows count segments."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, Protocol

from relayd.lab.network import Network
from tools.scoreboard.virtual.tcp.flight import Flight
from tools.scoreboard.virtual.tcp.segments import ACK, Segment
from tools.scoreboard.virtual.tcp.window import FIRST_RECEIVE_WINDOW
from tools.scoreboard.virtual.timer import Timer

FIRST_WINDOW = 10  # segments (RFC 6928)
FIRST_TIMEOUT = 1.0  # seconds (RFC 6298)
_LEAST_MARGIN, _LONGEST_TIMEOUT = 0.2, 120.0  # Linux's, in seconds. The margin is on top of the round trip
_PROBE_MARGIN = 0.002  # seconds on top of two round trips, before a tail loss probe
_SEND_BUFFER = 4 << 20  # bytes that can be unacknowledged: the last of Linux's tcp_wmem


class State(Enum):
    OPEN = auto()
    RECOVERY = auto()  # from a loss that acknowledgements showed
    TIMEOUT = auto()


class Ack(NamedTuple):
    """What an acknowledgement tells a congestion controller."""

    now: float
    arrived: int  # segments
    lost: int
    rtt: float | None
    rate: float  # segments a second; 0 if there is no sample
    delivered_before: int  # `Flight.delivered` when the last of them was sent
    was_flying: int
    has_advanced: bool  # the first unacknowledged segment has moved
    was_window_full: bool  # the congestion window has held the sender back in the last round trip


class Controller(Protocol):
    window: float
    pacing_rate: float  # segments a second

    def on_start(self, rtt: float, now: float) -> None: ...
    def on_ack(self, ack: Ack, flight: Flight, state: State) -> None: ...
    def on_loss(self, flight: Flight, state: State, is_new: bool) -> None:
        """The sender enters that state. `is_new` is false for a timeout within a recovery."""

    def on_sent(self) -> None: ...
    def on_recovered(self, state: State) -> None: ...
    def undo(self) -> None:
        """Nothing was lost after all."""


class Sender:
    def __init__(
        self, network: Network, send: Callable[[Segment], None], controller: Controller, mss: int, size: float
    ) -> None:
        self.stopped = False  # set it to send no more new data
        self.flight, self.state = Flight(), State.OPEN
        self._network, self._send, self._controller = network, send, controller
        self._mss, self._size = mss, size
        self._rtt = self._deviation = self._margin = self._highest_deviation = 0.0
        self._round_end = self._backoffs = self._recovery_end = self._patient_until = 0
        self._first_repeat_at: float | None = None  # in this recovery
        self._unexplained: int | None = None  # its repeats not yet reported as duplicates; None once undone
        self._probe: tuple[int, bool] | None = None  # `flight.next` when one went, and if it was a repeat
        self._doubts_timeout = False  # the next news may show that it was needless (F-RTO)
        self._next_send = self._echo = 0.0
        self._window_end = FIRST_RECEIVE_WINDOW  # the first segment that the receiver has no room for
        self._full_until = 0  # `flight.next` when the congestion window was last full
        self._timeout, self._probe_timer = Timer(network, self._on_timeout), Timer(network, self._send_probe)
        self._loss_timer, self._pacer = Timer(network, self._on_loss_timer), Timer(network, self._fill)

    def start(self, rtt: float, stamp: float) -> None:
        """With the handshake's round trip, and the timestamp of the segment that ended it."""
        self._echo = stamp
        self._rtt, self._deviation, self.flight.least_rtt = rtt, rtt / 2, rtt
        self._margin = self._highest_deviation = max(2 * rtt, _LEAST_MARGIN)
        self._controller.on_start(rtt, self._network.now)
        self._fill()

    def on_ack(self, ack: Segment) -> None:
        flight, now = self.flight, self._network.now
        first, was_flying = flight.first, len(flight.flying)
        self._echo, self._window_end = max(self._echo, ack.stamp), max(self._window_end, ack.ack + ack.window)
        is_duplicate = self._read_duplicate(ack)
        arrived = flight.acknowledge(ack, now)
        has_advanced = flight.first > first
        rtts = [now - sent.at for sent in arrived if not sent.is_repeat]
        if has_advanced and any(sent.is_repeat and sent.number < flight.first for sent in arrived):
            rtts = [now - sent.at for sent in arrived if not sent.is_repeat and sent.number >= flight.first]
            rtts = rtts or [now - ack.echo]
        if rtts:
            self._measure(max(rtts))
            flight.least_rtt = min(flight.least_rtt, *rtts)
        if has_advanced:
            self._backoffs = 0
            self._timeout.set(math.inf)
        self._judge_probe(is_duplicate)
        if arrived and self._doubts_timeout:
            self._doubts_timeout = False
            if self.state is State.TIMEOUT and not all(sent.is_repeat for sent in arrived):
                self._undo()
        self._judge_recovery(ack, has_advanced)
        was_lost = len(flight.lost)
        self._find_losses()
        if arrived:
            rate, before = flight.sample_rate(arrived, now)
            lost, rtt = len(flight.lost) - was_lost, min(rtts, default=None)
            was_full = first < self._full_until
            news = Ack(now, len(arrived), lost, rtt, rate, before, was_flying, has_advanced, was_full)
            self._controller.on_ack(news, flight, self.state)
        self._fill(has_advanced)

    def _measure(self, rtt: float) -> None:
        """As Linux does, the margin rises at once, and falls only once in a round trip."""
        error = rtt - self._rtt
        self._rtt += error / 8
        change = abs(error) - self._deviation
        self._deviation += change / (32 if error < 0 < change else 4)
        self._highest_deviation = max(self._highest_deviation, 4 * self._deviation)
        self._margin = max(self._margin, self._highest_deviation)
        if self.flight.first > self._round_end:
            self._margin -= (self._margin - self._highest_deviation) / 4
            self._round_end, self._highest_deviation = self.flight.next, _LEAST_MARGIN

    def _read_duplicate(self, ack: Segment) -> bool:
        """Whether the first block reports a segment that arrived twice."""
        if not ack.blocks:
            return False
        (first, end), flight = ack.blocks[0], self.flight
        if first >= ack.ack and not any(start <= first and end <= stop for start, stop in ack.blocks[1:]):
            return False
        if self._unexplained:
            self._unexplained -= 1
        if self._probe is None and flight.first >= self._patient_until:
            flight.has_reordered, self._patient_until = True, flight.next
            flight.patience += 1
        return True

    def _judge_probe(self, is_duplicate: bool) -> None:
        """A probe that repeated a segment, and was no duplicate, has repaired a loss."""
        if self._probe is None or self.flight.first < self._probe[0]:
            return
        end, was_repeat = self._probe
        if is_duplicate or not was_repeat:
            self._probe = None
        elif self.flight.first > end:
            self._probe = None
            self._controller.on_loss(self.flight, State.RECOVERY, True)
            self._controller.on_recovered(State.RECOVERY)

    def _judge_recovery(self, ack: Segment, has_advanced: bool) -> None:
        if self._unexplained is not None and self._first_repeat_at is not None:
            original_arrived = has_advanced and ack.echo < self._first_repeat_at - 1e-6
            if not self._unexplained or (original_arrived and self.state is not State.OPEN):
                self._undo()
        if self.state is not State.OPEN and self.flight.first >= self._recovery_end:
            self._controller.on_recovered(self.state)
            self.state = State.OPEN

    def _undo(self) -> None:
        self._unexplained, self.state = None, State.OPEN
        self.flight.take_back_losses()
        self._controller.undo()

    def _find_losses(self) -> None:
        now, flight = self._network.now, self.flight
        self._loss_timer.set(flight.find_losses(now, self._rtt, self.state is not State.OPEN))
        if flight.lost and self.state is State.OPEN:
            self._enter(State.RECOVERY)

    def _enter(self, state: State) -> None:
        is_new = self.state is State.OPEN
        if is_new:
            self._first_repeat_at, self._unexplained = None, 0
        self.state, self._recovery_end, self._probe = state, self.flight.next, None
        self._probe_timer.set(math.inf)
        self._controller.on_loss(self.flight, state, is_new)

    def _on_loss_timer(self) -> None:
        self._find_losses()
        self._fill()

    def _on_timeout(self) -> None:
        self._doubts_timeout = self.state is State.OPEN or self._backoffs > 0
        self._backoffs += 1
        self.flight.lose_on_timeout(self._network.now)
        self._enter(State.TIMEOUT)
        self._next_send = 0.0
        self._fill()

    def _send_probe(self) -> None:
        flight, is_new = self.flight, self._has_new_data()
        if flight.flying and self._probe is None:
            self._transmit(flight.next if is_new else max(flight.flying))
            self._probe = flight.next, not is_new
            self._timeout.set(self._network.now + self._wait())

    def _has_new_data(self) -> bool:
        flight, mss = self.flight, self._mss
        has_room = flight.next < self._window_end and (flight.next - flight.first) * mss < _SEND_BUFFER
        return has_room and flight.next * mss < self._size and not self.stopped

    def _wait(self) -> float:
        return min((self._rtt + self._margin) * 2**self._backoffs, _LONGEST_TIMEOUT)

    def _fill(self, restarts_probe: bool = False) -> None:
        """Send what the window and the pacing rate allow, and set the timers."""
        flight, controller, now = self.flight, self._controller, self._network.now
        while len(flight.flying) + 1 <= controller.window and (flight.lost or self._has_new_data()):
            if self._next_send > now:
                self._pacer.set(self._next_send)
                break
            number = min(flight.lost, default=flight.next)
            restarts_probe |= number == flight.next
            if number == flight.first:
                self._timeout.set(math.inf)
            if number < flight.next and self._unexplained is not None:
                self._first_repeat_at, self._unexplained = self._first_repeat_at or now, self._unexplained + 1
            self._next_send = now + 1 / controller.pacing_rate
            self._transmit(number)
            controller.on_sent()
        if len(flight.flying) + 1 > controller.window:
            self._full_until = flight.next
        if flight.first == flight.next:
            return
        if self._timeout.due == math.inf:
            self._timeout.set(now + self._wait())
        if self.state is not State.OPEN or flight.sacked:
            self._probe_timer.set(math.inf)
        elif restarts_probe:
            wait = 2 * self._rtt + (_LEAST_MARGIN if len(flight.flying) == 1 else _PROBE_MARGIN)
            self._probe_timer.set(min(now + wait, self._timeout.due - 1e-6))

    def _transmit(self, number: int) -> None:
        now = self._network.now
        self.flight.send(number, now)
        length = int(min(self._mss, self._size - number * self._mss))
        self._send(Segment(ACK, number, length, stamp=now, echo=self._echo))
