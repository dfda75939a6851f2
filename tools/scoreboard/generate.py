"""Random paths and loads, each from a seed. Rates, delays and times are uniform in their logarithms."""

import math
import random
from dataclasses import replace

from relayd.lab.channel import IP_AND_UDP, Impairment
from relayd.lab.fades import Fades
from relayd.lab.radio import HalfDuplex
from relayd.lab.shapes import Handovers, Series, Stalls, Wander
from relayd.planning import gilbert_elliott, independent
from tools.scoreboard import paths
from tools.scoreboard.model import Bulk, Case, Hop, KeyFrames, Live, Path
from tools.scoreboard.paths import MBIT
from tools.scoreboard.reference import FRAME_RATE, ONE_CHANNEL, file_case, live_case
from tools.scoreboard.rows import THIN

PACKET_BYTES = 1442  # a full packet at the default --mtu, with Ethernet's, IP's and UDP's headers
MOST_FILE_BYTES = 40_000_000
SLOWEST, FASTEST = 9600 / 8, 200e6 / 8  # bytes a second
SHORTEST, LONGEST = 0.0005, 0.3  # seconds, one way
MOST_LOSS, MOST_HOPS, NARROWEST_BACK = 0.4, 8, 1 / 300
_OTHER_LINKS = 30  # times the bottleneck's rate, at most
# The share of the paths, or of the links, that have each feature.
_SHARED, _STEPPED, _NARROW_BACK, _POLICED, _CLEAN = 0.1, 0.3, 0.15, 0.1, 0.15

THINNEST, THICKEST = 20, 5000  # datagrams a second
SMALLEST, LARGEST = 60, 1452  # bytes
LEAST_LATENCY, MOST_LATENCY = 0.03, 1.0  # seconds
_DATAGRAMS, _LEAST_SECONDS = 4000, 4.0  # that count in a random load: at least two key frames

SHAPES = "stalls", "wander", "handovers", "half-duplex", "deep-queue", "cellular"
LOADS = "key-frames", "telemetry", "stream", "voice"
_SHAPE_SECONDS = 20.0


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


def random_file(seed: int) -> Case:
    """Over a path of steady links, one of which may halve or double its rate once."""
    rng = random.Random(seed)
    count, slowest = rng.randint(1, MOST_HOPS), between(rng, SLOWEST, FASTEST)
    links = [replace(_lossy(rng), delay=between(rng, SHORTEST, LONGEST)) for _ in range(count)]
    if rng.random() < _SHARED:
        queue = _with_rate(rng, links[0], slowest).queue * count  # each node has a queue of its own
        links = [replace(link, rate=slowest, queue=queue, shared=ONE_CHANNEL) for link in links]
        return file_case(tuple(Hop(link, link) for link in links), MOST_FILE_BYTES)
    narrow, hops = rng.randrange(count), []
    for index, link in enumerate(links):
        rate = slowest if index == narrow else min(slowest * between(rng, 1, _OTHER_LINKS), FASTEST)
        forward = back = replace(_with_rate(rng, link, rate), policer=rng.random() < _POLICED)
        if rng.random() < _NARROW_BACK:
            back = _with_rate(rng, link, max(rate * between(rng, NARROWEST_BACK, 1), SLOWEST))
        hops.append(Hop(forward, back))
    case = file_case(tuple(hops), MOST_FILE_BYTES)
    if rng.random() < _STEPPED:
        return with_step(case, narrow, rng.choice((0.5, 2)), rng.uniform(0.3, 0.7))
    return case


def with_step(case: Case, hop: int, factor: float, after: float) -> Case:
    """That hop's forward rate is multiplied once a share of the file could have crossed. It never polices."""
    hops, (link, back) = list(case.paths[0]), case.paths[0][hop]
    when = paths.least_seconds(hops, after * case.load.size)
    rates = Series(when, (link.rate, *[factor * link.rate] * math.ceil(case.load.seconds / when)))
    queue = round(link.queue * link.rate) + PACKET_BYTES
    hops[hop] = Hop(replace(link, capacity=rates, queue_bytes=queue, policer=False), back)
    return replace(case, paths=(tuple(hops),))


