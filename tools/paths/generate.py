"""Random paths, each from a seed. Rates, delays and lengths of time are uniform in their logarithms."""

import math
import random
from dataclasses import replace

from relayd.lab.channel import Impairment
from relayd.lab.fades import Fades
from relayd.planning import gilbert_elliott, independent
from tools.paths.model import PACKET_BYTES, Hop, Path, Step

SLOWEST, FASTEST = 9600 / 8, 200e6 / 8  # bytes a second
SHORTEST, LONGEST = 0.0005, 0.3  # seconds, one way
MOST_LOSS, MOST_HOPS, NARROWEST_BACK = 0.4, 8, 1 / 300
_OTHER_LINKS = 30  # times the bottleneck's rate, at most
# The share of the paths, or of the links, that have each feature.
_ONE_CHANNEL, _STEPPED, _NARROW_BACK, _POLICED, _CLEAN = 0.1, 0.3, 0.15, 0.1, 0.15


def between(rng: random.Random, least: float, most: float) -> float:
    return math.exp(rng.uniform(math.log(least), math.log(most)))


def _lossy(rng: random.Random) -> Impairment:
    """Independent loss, bursts of 2 to 10 packets, or fades of 2 to 200 ms."""
    share, kind = rng.uniform(0.001, MOST_LOSS), rng.randrange(3)
    if rng.random() < _CLEAN:
        return Impairment()
    if kind == 0:
        return Impairment(independent(share))
    if kind == 1:
        burst = between(rng, 2, 10)
        return Impairment(gilbert_elliott(share / (1 - share) / burst, 1 / burst))
    faded = between(rng, 0.002, 0.2)
    return Impairment(fades=Fades(faded, faded * (1 - share) / share))


def _with_rate(rng: random.Random, link: Impairment, rate: float) -> Impairment:
    """Its queue holds from 2 packets to 2 of its round trips."""
    two_packets = 2 * PACKET_BYTES / rate
    return replace(link, rate=rate, queue=between(rng, two_packets, max(4 * link.delay, two_packets)))


def random_path(seed: int) -> Path:
    rng = random.Random(seed)
    count, slowest = rng.randint(1, MOST_HOPS), between(rng, SLOWEST, FASTEST)
    links = [replace(_lossy(rng), delay=between(rng, SHORTEST, LONGEST)) for _ in range(count)]
    if rng.random() < _ONE_CHANNEL:
        queue = _with_rate(rng, links[0], slowest).queue * count  # each node has a queue of its own
        links = [replace(link, rate=slowest, queue=queue) for link in links]
        return Path(tuple(Hop(link, link) for link in links), one_channel=True)
    narrow, hops = rng.randrange(count), []
    for index, link in enumerate(links):
        rate = slowest if index == narrow else min(slowest * between(rng, 1, _OTHER_LINKS), FASTEST)
        forward = back = replace(_with_rate(rng, link, rate), policer=rng.random() < _POLICED)
        if rng.random() < _NARROW_BACK:
            back = _with_rate(rng, link, max(rate * between(rng, NARROWEST_BACK, 1), SLOWEST))
        hops.append(Hop(forward, back))
    step = Step(narrow, rng.choice((0.5, 2)), rng.uniform(0.3, 0.7)) if rng.random() < _STEPPED else None
    return Path(tuple(hops), step=step)
