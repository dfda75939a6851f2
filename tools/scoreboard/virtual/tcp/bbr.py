"""BBR version 1, which is Linux's (draft-cardwell-iccrg-bbr-congestion-control-00).

It has Linux's allowance for aggregated acknowledgements, but not its detector of policers.
"""

import math
import random
from enum import Enum, auto

from tools.scoreboard.virtual.tcp.flight import Flight
from tools.scoreboard.virtual.tcp.sender import FIRST_WINDOW, Ack, State

_HIGH_GAIN, _WINDOW_GAIN, _PACING_MARGIN = 2 / math.log(2), 2.0, 0.99
_CYCLE = 1.25, 0.75, 1, 1, 1, 1, 1, 1
_RATE_ROUNDS, _AGGREGATION_ROUNDS = 10, 5  # past round trips that the two maximum filters remember
_FULL_GROWTH, _FULL_ROUNDS = 1.25, 3  # the path is full when the rate has not grown so much in so many
_RTT_LIFE, _PROBE_RTT_TIME, _MOST_AGGREGATION = 10.0, 0.2, 0.1  # seconds
_LEAST_WINDOW, _QUANTA = 4, 6  # segments. The second is for the hosts' own bursts: three of two segments


class _Mode(Enum):
    STARTUP = auto()
    DRAIN = auto()
    PROBE_RATE = auto()
    PROBE_RTT = auto()


