"""A live load on a path."""

from dataclasses import dataclass
from typing import NamedTuple

from relayd.lab.channel import Impairment
from relayd.protocol.settings import SourceSettings

_FRAMES, _KEY_FRAME_EVERY, _KEY_FRAME_WEIGHT = 25, 50, 5  # a second; frames; times the size of the others
_IN_A_FRAME = 2e-5  # seconds between a frame's datagrams, as an encoder writes them


class Wanted(NamedTuple):
    """Costs are UDP payload for each byte of the application's, on the busiest link."""

    delivered: float = 0.999
    cost: float | None = None
    cost_back: float | None = None
    packets: float | None = None  # for each datagram


@dataclass(frozen=True)
class Load:
    rate: float  # datagrams a second
    size: int
    links: tuple[Impairment, ...]  # the same in both directions
    latency: float = 0.05
    video: bool = False  # datagrams come in frames, with a large one every two seconds
    wanted: Wanted = Wanted()  # noqa: RUF009 - it is immutable
    delivery: float = SourceSettings().delivery  # as the entry is given it

    @property
    def is_rate_limited(self) -> bool:
        return any(link.rate for link in self.links)

    @property
    def bare_delay(self) -> float:
        """Of one datagram on an empty path, with room for any tunnel's headers."""
        return sum(link.delay + ((self.size + 100) / link.rate if link.rate else 0) for link in self.links)

    def times(self, seconds: float) -> list[float]:
        """When each datagram is sent."""
        if not self.video:
            return [index / self.rate for index in range(round(seconds * self.rate))]
        usual = self.rate / _FRAMES * _KEY_FRAME_EVERY / (_KEY_FRAME_EVERY - 1 + _KEY_FRAME_WEIGHT)
        times, owed = [], 0.0
        for frame in range(round(seconds * _FRAMES)):
            count, owed = divmod(owed + usual * (1 if frame % _KEY_FRAME_EVERY else _KEY_FRAME_WEIGHT), 1)
            times += [frame / _FRAMES + index * _IN_A_FRAME for index in range(int(count))]
        return times
