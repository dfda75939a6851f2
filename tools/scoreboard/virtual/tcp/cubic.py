"""Cubic (RFC 9438) with Linux's HyStart, and proportional rate reduction (RFC 6937). It does not pace."""

import math

from tools.scoreboard.virtual.tcp.flight import Flight
from tools.scoreboard.virtual.tcp.sender import FIRST_WINDOW, Ack, State

_C, _BETA = 0.4, 0.7
_RENO_GAIN = 3 * (1 - _BETA) / (1 + _BETA)  # segments a round trip
_MOST_GROWTH, _FIRST_GROWTH = 0.5, 0.05  # of the window in a round trip: at most, and at least until a loss
# HyStart ends slow start when so many round trips in a row are longer by an eighth, within these seconds,
_SAMPLES, _LEAST_RISE, _MOST_RISE = 8, 0.004, 0.016
_TRAIN_GAP = 0.002  # or when acknowledgements come this many seconds apart for half a round trip
_HYSTART_WINDOW = 16  # segments, under which it does not look


class Cubic:
    pacing_rate = math.inf

    def __init__(self) -> None:
        self.window, self._threshold = float(FIRST_WINDOW), math.inf
        self._peak = 0.0  # the window at the last loss
        self._epoch: tuple[float, float, float] | None = None  # when growth began; when and where it levels
        self._reno, self._least_rtt = 0.0, math.inf
        self._before_loss = self.window, self._threshold
        self._arrived = self._sent = 0  # in this recovery
        self._round_end, self._round_began, self._train_end = -1, 0.0, 0.0
        self._round_rtts: list[float] = []

    def on_start(self, rtt: float, now: float) -> None:
        """The handshake's round trip is not used."""

    def on_ack(self, ack: Ack, flight: Flight, state: State) -> None:
        if ack.rtt is not None:
            self._least_rtt = min(self._least_rtt, ack.rtt)
            if self.window < self._threshold:
                self._hystart(ack.rtt, flight, ack.now)
        if state is State.RECOVERY:
            self._reduce(ack, len(flight.flying))
        elif not (ack.has_advanced or flight.has_reordered):
            pass
        elif self.window < self._threshold:
            if ack.was_window_full or self.window < 2 * ack.was_flying:
                self.window = min(self.window + ack.arrived, self._threshold)
        elif ack.was_window_full:
            self._grow(ack.arrived, ack.now)

    def on_loss(self, flight: Flight, state: State, is_new: bool) -> None:
        if is_new:
            self._before_loss = self.window, self._threshold
            self._peak = self.window * ((1 + _BETA) / 2 if self.window < self._peak else 1)
            self._threshold = max(math.floor(_BETA * self.window), 2)
        self._epoch, self._arrived, self._sent = None, 0, 0
        self.window = len(flight.flying) + 1
        if state is State.TIMEOUT:  # Linux forgets the curve
            self._peak, self._least_rtt, self._round_end = 0.0, math.inf, -1

    def on_sent(self) -> None:
        self._sent += 1

    def on_recovered(self, state: State) -> None:
        if state is State.RECOVERY:
            self.window = self._threshold

    def undo(self) -> None:
        self.window, self._threshold = map(max, (self.window, self._threshold), self._before_loss)

    def _reduce(self, ack: Ack, flying: int) -> None:
        self._arrived += ack.arrived
        if flying > self._threshold:
            allowed = math.ceil(self._arrived * self._threshold / self._before_loss[0]) - self._sent
        else:
            allowed = max(self._arrived - self._sent, ack.arrived) + (ack.has_advanced and not ack.lost)
            allowed = min(allowed, self._threshold - flying)
        self.window = flying + max(allowed, not self._sent)

    def _grow(self, arrived: int, now: float) -> None:
        if self._epoch is None:
            plateau = max(self._peak, self.window)
            self._epoch, self._reno = (now, ((plateau - self.window) / _C) ** (1 / 3), plateau), self.window
        began, level_after, plateau = self._epoch
        self._reno += _RENO_GAIN * arrived / self.window
        target = max(plateau + _C * (now - began + self._least_rtt - level_after) ** 3, self._reno)
        growth = max(target / self.window - 1, 0 if self._peak else _FIRST_GROWTH)
        self.window += arrived * min(growth, _MOST_GROWTH)

    def _hystart(self, rtt: float, flight: Flight, now: float) -> None:
        if flight.first > self._round_end:
            self._round_end, self._round_began, self._train_end, self._round_rtts = flight.next, now, now, []
        if self.window < _HYSTART_WINDOW:
            return
        if now - self._train_end <= _TRAIN_GAP:
            self._train_end = now
        self._round_rtts.append(rtt)
        rise = min(max(self._least_rtt / 8, _LEAST_RISE), _MOST_RISE)
        is_queued = len(self._round_rtts) > _SAMPLES and min(self._round_rtts) > self._least_rtt + rise
        if is_queued or self._train_end - self._round_began > self._least_rtt / 2:
            self._threshold = self.window
