"""What a load runs over in virtual time, and the bare link as one such thing."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from relayd.lab.channel import Channel
from relayd.lab.network import Network
from tools.scoreboard.virtual.timer import Timer

LINK_MTU = 1500


class Pipe(Protocol):
    """It carries IP packets for a bulk load, and UDP payloads for a live one. Side 0 is the near end."""

    network: Network
    mtu: int  # for IP packets
    receive: Callable[[int, bytes], None]  # the load sets this, to be given what comes out at a side

    def send(self, side: int, data: bytes) -> None: ...


class BarePipe:
    """Hops joined by plain routers."""

    def __init__(self, network: Network, hops: list[tuple[Channel[None], Channel[None]]]) -> None:
        self.network, self.mtu, self._hops = network, LINK_MTU, hops
        self.receive: Callable[[int, bytes], None] = lambda side, data: None
        self._timers = [
            [Timer(self.network, partial(self._take, hop, way)) for way in (0, 1)]
            for hop in range(len(self._hops))
        ]

    def send(self, side: int, data: bytes) -> None:
        self._put(side * (len(self._hops) - 1), side, [data])

    def _put(self, hop: int, way: int, packets: list[bytes]) -> None:
        channel = self._hops[hop][way]
        channel.put(None, packets, self.network.now)
        self._timers[hop][way].set(channel.next_arrival())

    def _take(self, hop: int, way: int) -> None:
        channel, onward = self._hops[hop][way], hop - 1 if way else hop + 1
        for _, packets in channel.take(self.network.now):
            if 0 <= onward < len(self._hops):
                self._put(onward, way, packets)
            else:
                for packet in packets:
                    self.receive(1 - way, packet)
        self._timers[hop][way].set(channel.next_arrival())
