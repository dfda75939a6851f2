"""The rate at which a link serves packets."""

from relayd.protocol.link.measurement import Round, WindowedMax

FILTER_ROUNDS = 10  # for which the best rate is remembered, as in BBR


class Bandwidth:
    """Only rounds in which the link was the limit age its figures, so a quiet sender learns no lower rate."""

    def __init__(self) -> None:
        self._served, self._arrived = WindowedMax(FILTER_ROUNDS), WindowedMax(FILTER_ROUNDS)
        self._rounds, self._most_served, self._most_arrived = 0, 0.0, 0.0

    def rate(self, own_loss: float) -> float:
        """Bytes a second, whether or not the link then loses them; 0 before the first round."""
        return min(self._most_served, self._most_arrived / (1 - own_loss))

    def add(self, sample: Round, own_loss: float, is_limited: bool) -> None:
        self._rounds += is_limited
        for best, count in (self._served, sample.served(own_loss)), (self._arrived, sample.acked_bytes):
            if is_limited or count / sample.seconds > best.value:
                best.add(count / sample.seconds, self._rounds)
        self._most_served, self._most_arrived = self._served.value, self._arrived.value
