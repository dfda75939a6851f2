"""Random live loads, each from a seed, on the random paths' losses and delays. No link limits the rate."""

import random

from relayd.lab.channel import Impairment
from tools.live.model import Load
from tools.paths.generate import between, random_path

THINNEST, THICKEST = 20, 5000  # datagrams a second
SMALLEST, LARGEST = 60, 1452  # bytes
LEAST_LATENCY, MOST_LATENCY = 0.03, 1.0  # seconds


def random_load(seed: int) -> Load:
    rng = random.Random(f"load {seed}")
    links = [Impairment(link.loss, link.delay, fades=link.fades) for link, _ in random_path(seed).hops]
    rate, size = between(rng, THINNEST, THICKEST), round(between(rng, SMALLEST, LARGEST))
    return Load(rate, size, tuple(links), between(rng, LEAST_LATENCY, MOST_LATENCY), rng.random() < 0.5)
