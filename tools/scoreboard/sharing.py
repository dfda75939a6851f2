"""Measure how a file shares a bottleneck with another file or with TCP, in virtual time.

    python -m tools.scoreboard.sharing

The second flow starts 3 s after the first. The share is the file's, of what both delivered once settled.
"""

import argparse
import itertools
import logging
from collections.abc import Callable
from dataclasses import replace

from relayd.lab.bottleneck import Queue
from relayd.lab.chains import Chain, FileChain, endless, endless_file
from relayd.lab.channel import Channel, Impairment
from relayd.lab.network import Network
from relayd.planning import independent
from tools.scoreboard.virtual.pipe import LINK_MTU, BarePipe
from tools.scoreboard.virtual.tcp import Connection
from tools.scoreboard.virtual.tcp.cubic import Cubic

RATE = 500_000  # bytes a second: 4 Mbit/s
_HEAD_START = 3.0  # seconds
_DELAYS = 0.01, 0.05  # seconds, one way


def rates_after(chain: Chain, settle: float, seconds: float, *counters: Callable[[], int]) -> list[float]:
    network = chain.network
    network.run(network.now + settle)
    before = [counter() for counter in counters]
    network.run(network.now + seconds)
    return [(counter() - then) / seconds for counter, then in zip(counters, before, strict=True)]


def beside_file(queue: float, loss: float, delay: float) -> list[float]:
    """The rates of two files, on two links through one queue."""
    link = Impairment(independent(loss), delay, rate=RATE, queue=queue, shared=Queue())
    chain, back = FileChain([link]), replace(link, rate=None)
    chain.links[0].set(link, back)
    chain.start_file(endless_file())
    second = endless(chain.network, chain.hosts[1], _HEAD_START)
    chain.network.hosts[-1].links[0].set(link, back)
    return rates_after(chain, 12, 20, lambda: chain.sender.bytes_arrived, lambda: second.bytes_arrived)


def cubic_flow(network: Network, link: Impairment) -> Connection:
    """An endless one, once it is told to connect, on a link of its own through `link.shared`."""
    out, back = (Channel(each, 0, carries_ip=True) for each in (link, replace(link, rate=None)))
    pipe = BarePipe(network, [(out, back)])
    connection = Connection(network, pipe.send, Cubic(), LINK_MTU)
    pipe.receive = connection.receive
    return connection


class BesideCubic:
    def __init__(self, queue: float, delay: float, tcp_first: bool) -> None:
        link = Impairment(delay=delay, rate=RATE, queue=queue, shared=Queue())
        chain = self.chain = FileChain([link])
        chain.links[0].set(link, replace(link, rate=None))
        self.tcp = cubic_flow(chain.network, link)
        chain.network.at(0 if tcp_first else _HEAD_START, self.tcp.connect)
        chain.network.at(_HEAD_START if tcp_first else 0, lambda: chain.start_file(endless_file()))

    def rates(self) -> list[float]:
        """The file's and TCP's."""
        chain = self.chain
        return rates_after(
            chain, 10, 25, lambda: chain.sender.bytes_arrived, lambda: self.tcp.receiver.delivered
        )


def _show(beside: str, queue: float, delay: float, rates: list[float]) -> None:
    print(f"{beside:20}{1e3 * queue:9.0f}{2e3 * delay:8.0f}{rates[0] / sum(rates):7.0%}", flush=True)


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    logging.disable(logging.WARNING)
    print(f"{'beside':20} queue ms  rtt ms  share")
    for loss, queue, delay in itertools.product((0, 0.1), (0.03, 0.1, 0.3), _DELAYS):
        _show(f"a file, {loss:.0%} loss", queue, delay, beside_file(queue, loss, delay))
    for first, queue, delay in itertools.product((False, True), (0.02, 0.15, 0.5), _DELAYS):
        _show(
            f"Cubic, {'first' if first else 'later'}", queue, delay, BesideCubic(queue, delay, first).rates()
        )


if __name__ == "__main__":
    main()