def random_load(seed: int, seconds: float | None = None) -> Case:
    """Steady or like video, over a random file's losses and delays. No link limits the rate."""
    rng = random.Random(f"load {seed}")
    links = [Impairment(link.loss, link.delay, fades=link.fades) for link, _ in random_file(seed).paths[0]]
    rate, size = between(rng, THINNEST, THICKEST), round(between(rng, SMALLEST, LARGEST))
    latency, video = between(rng, LEAST_LATENCY, MOST_LATENCY), rng.random() < 0.5
    seconds = seconds or max(_DATAGRAMS / rate, _LEAST_SECONDS)
    return live_case(tuple(Hop(link, link) for link in links), rate, size, seconds, latency, video)


def _stalls(rng: random.Random) -> Stalls:
    """Of 20 to 400 ms, which take 5 to 30% of the time."""
    length, chance = between(rng, 0.02, 0.4), rng.choice((1.0, rng.uniform(0.4, 1)))
    return Stalls(length, chance * length / rng.uniform(0.05, 0.3), chance)


def _shaped(rng: random.Random, shape: str) -> Path:
    """Half of these links lose nothing at random, and a third of them lead to a second, wide one."""
    megabits, more = between(rng, 0.5, 12), {}
    if shape in ("stalls", "cellular"):
        more["stalls"] = _stalls(rng)
    if shape in ("wander", "cellular"):
        least = megabits * MBIT * between(rng, 0.05, 0.5)
        more["capacity"] = Wander(least, 2 * megabits * MBIT - least, between(rng, 0.1, 2))
    if shape == "handovers":
        more["handovers"] = Handovers(between(rng, 0.02, 0.3), between(rng, 3, 15), between(rng, 0.005, 0.04))
    if shape == "half-duplex":
        megabits, more["half_duplex"] = between(rng, 0.05, 1), HalfDuplex(between(rng, 0.005, 0.06))
    if shape == "deep-queue":
        more["queue"] = between(rng, 0.5, 3)
    loss = rng.choice((0, between(rng, 0.1, 5)))
    first = paths.path(paths.link(megabits, between(rng, 3, 60), loss, **more))
    return first + paths.path(paths.link(100, between(rng, 1, 20))) * (rng.random() < 1 / 3)


def _live(rng: random.Random, kind: str, capacity: float) -> Live:
    """It takes 10 to 50% of the capacity, or less if it is thin."""
    room = capacity * rng.uniform(0.1, 0.5)
    size = {"telemetry": rng.randint(20, 60), "voice": 172}.get(kind, 1200)
    rate = room / (size + IP_AND_UDP)
    if kind == "key-frames":
        every, share = 2 * FRAME_RATE, rng.uniform(0.2, 0.5)  # of the datagrams, that are in key frames
        key_frames = KeyFrames(every, share * rate * every / FRAME_RATE)
        return Live(FRAME_RATE, size, _SHAPE_SECONDS, (1 - share) * rate / FRAME_RATE, key_frames)
    most = {"telemetry": between(rng, 10, 200), "voice": 50}.get(kind, rate)
    return Live(min(rate, most), size, _SHAPE_SECONDS)


def random_shape(seed: int) -> dict[str, Case]:
    """A link of one of the `SHAPES`, which take turns, under three loads. The cases are named for both."""
    rng, shape = random.Random(f"shape {seed}"), SHAPES[seed % len(SHAPES)]
    hops, kind = _shaped(rng, shape), rng.choice(LOADS)
    thin = replace(THIN, frame_rate=min(THIN.frame_rate, 0.05 * paths.capacity(hops) / THIN.size))
    loads = {
        "bulk": Bulk(None, _SHAPE_SECONDS),
        "thin": Bulk(None, thin.seconds, thin=thin),
        kind: _live(rng, kind, paths.capacity(hops)),
    }
    return {f"{shape}/{name}": Case((hops,), load) for name, load in loads.items()}
