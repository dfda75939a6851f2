"""One file over one path, in virtual time, with default settings."""

import math
from dataclasses import replace
from typing import NamedTuple

from relayd.lab.bottleneck import Queue
from relayd.lab.checked import CheckedChain
from tools.paths.model import Hop, Path

_PATIENCE = 50  # times as long as the file would take at capacity


class Result(NamedTuple):
    size: int
    failure: str  # empty if the file arrived
    share: float  # of the capacity; 0 after a failure
    dropped: float  # the share of the packets that a queue or policer dropped, in the worst direction
    queue: float  # the 95th percentile over what is allowed, on the worst link
    wire_bytes: float  # for each byte of the file, on the busiest link


def size_for(path: Path, seconds: float, most_bytes: float = math.inf) -> int:
    return max(round(min(path.capacity * seconds, most_bytes)), 1)


def measure(path: Path, size: int, seed: int) -> Result:
    hops = path.hops
    if path.one_channel:
        channel = Queue()
        hops = tuple(Hop(*(replace(link, shared=channel) for link in hop)) for hop in hops)
    chain = CheckedChain([hop.forward for hop in hops], seed=seed)
    for link, hop in zip(chain.links, hops, strict=True):
        link.set(*hop)
        link.forward.waits = []
    if step := path.step:
        chain.network.at(
            path.step_time(size), lambda: chain.links[step.hop].set(*path.stepped().hops[step.hop])
        )
    outcome = chain.carry(size, seed, _PATIENCE * path.share(size, 1) + 120)
    failure = "it took too long" if outcome is None else "" if outcome.ok else outcome.text
    counts = [channel.counts for link in chain.links for channel in (link.forward, link.backward)]
    queues = [
        sorted(waits)[int(0.95 * len(waits))] / path.queue_allowed(hop)
        for hop, link in enumerate(chain.links)
        if (waits := link.forward.waits)
    ]
    return Result(
        size,
        failure,
        0 if failure else path.share(size, chain.network.now),
        max(each.overflowed / (each.packets or 1) for each in counts),
        max(queues),
        chain.busiest_bytes() / size,
    )
