"""One direction of a bad link. The simulator and `relayd link` both run this."""

import heapq
import itertools
import math
import random
from dataclasses import dataclass
from typing import Generic, TypeVar

from relayd.lab.bottleneck import Policer, Queue
from relayd.lab.fades import Fades, Fading
from relayd.planning.loss import LossModel, independent

Tag = TypeVar("Tag")

HEADERS = 42  # Ethernet, IPv4 and UDP, which tc counts too
_MOST_IN_FLIGHT = 100_000


@dataclass(frozen=True)
class Impairment:
    loss: LossModel = independent(0)
    delay: float = 0.0
    jitter: float = 0.0  # each datagram waits up to this much longer, which reorders them
    rate: float | None = None  # bytes a second
    queue: float = 0.1  # seconds of traffic that may wait for the rate
    corrupt: float = 0.0
    duplicate: float = 0.0
    mtu: int = 65535  # longer datagrams vanish
    fades: Fades | None = None  # on top of `loss`
    policer: bool = False  # the rate delays nothing, and `queue` is the seconds of tokens that it saves up
    shared: Queue | None = None  # a radio channel that other links use too, at the same `rate`

    @property
    def loss_rate(self) -> float:
        return 1 - (1 - self.loss.loss_rate) * (1 - (self.fades.loss_rate if self.fades else 0))


@dataclass
class Counts:
    packets: int = 0  # offered to the link
    bytes: int = 0
    lost: int = 0
    overflowed: int = 0
    largest: int = 0


class Channel(Generic[Tag]):
    """Datagrams go through the queue, then loss and damage, then the delay. Each carries a tag along."""

    def __init__(self, impairment: Impairment, seed: int) -> None:
        self.counts = Counts()
        self.waits: list[float] | None = None  # set it to a list to collect the queue that each packet meets
        self._rng = random.Random(seed)
        self.last_arrival = -math.inf  # of what has been taken
        self._flying: list[tuple[float, int, Tag, list[bytes]]] = []
        self._order = itertools.count()
        self._own_queue, self._policer = Queue(), Policer()
        self.set(impairment)

    def set(self, impairment: Impairment) -> None:
        self.impairment = impairment
        self._lost = impairment.loss.sampler(self._rng)
        self._fading = Fading(impairment.fades, self._rng) if impairment.fades else None
        self._queue = impairment.shared or self._own_queue

    def queue_delay(self, now: float) -> float:
        return self._queue.delay(now)

    def put(self, tag: Tag, datagrams: list[bytes], now: float) -> None:
        counts, link, lost = self.counts, self.impairment, self._lost
        sizes = list(map(len, datagrams))
        counts.packets += len(sizes)
        counts.bytes += sum(sizes)
        counts.largest = max(counts.largest, *sizes)
        if len(self._flying) > _MOST_IN_FLIGHT:
            counts.overflowed += len(sizes)
        elif (
            link.rate
            or link.fades
            or link.jitter
            or link.corrupt
            or link.duplicate
            or counts.largest > link.mtu
        ):
            for datagram in datagrams:
                self._put_one(tag, datagram, now)
        else:
            kept = [datagram for datagram in datagrams if not lost()]
            counts.lost += len(sizes) - len(kept)
            if kept:
                heapq.heappush(self._flying, (now + link.delay, next(self._order), tag, kept))

    def next_arrival(self) -> float:
        return self._flying[0][0] if self._flying else math.inf

    def take(self, now: float) -> list[tuple[Tag, list[bytes]]]:
        arrived: list[tuple[Tag, list[bytes]]] = []
        while self._flying and self._flying[0][0] <= now:
            self.last_arrival, _, tag, datagrams = heapq.heappop(self._flying)
            if arrived and arrived[-1][0] == tag:
                arrived[-1][1].extend(datagrams)
            else:
                arrived.append((tag, datagrams))
        return arrived

    def _put_one(self, tag: Tag, datagram: bytes, now: float) -> None:
        link, rng = self.impairment, self._rng
        if link.rate:
            if self.waits is not None:
                self.waits.append(self.queue_delay(now))
            bottleneck = self._policer if link.policer else self._queue
            left = bottleneck.admit((len(datagram) + HEADERS) / link.rate, link.queue, now)
            if left is None:
                self.counts.overflowed += 1
                return
            now = left
        if self._lost() or len(datagram) > link.mtu or (self._fading and self._fading.is_faded(now)):
            self.counts.lost += 1
            return
        if datagram and rng.random() < link.corrupt:
            damaged = bytearray(datagram)
            damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
            datagram = bytes(damaged)
        for _ in range(2 if rng.random() < link.duplicate else 1):
            arrival = now + link.delay + link.jitter * rng.random()
            heapq.heappush(self._flying, (arrival, next(self._order), tag, [datagram]))
