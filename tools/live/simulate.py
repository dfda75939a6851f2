"""One live load over its path, in virtual time."""

from bisect import bisect_left
from typing import NamedTuple

from relayd.lab.chains import TunnelChain
from relayd.protocol.settings import LinkSettings, SourceSettings
from tools.live.model import Load

_SETTLING, _SETTLING_DATAGRAMS = 3.0, 200  # seconds and datagrams that do not count, on top of a round trip


class Result(NamedTuple):
    """Costs are those of the busiest link."""

    delivered: float  # the share that came out, in order and within the latency
    longest: float  # seconds of added delay, of any that came out
    median: float
    cost: float  # UDP payload for each byte of the application's
    cost_back: float
    packets: float  # of every kind, for each datagram
    faults: int  # datagrams that came out twice, changed or out of order


def measure(load: Load, seconds: float, seed: int, link: LinkSettings = LinkSettings()) -> Result:
    chain = TunnelChain(load.links, link, SourceSettings(latency=load.latency, delivery=load.delivery), seed)
    start = max(_SETTLING, _SETTLING_DATAGRAMS / load.rate) + 2 * load.bare_delay
    times = load.times(start + seconds + 2 * load.latency + load.bare_delay + 0.1)
    chain.offer_at(times, load.size)
    counts = []
    for when in (start, start + seconds):
        chain.network.run(when)
        counts.append(
            [(e.forward.counts.bytes, e.backward.counts.bytes, e.forward.counts.packets) for e in chain.links]
        )
    chain.network.run(times[-1])
    forward, back, packets = (
        max(after[kind] - before[kind] for before, after in zip(*counts, strict=True)) for kind in range(3)
    )
    stream, numbers = chain.forward, range(bisect_left(times, start), bisect_left(times, start + seconds))
    added = sorted(stream.delays[number] - load.bare_delay for number in numbers if number in stream.delays)
    sent = len(numbers)
    return Result(
        sum(delay <= load.latency for delay in added) / sent,
        max(added, default=0.0),
        added[len(added) // 2] if added else 0.0,
        forward / (sent * load.size),
        back / (sent * load.size),
        packets / sent,
        stream.faults + stream.reordered,
    )
