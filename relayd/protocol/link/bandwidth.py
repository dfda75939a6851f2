"""The rate at which a link serves packets, and how unsteady that is."""

from relayd.protocol.link.measurement import Round, WindowedMax

FILTER_ROUNDS = 10  # for which the best rate is remembered, as in BBR
_STEADY_SHARE = 0.85  # of the best rate, down to which a round's falls by chance
_FALL_ROUNDS, _RISE_ROUNDS = 20, 40  # for which each is remembered. A rise shows only in a probe, so is rarer
_RISE_WEIGHT = 2.0  # a rise by half makes a link wholly unsteady


class Bandwidth:
    """Only rounds in which the link was the limit age its figures, so a quiet sender learns no lower rate."""

    def __init__(self) -> None:
        self._served, self._arrived = WindowedMax(FILTER_ROUNDS), WindowedMax(FILTER_ROUNDS)
        self._falls, self._rises = WindowedMax(_FALL_ROUNDS), WindowedMax(_RISE_ROUNDS)
        self._rounds = 0

    @property
    def unsteadiness(self) -> float:
        """From 0 to 1. A queue helps only if the rate rises unannounced, so falls alone do not count."""
        return min(self._falls.value, _RISE_WEIGHT * self._rises.value)

    def rate(self, own_loss: float) -> float:
        """Bytes a second, whether or not the link then loses them; 0 before the first round."""
        return min(self._served.value, self._arrived.value / (1 - own_loss))

    def add(self, sample: Round, own_loss: float, is_limited: bool) -> None:
        self._rounds += is_limited
        for best, count in (self._served, sample.served(own_loss)), (self._arrived, sample.acked_bytes):
            if is_limited or count / sample.seconds > best.value:
                best.add(count / sample.seconds, self._rounds)

    def note_change(self, share: float, growth: float) -> None:
        """A round ran at that share of the best rate, and multiplied the best rate by `growth`."""
        self._falls.add(max(1 - share / _STEADY_SHARE, 0), self._rounds)
        self._rises.add(max(growth - 1, 0), self._rounds)
