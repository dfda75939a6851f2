"""A tunnel or a file on the new core, over a simulated chain."""

import itertools

from relayd.lab.chains import Stream
from relayd.lab.channel import Channel
from relayd.lab.core_network import Chains
from relayd.lab.network import Network
from relayd.protocol.core.messages import Traffic
from relayd.protocol.settings import LinkSettings, SourceSettings

KEYED = LinkSettings(keys=(b"k" * 32,))
AUTO = SourceSettings(latency=None)


class Rig(Chains):
    def __init__(self, *paths, link=KEYED, source=AUTO, seed=0, traffic=Traffic.UDP):
        seeds = itertools.count(1000 * seed)
        self.links = [
            [(Channel(hop, next(seeds)), Channel(hop, next(seeds))) for hop in path] for path in paths
        ]
        self.forward, self.backward, self.batches = Stream(), Stream(), {}
        super().__init__(Network(seed), self.links, link, source)
        self.tunnel = self.near.node.open_tunnel(self.first_hops, traffic)

    def start(self, host):
        node, stream = super().start(host), self.forward if host is self.far else self.backward
        node.on_datagram = lambda _, client, datagram: stream.arrive(client, datagram, self.network.now)
        node.on_rows = lambda number, label, size, rows: self.batches.setdefault(number, []).extend(rows)
        return node

    def run(self, seconds):
        self.network.run(self.network.now + seconds)

    def set(self, hop, impairment, path=0):
        for channel in self.links[path][hop]:
            channel.set(impairment)

    def offer(self, rate, size, seconds, backward=False):
        host, stream = (self.far, self.backward) if backward else (self.near, self.forward)

        def send():
            datagram = stream.make(size, self.network.now)
            for tunnel in host.node.tunnels.values():
                tunnel.offer(0, datagram, self.network.now)
            host.wake()

        for index in range(round(rate * seconds)):
            self.network.at(self.network.now + index / rate, send)

    def write(self, batches, symbols=16, symbol_size=1000):
        numbers, engine = iter(range(batches)), self.near.node.engine

        def write():
            for source in self.tunnel.sources.values():
                while (
                    not engine.backlog(source.slot)
                    and self._has_room(source)
                    and (number := next(numbers, -1)) >= 0
                ):
                    assert engine.write_batch(
                        source.slot, number, 1, b"x" * symbols * symbol_size, symbol_size, self.network.now
                    )

        self.near.before_sending = write

    def _has_room(self, source):
        """With random recoding no rank waits to be sent, so batches are held to what the link took."""
        engine, budget = self.near.node.engine, self._link.budget
        sent = engine.link_counts(source.onward.link.slot)["spares"] if budget else 0
        return (
            not budget
            or self._link.systematic
            or engine.flow_counts(source.slot)["batches"] < sent / budget + 2
        )
