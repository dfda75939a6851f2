import random
from dataclasses import replace

from relayd.lab.channel import Impairment
from relayd.planning import independent, parse_loss
from relayd.protocol.route import new_identity, opening_of
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.tracer import Tracer
from relayd.protocol.wire.messages import RouteKind

LOSS = parse_loss("20%")
BURSTS = parse_loss("gemodel 6.25% 25%")
CLEAN = Impairment(delay=0.001)
LOSSY = Impairment(LOSS, delay=0.001)
DARK = Impairment(independent(1))
PAPER = LinkSettings(loss=LOSS, budget=16)
SYMBOL = 1340  # 1400, less 44 of headers and tag, and 16 of coefficients
KEYED = LinkSettings(keys=(bytes(range(32)),))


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
    chain.sender.configure(chain.settings, replace(chain.settings, rate=rate), chain.network.now)
    return chain


def onward(node):
    return node.paths[0].neighbour


def both_ways(chain, seconds, size=100, rate=100):
    chain.offer(rate, size, seconds, backward=True)
    cost(chain, rate, size, seconds)


def record(channel):
    """Collects all that is put on it."""
    recorded, put = [], channel.put
    channel.put = lambda tag, datagrams, now: (recorded.extend(datagrams), put(tag, datagrams, now))
    return recorded


def restart(chain, index, node):
    chain.hosts[index].node = node
    chain.network.wake(chain.hosts[index])
    return node


class Replayer:
    """Gives recorded datagrams to one simulated node, from an address of its own, and counts the bytes."""

    ADDRESS = b"elsewhere:1"

    def __init__(self, chain, index):
        self._network, self._host = chain.network, chain.hosts[index]
        self.sent = self.drawn = 0
        send = self._network._send

        def tap(host, transmit):
            if transmit.address == self.ADDRESS:
                self.drawn += sum(map(len, transmit.datagrams))
            send(host, transmit)

        self._network._send = tap

    def send(self, datagrams):
        node = self._host.node
        self.sent += sum(map(len, datagrams))
        node.handle_datagrams(node.listen, self.ADDRESS, list(datagrams), self._network.now)
        self._network.wake(self._host)

    def play(self, datagrams):
        """One at a time, so that the node has dealt with a handshake before the packets that follow it."""
        for datagram in list(datagrams):
            self.send([datagram])
            self._network.run(self._network.now + 0.001)


def add_peer(chain, index):
    """A further source before that host, which does only what a test has it do."""
    host = chain.network.add(Tracer(chain.network.rng(), chain.settings))
    chain.network.join(host, chain.hosts[index], CLEAN)
    return host


def open_route(chain, host, kind=RouteKind.TRACE, **fields):
    opening = opening_of(kind, SourceSettings())._replace(identity=new_identity(host.node.context), **fields)
    chain.network.wake(host)
    return host.node.paths[0].open(opening, chain.network.now)
