"""A bad link in user space. Like a NAT, it gives each sender a socket of its own towards the next node."""

import asyncio
import math
import socket
from dataclasses import asdict
from functools import partial

from relayd.daemon import sockets
from relayd.daemon.endpoint import Endpoint, Groups, Handlers
from relayd.daemon.sockets import Target
from relayd.lab.channel import Channel, Impairment
from relayd.protocol.stats import Drop

_SENDERS = 256  # one more takes the oldest one's place


class LossyLink:
    def __init__(
        self, listener: socket.socket, target: Target, forward: Impairment, backward: Impairment, seed: int
    ) -> None:
        self.forward: Channel[bytes] = Channel(forward, 2 * seed)
        self.backward: Channel[bytes] = Channel(backward, 2 * seed + 1, other=self.forward)
        self._target, self._loop = target, asyncio.get_running_loop()
        for channel in (self.forward, self.backward):
            channel.set(channel.impairment, start=self._loop.time())
        self._listener = self._endpoint(listener, self.forward, None)
        self._onward: dict[bytes, Endpoint] = {}
        self._timer: asyncio.TimerHandle | None = None

    def counts(self) -> dict[str, dict[str, int]]:
        return {"forward": asdict(self.forward.counts), "return": asdict(self.backward.counts)}

    def close(self) -> None:
        for endpoint in (self._listener, *self._onward.values()):
            endpoint.close()
        if self._timer:
            self._timer.cancel()

    def _endpoint(self, sock: socket.socket, channel: Channel[bytes], sender: bytes | None) -> Endpoint:
        def drop(_: Drop, count: int) -> None:
            channel.counts.overflowed += count

        return Endpoint(sock, Handlers(partial(self._receive, channel, sender), drop, drop))

    def _receive(self, channel: Channel[bytes], sender: bytes | None, groups: Groups) -> None:
        now = self._loop.time()
        for path, datagrams in groups:
            channel.put(sender or path, datagrams, now)
        self._deliver()

    def _deliver(self) -> None:
        now = self._loop.time()
        for sender, datagrams in self.forward.take(now):
            try:
                self._towards_next(sender).send(datagrams, b"", now)
            except OSError:  # no route, for now
                self.forward.counts.overflowed += len(datagrams)
        for sender, datagrams in self.backward.take(now):
            self._listener.send(datagrams, sender, now)
        due = min(self.forward.next_arrival(), self.backward.next_arrival())
        if due < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(due, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self._deliver()

    def _towards_next(self, sender: bytes) -> Endpoint:
        if sender not in self._onward:
            if len(self._onward) >= _SENDERS:
                self._onward.pop(next(iter(self._onward))).close()
            self._onward[sender] = self._endpoint(sockets.connect(self._target), self.backward, sender)
        return self._onward[sender]
