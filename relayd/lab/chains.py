"""Ready-made chains for the simulator: one that carries a file, and one that carries live traffic."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from relayd.lab.channel import Impairment
from relayd.lab.memory_disk import MemoryUpload
from relayd.lab.network import Host, Link, Network
from relayd.protocol.node import Node
from relayd.protocol.relay import Relay
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.files import File, Listing, Outcome
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit

_STAMP = struct.Struct(">I")
_Client: TypeAlias = tuple[int, int]  # as an exit knows it


class Chain:
    """A source, relays and a sink in a line. `hosts[i]` sends on `links[i]`."""

    def __init__(
        self, network: Network, ends: tuple[Node, Node], path: Sequence[Impairment], link: LinkSettings
    ):
        self.network, self.settings = network, link
        relays = [self.new_relay() for _ in path[1:]]
        self.hosts: list[Host] = [network.add(node) for node in (ends[0], *relays, ends[1])]
        self.links: list[Link] = [
            network.join(self.hosts[hop], self.hosts[hop + 1], impairment)
            for hop, impairment in enumerate(path)
        ]

    def add_path(self, path: Sequence[Impairment], end: Host | None = None) -> list[Link]:
        """A further one from the source, whose node must have a port for it. By default, to the sink."""
        network = self.network
        hosts = [self.hosts[0], *(network.add(self.new_relay()) for _ in path[1:]), end or self.hosts[-1]]
        return [network.join(hosts[hop], hosts[hop + 1], impairment) for hop, impairment in enumerate(path)]

    def new_relay(self) -> Relay:
        return Relay(self.network.rng(), self.settings, self.settings)

    def busiest_bytes(self) -> int:
        return max(link.forward.counts.bytes for link in self.links)


class FileChain(Chain):
    def __init__(
        self,
        path: Sequence[Impairment],
        link: LinkSettings = LinkSettings(),
        source: SourceSettings = SourceSettings(),
        seed: int = 0,
        one_way: bool = False,
        paths: int = 1,
    ) -> None:
        link = replace(link, one_way=True) if one_way else link
        self.network, self.settings = Network(seed), link
        self.folder: dict[str, bytes] = {}
        self.sender = FileSender(self.network.rng(), link, source, one_way, paths=paths)
        self.receiver = self.new_receiver()
        super().__init__(self.network, (self.sender, self.receiver), path, link)

    def new_receiver(self) -> Receiver:
        return Receiver(self.network.rng(), self.settings, lambda _: MemoryUpload(self.folder))

    def start(self, data: bytes, name: bytes = b"file") -> None:
        self.start_file(File(name, len(data), lambda at, length: data[at : at + length]))

    def start_file(self, file: File | Listing) -> None:
        self.sender.start(file, self.network.now)
        self.network.wake(self.hosts[0])

    def finish(self, limit: float) -> Outcome | None:
        """Run until the file has ended, or for so many seconds."""
        self.network.run(self.network.now + limit, lambda: self.sender.outcome is not None)
        return self.sender.outcome

    def send(self, data: bytes, name: bytes = b"file", limit: float = 3600) -> Outcome | None:
        self.start(data, name)
        return self.finish(limit)


def endless_file(name: bytes = b"file") -> File:
    """One that outlasts any measurement."""
    return File(name, 10**9, lambda _, length: bytes(length))


def endless(network: Network, into: Host, start: float = 0.0) -> FileSender:
    """A further sender of such a file, with a short clean link to that host."""
    sender = FileSender(network.rng(), LinkSettings(), SourceSettings())
    host = network.add(sender)
    network.join(host, into, Impairment(delay=0.001))

    def begin() -> None:
        sender.start(endless_file(host.address), network.now)
        network.wake(host)

    network.at(start, begin)
    return sender


class Stream:
    """Numbered datagrams in one direction, and what became of them."""

    def __init__(self) -> None:
        self.sent: list[tuple[float, int]] = []  # time and size
        self.delays: dict[int, float] = {}
        self.faults = 0  # datagrams that came out twice, or changed
        self.overtaken: set[int] = set()  # those that came out after a later one of their client's
        self._newest: dict[object, int] = {}  # by client

    @property
    def reordered(self) -> int:
        return len(self.overtaken)

    def make(self, size: int, now: float) -> bytes:
        self.sent.append((now, size))
        return self._content(len(self.sent) - 1)

    def arrive(self, client: object, datagram: bytes, now: float) -> None:
        number = int.from_bytes(datagram[: _STAMP.size])
        if number >= len(self.sent) or number in self.delays or datagram != self._content(number):
            self.faults += 1
        else:
            self.delays[number] = now - self.sent[number][0]
            if number < self._newest.get(client, 0):
                self.overtaken.add(number)
            self._newest[client] = max(number, self._newest.get(client, 0))

    def delivered(self, start: float = 0.0, end: float = float("inf")) -> float:
        """The share that arrived of those sent between two times."""
        numbers = [number for number, (at, _) in enumerate(self.sent) if start <= at < end]
        return sum(number in self.delays for number in numbers) / len(numbers)

    def delay(self, quantile: float, start: float = 0.0) -> float:
        delays = sorted(delay for number, delay in self.delays.items() if self.sent[number][0] >= start)
        return delays[min(int(quantile * len(delays)), len(delays) - 1)]

    def _content(self, number: int) -> bytes:
        size = self.sent[number][1]
        return (_STAMP.pack(number) * (size // _STAMP.size + 1))[:size]


class TunnelChain(Chain):
    def __init__(
        self,
        path: Sequence[Impairment],
        link: LinkSettings = LinkSettings(),
        source: SourceSettings = SourceSettings(),
        seed: int = 0,
        paths: int = 1,
    ) -> None:
        self.network, self.settings = Network(seed), link
        self.entry, self.exit = Entry(self.network.rng(), link, source, paths=paths), self.new_exit()
        super().__init__(self.network, (self.entry, self.exit), path, link)
        self.forward, self.backward = Stream(), Stream()
        # What comes out at the exit and at the entry goes to these, after its flow and before the time.
        self.on_request: Callable[[object, bytes, float], None] = lambda *out: self.forward.arrive(*out)
        self.on_reply: Callable[[object, bytes, float], None] = lambda *out: self.backward.arrive(*out)
        self._client: _Client | None = None
        self.hosts[0].after_turn = self._take_replies
        self.hosts[-1].after_turn = self._take_requests

    def new_exit(self) -> Exit:
        return Exit(self.network.rng(), self.settings)

    def keep_alive(self) -> None:
        """Have the entry ask after the exit while it has no client, as the daemon's does."""
        self.entry.watch_paths(self.network.now)
        self.network.wake(self.hosts[0])

    def connect(self, limit: float = 60.0) -> "TunnelChain":
        """Run until the exit has answered on the first path, so that no traffic waits for handshakes."""
        self.keep_alive()
        self.network.run(self.network.now + limit, lambda: bool(self.entry.far_ends[0].is_up))
        return self

    def offer(self, rate: float, size: int, seconds: float, backward: bool = False) -> None:
        """Send datagrams of at least 4 bytes at a steady rate, starting now."""
        self.offer_at([count / rate for count in range(round(rate * seconds) or 1)], size, backward)

    def offer_at(
        self, times: Sequence[float], size: int, backward: bool = False, client: bytes = b"client"
    ) -> None:
        """The same, at these rising times from now. Replies go to the client last heard."""
        start, network = self.network.now, self.network

        def tick(count: int) -> None:
            if backward:
                self.send_reply(self.backward.make(size, network.now))
            else:
                self.send_requests([self.forward.make(size, network.now)], client)
            if count + 1 < len(times):
                network.at(start + times[count + 1], lambda: tick(count + 1))

        network.at(start + times[0], lambda: tick(0))

    def send_requests(self, datagrams: list[bytes], client: bytes = b"client") -> None:
        """As one read of the entry's socket."""
        host = self.hosts[0]

        def take() -> None:
            if isinstance(host.node, Entry):
                host.node.handle_client(client, datagrams, self.network.now)

        self.network.hand_over(host, take)

    def send_reply(self, datagram: bytes) -> None:
        host = self.hosts[-1]

        def take() -> None:
            if isinstance(host.node, Exit) and self._client:
                host.node.handle_reply(self._client, [datagram], self.network.now)

        self.network.hand_over(host, take)

    def _take_requests(self, now: float) -> None:
        node = self.hosts[-1].node
        while isinstance(node, Exit) and node.deliveries:
            client, datagrams = node.deliveries.popitem()
            for datagram in datagrams:
                self._on_request(client, datagram)

    def _take_replies(self, now: float) -> None:
        node = self.hosts[0].node
        while isinstance(node, Entry) and node.deliveries:
            address, datagrams = node.deliveries.popitem()
            for datagram in datagrams:
                self._on_reply(address, datagram)

    def _on_request(self, client: _Client, datagram: bytes) -> None:
        if int.from_bytes(datagram[: _STAMP.size]) + 1000 > len(self.forward.sent):
            self._client = client  # a server answers the address it last heard from
        self.on_request((self.hosts[-1].node, client), datagram, self.network.now)

    def _on_reply(self, address: bytes, datagram: bytes) -> None:
        self.on_reply((self.hosts[0].node, address), datagram, self.network.now)
