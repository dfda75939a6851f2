"""One direction of a bad link. The simulator, `relayd link` and the testbed's wires all run this."""

import heapq
import itertools
import math
import random
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

from relayd.lab.bottleneck import Backlog, Capacity, Policer, Queue, VaryingRate
from relayd.lab.fades import Fades, Fading
from relayd.lab.radio import HalfDuplex, Radio, Waiting
from relayd.lab.shapes import Handovers, Series, Stalls
from relayd.planning.loss import LossModel, independent

Tag = TypeVar("Tag")

IP_AND_UDP, ETHERNET = 28, 14  # bytes of headers
_MOST_IN_FLIGHT = 100_000


@dataclass(frozen=True)
class Impairment:
    loss: LossModel = independent(0)
    delay: float = 0.0
    jitter: float = 0.0  # each datagram waits up to this much longer, which reorders them
    rate: float | None = None  # bytes a second
    queue: float = 0.1  # seconds of traffic, at the mean rate, that may wait
    corrupt: float = 0.0
    duplicate: float = 0.0
    mtu: int = 65535  # longer datagrams vanish
    fades: Fades | None = None  # on top of `loss`
    policer: bool = False  # the rate delays nothing, and `queue` is the seconds of tokens that it saves up
    shared: Queue | None = None  # a radio channel that other links use too, at the same `rate`
    framing: int = ETHERNET  # bytes that the rate counts on top of each IP packet. tc counts Ethernet's
    queue_packets: int | None = None  # either of these two limits takes the place of `queue`
    queue_bytes: int | None = None
    capacity: Capacity | None = None  # takes the place of `rate`
    stalls: Stalls | None = None
    handovers: Handovers | None = None
    delays: Series | None = None  # seconds on top of `delay`. A fall in them reorders nothing
    blackouts: Series | None = None  # everything is lost while this is not 0
    erasures: bytes = field(default=b"", repr=False)  # a byte for each packet in turn; it is lost if not 0
    half_duplex: HalfDuplex | None = None  # give it to both directions

    @property
    def loss_rate(self) -> float:
        shares = (
            self.loss.loss_rate,
            self.fades.loss_rate if self.fades else 0,
            self.handovers.gap / self.handovers.every if self.handovers else 0,
            self.blackouts.mean if self.blackouts else 0,
            1 - self.erasures.count(0) / len(self.erasures) if self.erasures else 0,
        )
        return 1 - math.prod(1 - share for share in shares)

    @property
    def mean_rate(self) -> float | None:
        """Bytes a second while the link is not stalled, or None if it has no limit."""
        return self.capacity.mean if self.capacity else self.rate

    def steady(self) -> "Impairment":
        """The link at its mean rate and delay, with no stalls or gaps."""
        delay = self.delay + (self.delays.mean if self.delays else 0)
        link = replace(self, rate=self.mean_rate, delay=delay, capacity=None, delays=None)
        return replace(link, stalls=None, handovers=None, blackouts=None)


@dataclass
class Counts:
    packets: int = 0  # offered to the link
    bytes: int = 0
    lost: int = 0
    overflowed: int = 0
    largest: int = 0


