"""The asyncio shell around a protocol node: its sockets and one timer."""

import asyncio
import math
import socket
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from relayd.daemon import sockets
from relayd.daemon.config import Config
from relayd.daemon.remote import Health, Remote
from relayd.daemon.sockets import Endpoint, Groups, Target
from relayd.protocol.node import Node
from relayd.protocol.port import Port
from relayd.protocol.stats import Drop, Traffic

N = TypeVar("N", bound=Node)

_DRAIN_TIME = 2.0  # how long a stopping node may take to empty its queues


class Service(Generic[N]):
    remote_option = "next"

    def __init__(self, config: Config, node: N) -> None:
        self.config, self.node = config, node
        self.loop = asyncio.get_running_loop()
        self.finished: asyncio.Future[int] = self.loop.create_future()  # the exit code of a role that ends
        self.remote: Remote | None = None
        self._endpoints: dict[Port, Endpoint] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    async def start(self, listener: socket.socket | None) -> None:
        await self._start_remote()
        if listener:
            self._endpoints[self.node.listen] = self._listen(listener)

    async def reload(self, config: Config) -> None:
        self.config = config
        self.node.configure(config.listen_link, config.next_link)
        for endpoint in self._endpoints.values():
            endpoint.gso = config["gso"]
        if self.remote and self.remote.address != config[self.remote_option]:
            self.remote.close()
            await self._start_remote()
        self.turn()

    async def stop(self) -> None:
        """Send what is being held, then close."""
        give_up = self.loop.time() + _DRAIN_TIME
        while True:
            self.node.flush(self.loop.time())
            self.turn()
            if self._drained() or self.loop.time() > give_up:
                break
            await asyncio.sleep(0.005)
        for closing in filter(None, (self.remote, *self._endpoints.values())):
            closing.close()
        if self._timer:
            self._timer.cancel()

    def turn(self) -> None:
        """Send what the node has to send, and set the timer for its next deadline."""
        now = self.loop.time()
        for port, address, datagrams in self.node.poll_transmit(now):
            endpoint = self._endpoints.get(port)
            if endpoint:
                endpoint.send(datagrams, address, now)
            else:
                port.sent.drops[Drop.SEND_ERROR] += len(datagrams)
        self._after_turn(now)
        due = self.node.next_deadline()
        if due < self._timer_due:  # a later deadline leaves the timer alone: waking early is cheaper
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_due = self.loop.call_at(due, self._on_timer), due

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self.turn()

    def _after_turn(self, now: float) -> None:
        """Hand the node's results to the world outside the chain."""

    def _drained(self) -> bool:
        return all(neighbour.idle for neighbour in self.node.neighbours())

    def _listen(self, listener: socket.socket) -> Endpoint:
        return self._link_endpoint(listener, self.node.listen)

    def _link_endpoint(self, sock: socket.socket, port: Port) -> Endpoint:
        return self._endpoint(sock, port.received, port.sent, partial(self._on_link, port), is_link=True)

    def _endpoint(
        self,
        sock: socket.socket,
        received: Traffic,
        sent: Traffic,
        receive: Callable[[Groups], None],
        is_link: bool,
    ) -> Endpoint:
        return Endpoint(sock, receive, received.drop, sent.drop, self.config["gso"], is_link)

    def _on_link(self, port: Port, groups: Groups) -> None:
        now = self.loop.time()
        for address, datagrams in groups:
            self.node.handle_datagrams(port, address, datagrams, now)
        self.turn()

    async def _start_remote(self) -> None:
        if self.remote_option in self.config.values:
            self.remote = Remote(self.config[self.remote_option], self._use, self._probe)
            await self.remote.start()

    def _use(self, target: Target) -> None:
        port = self.node.paths[0]
        old, self._endpoints[port] = (
            self._endpoints.get(port),
            self._link_endpoint(sockets.connect(target), port),
        )
        if old:
            old.close()

    def _probe(self) -> Health:
        endpoint, (forward, back) = self._endpoints.get(self.node.paths[0]), self.node.traffic
        error = None
        if endpoint:
            error, endpoint.error = endpoint.error, None
        # With its loss given, a link may have no way back, and then silence means nothing.
        expects_answers = self.config["loss"] is None or back.bytes_received > 0
        return Health(
            error, forward.packets_sent + forward.control_sent, back.bytes_received, expects_answers
        )
