"""CUBIC's congestion window (RFC 9438), for a link whose queue a loss-based flow keeps full."""

import math

_C, _BETA = 0.4, 0.7  # segments a second cubed, and the window's share after a loss: sections 4.1.1 and 5
_ALPHA = 3 * (1 - _BETA) / (1 + _BETA)  # segments a round trip, in the Reno-friendly region: section 4.3
_LEAST_WINDOW = 2.0  # segments
_FASTEST_GROWTH = 0.5  # of the window in a round trip: section 4.2


class Cubic:
    def __init__(self, window: float) -> None:
        """Windows are in segments. It grows as fast as the RFC allows until the first loss."""
        self.window = max(window, _LEAST_WINDOW)
        self.cut_at = -math.inf
        self._before_cut = self._reno = self.window

    def on_acked(self, segments: float, now: float) -> None:
        most = self.window + _FASTEST_GROWTH * segments
        if self.cut_at == -math.inf:
            self.window = most
            return
        plateau_at = self.cut_at + (self._before_cut * (1 - _BETA) / _C) ** (1 / 3)
        self._reno += _ALPHA * segments / self.window
        self.window = min(max(self._before_cut + _C * (now - plateau_at) ** 3, self._reno), most)

    def on_loss(self, now: float) -> None:
        self.cut_at, self._before_cut = now, self.window
        self.window = self._reno = max(_BETA * self.window, _LEAST_WINDOW)
