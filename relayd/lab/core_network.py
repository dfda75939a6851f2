"""Nodes of the new core joined by bad links, in virtual time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from relayd.lab.channel import Channel
from relayd.lab.network import Network
from relayd.protocol.core.node import Node
from relayd.protocol.settings import LinkSettings, SourceSettings

Channels: TypeAlias = tuple[Channel[None], Channel[None]]  # a link's two directions, forward first

_TICK = 0.0002  # seconds. A node is woken no more often than this, as a real event loop gathers its work


class Address(NamedTuple):
    """A neighbour, as one host reaches it by one link."""

    host: "Host"
    outward: Channel[None]
    inward: Channel[None]


class Host:
    """A place for a node. The node can be replaced, as a process is killed and restarted."""

    def __init__(self, network: Network) -> None:
        self.node: Node | None = None
        self.before_sending: Callable[[], None] = lambda: None
        self._network, self._due = network, math.inf
        self._addresses: list[Address] = []

    def join(self, other: "Host", channels: Channels) -> Address:
        self._addresses.append(Address(other, *channels))
        other._addresses.append(Address(self, *channels[::-1]))  # noqa: SLF001
        return self._addresses[-1]

    def wake(self, when: float = -math.inf) -> None:
        """Call this after handing the node anything from outside."""
        when = max(when, self._network.now)
        if when < self._due:
            self._due = when
            self._network.at(when, partial(self._turn, when))

    def _turn(self, when: float) -> None:
        if when != self._due:
            return
        self._due, node, now = math.inf, self.node, self._network.now
        for sender in self._addresses:
            for _, datagrams in sender.inward.take(now):
                for datagram in datagrams:
                    if node:
                        node.handle_datagram(sender, datagram, now)
        self.before_sending()
        for address, datagram in node.poll_transmit(now) if node else ():
            assert isinstance(address, Address)
            address.outward.put(None, [datagram], now)
        due = node.next_deadline() if node else math.inf
        for address in self._addresses:
            address.host.wake(address.outward.next_arrival())
            due = min(due, address.inward.next_arrival())
        self.wake(max(due, now + _TICK))


class Chains:
    """A near end and a far end, and between them a chain of relays for each path."""

    def __init__(
        self,
        network: Network,
        paths: Sequence[Sequence[Channels]],
        link: LinkSettings,
        source: SourceSettings,
    ) -> None:
        self.network, self._link, self._source = network, link, source
        self.near, self.far = Host(network), Host(network)
        self.paths = [[self.near, *(Host(network) for _ in hops[1:]), self.far] for hops in paths]
        self.first_hops: list[Address] = []
        self._next: dict[Host, Address] = {}  # of each relay
        for hosts, hops in zip(self.paths, paths, strict=True):
            first, *others = map(Host.join, hosts, hosts[1:], hops)
            self.first_hops.append(first)
            self._next |= zip(hosts[1:], others, strict=False)
        for host in (self.near, *self._next, self.far):
            self.start(host)

    def start(self, host: Host) -> Node:
        host.node = Node(self.network.rng(), self._link, self._source, self._next.get(host))
        host.wake()
        return host.node