class Channel(Generic[Tag]):
    """Datagrams go through the queue, then loss and damage, then the delay. Each carries a tag along.

    They are UDP payloads, or with `carries_ip` whole IP packets. `other` is the link's first direction:
    the two stall, wander and hand over together, and share a half-duplex radio.
    """

    def __init__(
        self, impairment: Impairment, seed: int, carries_ip: bool = False, other: "Channel[Tag] | None" = None
    ) -> None:
        self.counts = Counts()
        self.waits: list[float] | None = None  # set it to a list to collect the queue that each packet meets
        self.headers = 0 if carries_ip else IP_AND_UDP  # bytes that make a datagram into an IP packet
        self.last_arrival = -math.inf  # of what has been taken
        self._seed, self._rng = seed, random.Random(seed)
        self._link_seed: int = other._link_seed if other else seed  # noqa: SLF001
        self._radio: Radio = other._radio if other else Radio()  # noqa: SLF001
        self._side = int(other is not None)
        self._flying: list[tuple[float, int, Tag, list[bytes]]] = []
        self._order = itertools.count()
        self._own_queue, self._policer, self._backlog = Queue(), Policer(), Backlog()
        self._start, self._latest_arrival = 0.0, -math.inf
        self.set(impairment)

    def set(self, impairment: Impairment, start: float | None = None) -> None:
        """`start` is the time at which the link's own clock, which its shapes follow, reads 0."""
        link = self.impairment = impairment
        self._start = self._start if start is None else start
        self._lost = link.loss.sampler(self._rng)
        self._erasures = itertools.cycle(link.erasures or b"\0")
        self._fading = Fading(link.fades, self._seed) if link.fades else None
        self._queue = link.shared or self._own_queue
        self._rate = VaryingRate(link.capacity or link.rate, link.stalls, self._link_seed)
        self._counts_backlog = bool(link.capacity or link.stalls or link.queue_packets or link.queue_bytes)
        self._has_shape = bool(link.fades or link.handovers or link.delays or link.blackouts or link.erasures)
        self._is_plain = not (self._counts_backlog or self._has_shape or link.half_duplex) and not (
            link.rate or link.jitter or link.corrupt or link.duplicate
        )
        by_time = math.inf if link.queue_packets else link.queue * (link.mean_rate or math.inf)
        self._most_packets, self._most_bytes = link.queue_packets or math.inf, link.queue_bytes or by_time
        if link.half_duplex:
            self._radio.timing = link.half_duplex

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
        elif not self._is_plain or counts.largest > link.mtu:
            for datagram in datagrams:
                self._enqueue(tag, datagram, now)
        else:
            kept = [datagram for datagram in datagrams if not lost()]
            counts.lost += len(sizes) - len(kept)
            if kept:
                heapq.heappush(self._flying, (now + link.delay, next(self._order), tag, kept))

    def next_arrival(self) -> float:
        """When to call `take`. On a half-duplex radio, it may turn out that nothing has arrived by then."""
        arrival = self._flying[0][0] if self._flying else math.inf
        return min(arrival, self._radio.free_at) if self._radio.waiting[self._side] else arrival

    def take(self, now: float) -> list[tuple[Tag, list[bytes]]]:
        if self._radio.waiting[self._side]:
            self._radio.advance(now)
        arrived: list[tuple[Tag, list[bytes]]] = []
        while self._flying and self._flying[0][0] <= now:
            self.last_arrival, _, tag, datagrams = heapq.heappop(self._flying)
            if arrived and arrived[-1][0] == tag:
                arrived[-1][1].extend(datagrams)
            else:
                arrived.append((tag, datagrams))
        return arrived

    def _enqueue(self, tag: Tag, datagram: bytes, now: float) -> None:
        link = self.impairment
        size = len(datagram) + self.headers + link.framing
        if link.half_duplex:
            self._wait_for_radio(tag, datagram, size, now)
            return
        left: float | None = now
        if self.waits is not None and (link.rate or self._counts_backlog):
            self.waits.append(self.queue_delay(now))
        if self._counts_backlog:
            left = None
            if self._has_room(*self._backlog.at(now), size):
                left = self._queue.busy_until = self._finish(size, max(now, self._queue.busy_until))
                self._backlog.add(size, left)
        elif link.rate:
            left = (self._policer if link.policer else self._queue).admit(size / link.rate, link.queue, now)
        if left is None:
            self.counts.overflowed += 1
        else:
            self._propagate(tag, datagram, left)

    def _has_room(self, packets: int, waiting_bytes: int, size: int) -> bool:
        """An empty queue takes a packet of any size."""
        return not packets or (packets < self._most_packets and waiting_bytes + size <= self._most_bytes)

    def _finish(self, size: int, begins: float) -> float:
        return self._start + self._rate.finish(size, begins - self._start)

    def _wait_for_radio(self, tag: Tag, datagram: bytes, size: int, now: float) -> None:
        radio, side = self._radio, self._side
        radio.advance(now)
        packets = len(radio.waiting[side])
        if packets < _MOST_IN_FLIGHT and self._has_room(packets, radio.waiting_bytes[side], size):
            radio.put(side, Waiting(now, size, partial(self._send_by_radio, tag, datagram, size, now)))
        else:
            self.counts.overflowed += 1

    def _send_by_radio(self, tag: Tag, datagram: bytes, size: int, since: float, begins: float) -> float:
        if self.waits is not None:
            self.waits.append(begins - since)
        left = self._finish(size, begins)
        self._propagate(tag, datagram, left)
        return left

    def _propagate(self, tag: Tag, datagram: bytes, now: float) -> None:
        link, rng = self.impairment, self._rng
        if self._lost() | (self._has_shape and self._is_dark(now - self._start)) or len(datagram) > link.mtu:
            self.counts.lost += 1
            return
        if datagram and rng.random() < link.corrupt:
            damaged = bytearray(datagram)
            damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
            datagram = bytes(damaged)
        arrival = now + link.delay
        if link.delays or link.handovers:
            arrival += self._added_delay(now - self._start)
            arrival = self._latest_arrival = max(arrival, self._latest_arrival)
        for _ in range(2 if rng.random() < link.duplicate else 1):
            jitter = link.jitter * rng.random()
            heapq.heappush(self._flying, (arrival + jitter, next(self._order), tag, [datagram]))

    def _is_dark(self, time: float) -> bool:
        link = self.impairment
        return bool(
            next(self._erasures)
            or (self._fading and self._fading.is_faded(time))
            or (link.blackouts and link.blackouts.at(time)[0])
            or (link.handovers and link.handovers.is_in_gap(time))
        )

    def _added_delay(self, time: float) -> float:
        link = self.impairment
        recorded = link.delays.at(time)[0] if link.delays else 0.0
        return recorded + (link.handovers.added_delay(time, self._link_seed) if link.handovers else 0.0)
