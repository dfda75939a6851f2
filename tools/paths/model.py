"""A path to measure a file on, and the most that any protocol could get from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from relayd.lab.channel import Impairment

PACKET_BYTES = 1442  # a full packet at the default --mtu, as a link's rate counts it


class Hop(NamedTuple):
    forward: Impairment
    back: Impairment


class Step(NamedTuple):
    """One link's forward rate is multiplied, once a share of the file could have crossed."""

    hop: int
    factor: float
    after: float


@dataclass(frozen=True)
class Path:
    hops: tuple[Hop, ...]
    one_channel: bool = False  # all directions of all links share the first link's rate and queue
    step: Step | None = None
    share_wanted: float = 0.85

    @property
    def round_trip(self) -> float:
        return sum(hop.forward.delay + hop.back.delay for hop in self.hops)

    @property
    def capacity(self) -> float:
        """Bytes a second, before any step. Headers and feedback come out of it."""
        rates = [link.rate * (1 - link.loss_rate) for link, _ in self.hops if link.rate]
        return 1 / sum(1 / rate for rate in rates) if self.one_channel else min(rates)

    def stepped(self) -> "Path":
        """The path after its step."""
        if self.step is None:
            return self
        hops, (link, back) = list(self.hops), self.hops[self.step.hop]
        assert link.rate
        factor = self.step.factor  # the queue keeps its size in bytes
        hops[self.step.hop] = Hop(replace(link, rate=link.rate * factor, queue=link.queue / factor), back)
        return replace(self, hops=tuple(hops), step=None)

    def step_time(self, size: int) -> float:
        return size * (self.step.after if self.step else 1) / self.capacity

    def share(self, size: int, seconds: float) -> float:
        """Of the capacity, for a file that took so long from its first packet to its confirmation."""
        later = size * (1 - self.step.after) / self.stepped().capacity if self.step else 0
        return (self.step_time(size) + later + self.round_trip) / seconds

    def queue_allowed(self, hop: int) -> float:
        """Seconds: 30 ms, three packets, or a quarter of the round trip."""
        rates = [path.hops[hop].forward.rate for path in (self, self.stepped())]
        return max(0.03, self.round_trip / 4, *(3 * PACKET_BYTES / rate for rate in rates if rate))
