import random
from dataclasses import replace

from relayd.lab.channel import Impairment
from relayd.planning import independent, parse_loss
from relayd.protocol.settings import LinkSettings

LOSS = parse_loss("20%")
BURSTS = parse_loss("gemodel 6.25% 25%")
CLEAN = Impairment(delay=0.001)
LOSSY = Impairment(LOSS, delay=0.001)
DARK = Impairment(independent(1))
PAPER = LinkSettings(loss=LOSS, budget=16)
SYMBOL = 1340  # 1400, less 13 of envelope, 15 of header, 16 of coefficients and 16 of tag


def content(size):
    return random.Random(size).randbytes(size)


def mean_rank(node):
    ranks = node.traffic[0].ranks
    return sum(rank * count for rank, count in enumerate(ranks)) / sum(ranks)


def carry(chain, size):
    """Send a file, check that it arrived, and return file bytes per wire byte."""
    data = content(size)
    outcome = chain.send(data)
    assert outcome.ok, outcome.text
    assert chain.folder["file"] == data
    return size / chain.busiest_bytes()


def run_for(chain, seconds):
    chain.network.run(chain.network.now + seconds)


def cost(chain, rate, size, seconds, backward=False):
    """Offer live traffic, and return wire bytes per application byte on the busiest link."""
    channels = [link.backward if backward else link.forward for link in chain.links]
    before = [channel.counts.bytes for channel in channels]
    chain.offer(rate, size, seconds, backward)
    run_for(chain, seconds)
    spent = max(channel.counts.bytes - then for channel, then in zip(channels, before, strict=True))
    return spent / (rate * size * seconds)


def paced(chain, rate=5e6):
    chain.sender.configure(chain.settings, replace(chain.settings, rate=rate))
    return chain


def onward(node):
    return node.paths[0].neighbour
