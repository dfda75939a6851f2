"""The asyncio shell around a protocol node: its sockets and one timer."""

import asyncio
import logging
import math
import socket
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from relayd.daemon import routes, sockets
from relayd.daemon.config import Config
from relayd.daemon.endpoint import Endpoint, Groups, Handlers
from relayd.daemon.event_loop import running_pump
from relayd.daemon.one_way_state import SavedFreshness, Stamps
from relayd.daemon.path_socket import PathSocket
from relayd.daemon.remote import Remote, Sockets
from relayd.daemon.sockets import Marks, Target
from relayd.daemon.values import Address
from relayd.protocol.node import Node
from relayd.protocol.ports.one_way import OneWayPort
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Port
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire.limits import MIN_MTU

log = logging.getLogger(__name__)

N = TypeVar("N", bound=Node)

_NEEDLESS_WAKE = 0.001  # seconds. A timer that is earlier than that is moved, since a wake-up costs more
_DRAIN_TIME = 2.2  # seconds that a stopping node may take: a few rounds of repair by satellite


class Service(Generic[N]):
    def __init__(self, config: Config, node: N) -> None:
        self.config, self.node = config, node
        self.loop = asyncio.get_running_loop()
        self.finished: asyncio.Future[int] = self.loop.create_future()  # the exit code of a role that ends
        self.remotes: list[Remote] = []  # one for each path, or an exit's target
        self._endpoints: dict[Port, Endpoint] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        node.context.address_of = self._address_of
        self.pump = running_pump()
        self.pump.start(node.engine, self.turn)
        for port in node.paths:
            if isinstance(port, OneWayPort):
                port.stamp = Stamps()

    async def start(self, listener: socket.socket | None) -> None:
        await self._follow_remotes()
        if listener and self.config.is_link("listen") and self.config["one-way"]:
            self.node.listen.freshness = SavedFreshness(listener.getsockname()[1])
        if listener:
            self.listen_on(listener)

    def listen_on(self, listener: socket.socket) -> None:
        self._marks_of("listen", self.config).apply(listener)
        self._replace(self.node.listen, self._listen(listener))

    async def reload(self, config: Config) -> None:
        old, self.config = self.config, config
        self.node.configure(config.listen_link, config.next_link, self.loop.time())
        for option, endpoint in self._sockets():
            endpoint.gso = config["gso"]
            self._marks_of(option, config).undoing(self._marks_of(option, old)).apply(endpoint.sock)
        await self._follow_remotes()
        self.turn()

    async def stop(self) -> None:
        """Send what is being held, then close."""
        give_up = self.loop.time() + _DRAIN_TIME
        while True:
            self.node.flush(self.loop.time())
            self.turn()
            await asyncio.sleep(0.005)
            if self._drained() or self.loop.time() > give_up:
                break
        self.close()

    def close(self) -> None:
        self.pump.stop()
        for remote in self.remotes:
            remote.close()
        for endpoint in self._endpoints.values():
            endpoint.close()
        self._endpoints.clear()
        if self._timer:
            self._timer.cancel()

    def turn(self) -> None:
        """Give the node a turn, and set the timer for its next. The event loop sends the engine's packets."""
        now = self.loop.time()
        for port, address, datagrams in self.node.turn(now):
            endpoint = self._endpoints.get(port)
            if endpoint:
                endpoint.send(datagrams, address, now)
            else:
                port.sent.drops[Drop.SEND_ERROR] += len(datagrams)
        self._after_turn(now)
        for endpoint in self._endpoints.values():
            endpoint.review(now)
        due = self.node.context.next_deadline()
        if not self._timer_due <= due <= self._timer_due + _NEEDLESS_WAKE:
            if self._timer:
                self._timer.cancel()
            self._timer = self.loop.call_at(due, self._on_timer) if due < math.inf else None
            self._timer_due = due

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self.turn()

    def _after_turn(self, now: float) -> None:
        """Hand the node's results to the world outside the chain."""

    def _drained(self) -> bool:
        return self.node.is_drained

    # Sockets

    def _address_of(self, port: int, address: bytes) -> str:
        return str(self.config.paths[port - 1]) if port else sockets.address_of(address)

    def _marks_of(self, option: str, config: Config) -> Marks:
        """For the sockets of an address option. A firewall mark is for links, and not for applications."""
        return Marks(config["fwmark"] if config.is_link(option) else None, config["dscp"])

    def _sockets(self) -> list[tuple[str, Endpoint]]:
        """Each after the option that names its address."""
        return [("listen" if port.upstream else "next", each) for port, each in self._endpoints.items()]

    def _replace(self, port: Port, endpoint: Endpoint) -> None:
        old, self._endpoints[port] = self._endpoints.get(port), endpoint
        if old:
            old.retire()

    def _listen(self, listener: socket.socket) -> Endpoint:
        return self._link_endpoint(listener, self.node.listen)

    def _link_endpoint(self, sock: socket.socket, port: Port) -> Endpoint:
        receive, too_big = partial(self._on_link, port), partial(self._on_too_big, sock, port)
        return Endpoint(
            sock,
            Handlers(receive, port.received.drop, port.sent.drop, too_big),
            self.config["gso"],
            port.name,
        )

    def _endpoint(
        self, sock: socket.socket, received: Traffic, sent: Traffic, receive: Callable[[Groups], None]
    ) -> Endpoint:
        """For an application's datagrams."""
        return Endpoint(sock, Handlers(receive, received.drop, sent.drop), self.config["gso"])

    def _on_link(self, port: Port, groups: Groups) -> None:
        now = self.loop.time()
        for address, datagrams in groups:
            self.node.handle_datagrams(port, address, datagrams, now)

    def _on_too_big(self, sock: socket.socket, port: Port, address: bytes) -> bool:
        """Returns whether fragments are needed, as they are where the source cannot be told."""
        try:
            target = sockets.target_of(sock.family, address) if address else (sock.family, sock.getpeername())
            marks = (
                self._marks_of("listen", self.config) if port.upstream else self.remotes[port.name - 1].marks
            )
            size = routes.largest_payload(target, marks)
        except OSError:  # the route has gone, which is told elsewhere
            return False
        neighbours = [each for each in port.neighbours() if each.address == address]
        for neighbour in neighbours:
            neighbour.on_too_big(size, self.loop.time())
        self.loop.call_soon(self.turn)
        needs_fragments = size < MIN_MTU or any(each.link.mtu > size for each in neighbours)
        if needs_fragments:
            log.warning(
                "a link's MTU is too small, so packets to %s go in fragments, which multiplies their loss. "
                "--mtu %d on `send` or `entry` avoids it", self._address_of(port.name, address), size,
            )  # fmt: skip
        return needs_fragments

    # The next nodes

    def _destinations(self) -> list[tuple[Address, Marks, Sockets]]:
        marks = self._marks_of("next", self.config)
        return [
            (path.address, marks._replace(via=path.via), self._path_socket(port))
            for path, port in zip(self.config.paths, self.node.paths, strict=True)
        ]

    async def _follow_remotes(self) -> None:
        """Keep those whose address is as it was."""
        for index, (address, marks, its_sockets) in enumerate(self._destinations()):
            old = self.remotes[index] if index < len(self.remotes) else None
            if old and (old.address, old.marks.via) == (address, marks.via):
                old.marks = marks
                continue
            if old:
                old.close()
                its_sockets.on_error("")
            self.remotes[index : index + 1] = [Remote(address, marks, its_sockets)]
        await asyncio.sleep(0)  # in which those that need no lookup connect, all before the node's next turn

    def _path_socket(self, port: NextPort) -> Sockets:
        def connect(target: Target) -> None:
            sock = sockets.connect(target, self.remotes[port.name - 1].marks)
            self._replace(port, self._link_endpoint(sock, port))
            port.on_new_socket(self.loop.time())
            self.loop.call_soon(self.turn)

        return PathSocket(port, connect, partial(self._endpoints.get, port))
