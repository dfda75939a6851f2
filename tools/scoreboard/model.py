"""What a run is asked to do, and what it finds. `virtual.measure` and `real.measure` both take a `Run`."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, TypeAlias

from relayd.lab.channel import Impairment

WARM_UP = 2.0  # seconds that a tunnel is up and idle, on steady links, before the clock starts
DRAIN = 3.0  # seconds after a live load's last datagram, in which datagrams may still arrive
IN_A_FRAME = 2e-5  # seconds between a frame's datagrams, as an encoder writes them


class Hop(NamedTuple):
    forward: Impairment  # from the near end, where the entry or the sender is, towards the far end
    back: Impairment


Path: TypeAlias = tuple[Hop, ...]


class Carrier(StrEnum):
    """On a bare link, plain routers join the hops. With relayd, relays do."""

    CUBIC = "cubic"  # Bulk: TCP on the bare link
    BBR = "bbr"
    FILE = "file"  # Bulk: `relayd send` to `relayd receive`
    TUN = "tun"  # Bulk: Cubic through `entry --tun` and `exit --tun`
    UDP = "udp"  # Live: on the bare link
    TUNNEL = "tunnel"  # Live: through `entry` and `exit`

    @property
    def is_bare(self) -> bool:
        return self in (Carrier.CUBIC, Carrier.BBR, Carrier.UDP)


class KeyFrames(NamedTuple):
    every: int  # frames
    datagrams: float


@dataclass(frozen=True)
class Live:
    """UDP datagrams from the near end, in frames. A frame's datagrams leave back to back."""

    frame_rate: float  # a second
    size: int  # bytes of UDP payload, at least 4
    seconds: float
    frame: float = 1  # datagrams; a fraction is carried over to the next frame
    key_frames: KeyFrames | None = None  # the first frame is one
    echo: bool = False  # the far end sends each one back, and it counts as delivered once it is back
    counted_from: float = 0.0  # seconds. Datagrams before this are sent and reported, but not scored

    def frames(self) -> list[tuple[float, int, bool]]:
        """Each one's time, its number of datagrams, and whether it is a key frame."""
        frames, owed, key = [], 0.0, self.key_frames
        for index in range(round(self.seconds * self.frame_rate)):
            is_key = key is not None and index % key.every == 0
            count, owed = divmod(owed + (key.datagrams if is_key else self.frame), 1)
            frames.append((index / self.frame_rate, int(count), is_key))
        return frames

    def times(self) -> list[float]:
        """When each datagram is sent, in seconds from the start of the clock."""
        return sorted(at + index * IN_A_FRAME for at, count, _ in self.frames() for index in range(count))


@dataclass(frozen=True)
class Bulk:
    """Bytes from the near end, as a file or on a new TCP connection."""

    size: int | None  # None for more than the link can carry
    seconds: float  # the run stops then, finished or not
    fetch: bool = False  # TCP only: the near end still connects, but the far end sends the bytes
    thin: Live | None = None  # TCP only: a flow beside it, between the same addresses


@dataclass(frozen=True)
class Run:
    paths: tuple[Path, ...]  # several only with relayd, whose entry or sender then has a --next for each
    load: Bulk | Live
    carrier: Carrier
    seed: int  # of the links
    latency: float | None = None  # the entry's --latency, in seconds. None leaves it out
    delivery: float | None = None  # the entry's --delivery, as a share. None leaves it out
    policy: str | None = None  # every node's --policy. None leaves it out
    busy: bool = False  # other processes keep every core busy. Only for real processes


class Traffic(NamedTuple):
    """What the links saw since the clock started. `Links.traffic` gives it."""

    forward_bytes: int = 0  # of IP packets offered to the busiest link
    back_bytes: int = 0
    forward_packets: int = 0
    back_packets: int = 0
    dropped: float = 0.0  # the share of its packets that the worst queue or policer dropped
    queue_median: float = (
        0.0  # seconds that packets waited, in the worst queue on the way that the load takes
    )
    queue_95th: float = 0.0


@dataclass(frozen=True)
class Result:
    """The clock starts with the load: at its first datagram, at `connect`, or at a file's first packet."""

    traffic: Traffic = Traffic()  # noqa: RUF009 - it is immutable
    delivered: int = 0  # Bulk: bytes that the receiving application has, or that the sender knows are there
    seconds: float = 0.0  # Bulk: until TCP's last byte is read or the file is confirmed, or else the limit
    delays: tuple[float | None, ...] = ()  # Live or thin: seconds for each of `times()`; None if it was lost
    faults: int = 0  # datagrams that came out twice or changed
    reordered: int = 0  # datagrams that came out after a later one
    late: float = 0.0  # the most seconds by which a rig of real processes ran late
    failure: str = ""  # why there is no measurement. A transfer that is merely slow is not a failure


class Draw(NamedTuple):
    """One sample of a row. Draw(0, 0) takes a recording's first 30 s."""

    seed: int
    stretch: int


@dataclass(frozen=True)
class Case:
    """A row's links and load, for one draw."""

    paths: tuple[Path, ...]
    load: Bulk | Live
    latency: float | None = None
    delivery: float | None = None
    policy: str | None = None
    busy: bool = False
    only: Carrier | None = None  # for a row that has no bare link beside it

    @property
    def carriers(self) -> tuple[Carrier, ...]:
        if self.only:
            return (self.only,)
        if isinstance(self.load, Live):
            return Carrier.UDP, Carrier.TUNNEL
        if self.load.thin:
            return Carrier.CUBIC, Carrier.TUN
        return Carrier.CUBIC, Carrier.BBR, Carrier.FILE, Carrier.TUN

    def run(self, carrier: Carrier, seed: int, only_path: int | None = None) -> Run:
        paths = self.paths if only_path is None else (self.paths[only_path],)
        settings = () if carrier.is_bare else (self.latency, self.delivery, self.policy)
        return Run(paths, self.load, carrier, seed, *settings, busy=self.busy)


Row: TypeAlias = Callable[[Draw], Case]
