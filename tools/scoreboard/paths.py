"""Short ways to write a path, and the most that any protocol could get from one."""

import itertools
import math
from dataclasses import replace
from typing import Any

from relayd.lab.channel import Impairment
from relayd.lab.shapes import Series
from relayd.planning import independent
from tools.scoreboard.model import Hop, Path

MBIT = 1e6 / 8  # bytes a second
_QUEUE_SECONDS, LEAST_QUEUE_BYTES = 0.25, 30_000
_ANY_HEADERS = 100  # bytes: room for any tunnel's


def link(megabits: float | None, delay_ms: float, loss_percent: float = 0, **more: Any) -> Impairment:
    """Its rate counts IP packets. By default its queue holds 250 ms at the mean rate, or 30 kB if more."""
    made = Impairment(independent(loss_percent / 100), delay_ms / 1e3, rate=megabits and megabits * MBIT)
    made = replace(made, **{"framing": 0} | more)
    if made.mean_rate and not {"queue", "queue_packets", "queue_bytes"} & more.keys():
        return replace(made, queue_bytes=max(round(_QUEUE_SECONDS * made.mean_rate), LEAST_QUEUE_BYTES))
    return made


def path(each_way: Impairment, hops: int = 1) -> Path:
    return (Hop(each_way, each_way),) * hops


def capacity(hops: Path, at: float | None = None) -> float:
    """Bytes a second that the path delivers on average, or at a time. Headers and feedback come out of it."""

    def delivered(way: Impairment) -> float:
        rate = (
            way.capacity.at(at)[0] if at is not None and isinstance(way.capacity, Series) else way.mean_rate
        )
        return rate * (1 - way.loss_rate) * (1 - (way.stalls.share if way.stalls else 0))

    rates = [delivered(hop.forward) for hop in hops if hop.forward.mean_rate]
    return 1 / sum(1 / rate for rate in rates) if hops[0].forward.shared else min(rates, default=math.inf)


def round_trip(hops: Path) -> float:
    return sum(way.steady().delay for hop in hops for way in hop)


def least_seconds(hops: Path, size: float) -> float:
    """That so many bytes take at capacity, following any rate that is given as a `Series`."""
    steps = [hop.forward.capacity.step for hop in hops if isinstance(hop.forward.capacity, Series)]
    if not steps:
        return size / capacity(hops)
    step = min(steps)
    for index in itertools.count():
        rate = capacity(hops, (index + 0.5) * step)
        if size <= rate * step:
            break
        size -= rate * step
    return index * step + size / rate


def empty_delay(hops: Path, size: int) -> float:
    """Seconds that one datagram takes to cross the path when it is empty."""
    ways = [hop.forward.steady() for hop in hops]
    return sum(way.delay + (size + _ANY_HEADERS) / (way.rate or math.inf) for way in ways)