class Bbr:
    def __init__(self, rng: random.Random) -> None:
        self.window, self.pacing_rate = float(FIRST_WINDOW), math.inf
        self._rng, self._mode = rng, _Mode.STARTUP
        self._rates = [0.0] * (_RATE_ROUNDS + 1)  # segments a second: the highest in each round
        self._round = self._round_end = 0
        self._least_rtt, self._least_rtt_at = math.inf, 0.0
        self._full_rate, self._flat_rounds = 0.0, 0
        self._phase, self._phase_began = 0, 0.0
        self._probe_rtt_ends: tuple[float, int] | None = None  # after that time and that round
        self._saved_window, self._conserves_until = 0.0, -1  # the window before a recovery; a round
        self._extra = [0.0] * (2 * _AGGREGATION_ROUNDS)  # segments acknowledged beyond the rate, by round
        self._burst_began, self._burst = 0.0, 0

    def on_start(self, rtt: float, now: float) -> None:
        self._least_rtt, self._least_rtt_at, self._burst_began = max(rtt, 1e-6), now, now
        self.pacing_rate = _HIGH_GAIN * self.window / self._least_rtt

    def on_ack(self, ack: Ack, flight: Flight, state: State) -> None:
        is_new_round = ack.delivered_before >= self._round_end
        if is_new_round:
            self._round, self._round_end = self._round + 1, flight.delivered
            self._rates, self._extra = [*self._rates[1:], 0.0], [*self._extra[1:], 0.0]
        self._rates[-1] = max(self._rates[-1], ack.rate)
        rate = max(self._rates)
        if not rate:
            return
        self._measure_aggregation(ack, rate)
        if is_new_round and not self._is_full:
            has_grown = rate >= _FULL_GROWTH * self._full_rate
            self._full_rate, self._flat_rounds = (
                (rate, 0) if has_grown else (self._full_rate, self._flat_rounds + 1)
            )
        self._change_mode(ack, len(flight.flying), rate * self._least_rtt)
        self._probe_rtt(ack, len(flight.flying))
        paced = self._pacing_gain * rate * _PACING_MARGIN
        self.pacing_rate = paced if self._is_full else max(paced, self.pacing_rate)
        self._set_window(ack, flight, rate)

    def on_loss(self, flight: Flight, state: State, is_new: bool) -> None:
        is_cut = not is_new or self._mode is _Mode.PROBE_RTT
        self._saved_window = max(self._saved_window if is_cut else 0, self.window)
        self.window = len(flight.flying) + 1
        if state is State.RECOVERY:
            self._round_end, self._conserves_until = flight.delivered, self._round + 1
        else:
            self._full_rate = 0.0

    def on_sent(self) -> None:
        """BBR counts what is delivered, and not what is sent."""

    def on_recovered(self, state: State) -> None:
        self.undo()

    def undo(self) -> None:
        self.window, self._conserves_until = max(self.window, self._saved_window), -1

    @property
    def _is_full(self) -> bool:
        return self._flat_rounds >= _FULL_ROUNDS

    @property
    def _pacing_gain(self) -> float:
        if self._mode is _Mode.PROBE_RATE:
            return _CYCLE[self._phase]
        return {_Mode.STARTUP: _HIGH_GAIN, _Mode.DRAIN: 1 / _HIGH_GAIN}.get(self._mode, 1.0)

    def _with_quanta(self, segments: float) -> int:
        """As in Linux: rounded up to pairs, for delayed acknowledgements, and a pair more while probing."""
        is_probing = self._mode is _Mode.PROBE_RATE and _CYCLE[self._phase] > 1
        return 2 * (math.ceil((segments + _QUANTA) / 2) + is_probing)

    def _measure_aggregation(self, ack: Ack, rate: float) -> None:
        expected = rate * (ack.now - self._burst_began)
        if self._burst <= expected:
            self._burst_began, self._burst, expected = ack.now, 0, 0.0
        self._burst += ack.arrived
        self._extra[-1] = max(self._extra[-1], min(self._burst - expected, self.window))

    def _change_mode(self, ack: Ack, flying: int, pipe: float) -> None:
        if self._mode is _Mode.PROBE_RATE:
            gain, is_over = _CYCLE[self._phase], ack.now - self._phase_began > self._least_rtt
            if gain > 1:
                is_over &= bool(ack.lost) or ack.was_flying >= self._with_quanta(gain * pipe)
            elif gain < 1:
                is_over |= ack.was_flying <= self._with_quanta(pipe)
            if is_over:
                self._phase, self._phase_began = (self._phase + 1) % len(_CYCLE), ack.now
        if self._mode is _Mode.STARTUP and self._is_full:
            self._mode = _Mode.DRAIN
        if self._mode is _Mode.DRAIN and flying <= self._with_quanta(pipe):
            self._start_cycle(ack.now)

    def _start_cycle(self, now: float) -> None:
        self._mode, self._phase_began = _Mode.PROBE_RATE, now
        self._phase = self._rng.choice([phase for phase, gain in enumerate(_CYCLE) if gain >= 1])

    def _probe_rtt(self, ack: Ack, flying: int) -> None:
        is_stale = ack.now > self._least_rtt_at + _RTT_LIFE
        if ack.rtt and (is_stale or ack.rtt < self._least_rtt):
            self._least_rtt, self._least_rtt_at = ack.rtt, ack.now
        if is_stale and self._mode is not _Mode.PROBE_RTT:
            self._mode, self._probe_rtt_ends = _Mode.PROBE_RTT, None
            self._saved_window = max(self._saved_window, self.window)
        if self._mode is not _Mode.PROBE_RTT:
            return
        if self._probe_rtt_ends is None:
            if flying <= _LEAST_WINDOW:
                self._probe_rtt_ends = ack.now + _PROBE_RTT_TIME, self._round
        elif ack.now > self._probe_rtt_ends[0] and self._round > self._probe_rtt_ends[1]:
            self._least_rtt_at, self.window = ack.now, max(self.window, self._saved_window)
            self._start_cycle(ack.now)
            if not self._is_full:
                self._mode = _Mode.STARTUP

    def _set_window(self, ack: Ack, flight: Flight, rate: float) -> None:
        if self._round < self._conserves_until:  # the first round of a recovery sends one for one
            self.window = len(flight.flying) + ack.arrived
        else:
            gain = _HIGH_GAIN if self._mode in (_Mode.STARTUP, _Mode.DRAIN) else _WINDOW_GAIN
            target = gain * rate * self._least_rtt
            self.window = max(self.window - ack.lost, 1)
            if self._is_full:
                target += min(max(self._extra), _MOST_AGGREGATION * rate)
            target = self._with_quanta(target)
            if self._is_full:
                self.window = min(self.window + ack.arrived, target)
            elif self.window < target:
                self.window += ack.arrived
            self.window = max(self.window, _LEAST_WINDOW)
        if self._mode is _Mode.PROBE_RTT:
            self.window = min(self.window, _LEAST_WINDOW)
