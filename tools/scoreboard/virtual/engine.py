"""The engine on a run's links. A file here is batches on a bulk flow, with no name, digest or disk."""

import itertools
import math
from collections.abc import Callable

from relayd.lab.core_network import Chains
from relayd.lab.network import Network
from relayd.protocol.core.messages import Traffic
from relayd.protocol.core.tunnel import Tunnel as End
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.tunnel.ip import read_header
from tools.scoreboard.links import Links
from tools.scoreboard.model import Carrier, Result, Run
from tools.scoreboard.paths import round_trip

_BATCH = 32  # symbols
_IP_MTU, _IP_CLIENTS, _IP_DELIVERY = 1280, 1024, 0.99999


def _chains(run: Run, links: Links, keyed: bool) -> Chains:
    assert keyed, "the engine has no links without a key"
    link = LinkSettings(keys=(bytes(range(32)),), adaptive=run.policy != "baseline")
    delivery = run.delivery or (_IP_DELIVERY if run.carrier is Carrier.TUN else SourceSettings().delivery)
    source = SourceSettings(latency=None if run.latency == "auto" else run.latency, delivery=delivery)
    return Chains(Network(run.seed), links.channels, link, source)


def send_file(run: Run, links: Links, keyed: bool) -> Result:
    chains, size, numbers = _chains(run, links, keyed), run.load.size or math.inf, itertools.count()
    network, near, written, lengths, arrived = chains.network, chains.near.node, [0], {}, {}
    tunnel = near.open_tunnel(chains.first_hops, Traffic.BULK)

    def write() -> None:
        for source in tunnel.sources.values():
            step = source.symbol_size(_BATCH)
            ahead = step * (1 + 0.001 * source.onward.link.controller.pacing_rate // step)
            while written[0] < size and near.engine.backlog(source.slot) <= ahead:
                data = b"x" * min(step * _BATCH, size - written[0])
                if not near.engine.write_batch(
                    source.slot, number := next(numbers), 1, data, step, network.now
                ):
                    break
                written[0], lengths[number] = written[0] + len(data), len(data)

    def on_rows(number: int, label: int, symbols: int, rows: list[bytes]) -> None:
        if len(rows) == symbols and number in lengths:
            arrived[number] = lengths.pop(number)

    chains.near.before_sending, chains.far.node.on_rows = write, on_rows
    links.start(0.0)
    network.run(run.load.seconds, lambda: written[0] >= size and not lengths)
    confirmed = network.now + (not lengths) * min(map(round_trip, run.paths)) / 2
    return Result(links.traffic(), sum(arrived.values()), confirmed)


class Tunnel:
    """Its two ends, as a `Pipe`."""

    def __init__(self, run: Run, links: Links, keyed: bool) -> None:
        self.chains, self._is_ip = _chains(run, links, keyed), run.carrier is Carrier.TUN
        self.network, self.mtu, self._hosts = (
            self.chains.network,
            _IP_MTU,
            (self.chains.near, self.chains.far),
        )
        self.receive: Callable[[int, bytes], None] = lambda side, data: None
        self.chains.near.node.open_tunnel(self.chains.first_hops, Traffic.IP if self._is_ip else Traffic.UDP)
        for side, host in enumerate(self._hosts):
            host.node.on_datagram = lambda end, client, data, side=side: self.receive(side, data)

    def send(self, side: int, data: bytes) -> None:
        host, client = self._hosts[side], read_header(data).client % _IP_CLIENTS if self._is_ip else 0
        end: End | None = next(iter(host.node.tunnels.values()), None)
        if end:
            end.offer(client, data, self.network.now)
            host.wake()
