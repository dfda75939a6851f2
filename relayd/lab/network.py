"""Real protocol nodes joined by bad links, in virtual time."""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from relayd.lab.channel import Channel, Impairment
from relayd.protocol.node import Node
from relayd.protocol.ports.port import Transmit

_TICK = 0.0002  # a node is woken no more often than this, as a real event loop gathers its work
_READ = 64  # datagrams that a node reads from its listening socket before it does anything else


@dataclass
class Link:
    forward: Channel[bytes]  # tagged with the upstream address
    backward: Channel[bytes]
    upstream: "Host"
    downstream: "Host"
    port: int  # of the upstream host, for that path

    @property
    def address(self) -> bytes:
        """The upstream host's, as the downstream one sees it."""
        return self.upstream.address + (b"#%d" % self.port if self.port else b"")

    def set(self, forward: Impairment, backward: Impairment | None = None) -> None:
        self.forward.set(forward)
        self.backward.set(backward or forward)


class Host:
    """A place for a node. Its node can be removed and replaced, as a process is killed and restarted."""

    def __init__(self, node: Node, address: bytes) -> None:
        self.node: Node | None = node
        self.address = address  # as the next node sees it; a NAT may change it
        self.links: list[Link] = []  # onward, one for each path
        self.inward: list[Link] = []
        self.after_turn: Callable[[float], None] = lambda now: None
        self.due = math.inf
        self.woken = False  # its node has been handed something, and has yet to have its turn
        self.paused_until = -math.inf


class Network:
    def __init__(self, seed: int) -> None:
        self.now = 0.0
        self.hosts: list[Host] = []
        self._rng = random.Random(seed)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def rng(self) -> random.Random:
        return random.Random(self._rng.getrandbits(64))

    def add(self, node: Node) -> Host:
        self.hosts.append(Host(node, b"host %d" % len(self.hosts)))
        return self.hosts[-1]

    def join(
        self, host: Host, downstream: Host, forward: Impairment, backward: Impairment | None = None
    ) -> Link:
        seeds = self._rng.getrandbits(64), self._rng.getrandbits(64)
        out = Channel[bytes](forward, seeds[0])
        back = Channel[bytes](backward or forward, seeds[1], other=out)
        host.links.append(link := Link(out, back, host, downstream, len(host.links)))
        downstream.inward.append(link)
        return link

    def at(self, when: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (when, next(self._order), action))

    def wake(self, host: Host) -> None:
        """Give the host a turn. Call this after handing its node anything from outside."""
        host.woken = True
        self._look_at(host, self.now)

    def _look_at(self, host: Host, when: float) -> None:
        when = max(when, self.now, host.paused_until)
        if when < host.due:
            host.due = when
            self.at(when, lambda: self._turn(host, when))

    def pause(self, host: Host, seconds: float) -> None:
        """Stop the host's process, in the least lucky way: after a turn's work and before its sending.

        It resumes by sending that, and then reads what has waited.
        """
        node, end = host.node, self.now + seconds
        if node is None or host.paused_until > self.now:
            return
        unsent = node.poll_transmit(self.now)

        def resume() -> None:
            if host.node is node:
                for transmit in unsent:
                    self._send(host, transmit)
            self.wake(host)

        host.paused_until, host.due = end, math.inf
        self.at(end, resume)

    def hand_over(self, host: Host, action: Callable[[], None]) -> None:
        """Give the host's node something from outside, now or when its pause is over."""
        if host.paused_until > self.now:
            self.at(host.paused_until, lambda: self.hand_over(host, action))
        else:
            action()
            self.wake(host)

    def run(self, until: float, done: Callable[[], bool] = lambda: False) -> None:
        events = self._events
        while events and events[0][0] <= until:
            if done():
                return
            self.now, _, action = heapq.heappop(events)
            action()
        if not done():
            self.now = until

    @property
    def idle(self) -> bool:
        return not self._events

    def _turn(self, host: Host, when: float) -> None:
        if host.due != when:
            return
        host.due = math.inf
        node, now = host.node, self.now
        inputs = [link.forward for link in host.inward]
        for channel in inputs:
            for address, datagrams in channel.take(now):
                if node:
                    self._read(host, node, address, datagrams)
        for link in host.links:
            inputs.append(channel := link.backward)
            for address, datagrams in channel.take(now):
                if node and address == link.address:
                    node.handle_datagrams(node.paths[link.port], b"", datagrams, now)
        if node:
            self._run_node(host, node, now)
        due = min([node.next_deadline() if node else math.inf, *(each.next_arrival() for each in inputs)])
        if due < math.inf:
            self._look_at(host, max(due, now + _TICK))

    def _read(self, host: Host, node: Node, address: bytes, datagrams: list[bytes]) -> None:
        """A backlog is read in parts, as in the daemon, since one part may have the keys to the next."""
        for start in range(0, len(datagrams), _READ):
            if start:
                self._run_node(host, node, self.now)
            node.handle_datagrams(node.listen, address, datagrams[start : start + _READ], self.now)

    def _run_node(self, host: Host, node: Node, now: float) -> None:
        """As in the daemon, Python has a turn only if it needs one."""
        transmits = [] if host.woken else node.poll_engine(now)
        if host.woken or node.next_deadline() <= now:
            host.woken = False
            transmits += node.poll_transmit(now)
            host.after_turn(now)
        elif node.packets:
            host.after_turn(now)
        for transmit in transmits:
            self._send(host, transmit)

    def _send(self, host: Host, transmit: Transmit) -> None:
        port, address, datagrams = transmit
        if not port.upstream and host.links:
            link = host.links[port.name - 1]
            channel, target, address = link.forward, link.downstream, link.address
        elif found := [link for link in host.inward if link.address == address]:
            channel, target = found[0].backward, found[0].upstream
        else:
            return
        channel.put(address, datagrams, self.now)
        if channel.next_arrival() < math.inf:
            self._look_at(target, channel.next_arrival())
