"""The application's side of an exit: a socket to the server for each client, and a device for IP packets."""

import asyncio
import errno
import logging
import math
import resource
import socket
from functools import partial
from typing import TypeAlias

from relayd.daemon import sockets
from relayd.daemon.config import Config
from relayd.daemon.endpoint import Endpoint, Groups
from relayd.daemon.receive import ReceiveService
from relayd.daemon.remote import CHECK_INTERVAL, Health, Sockets
from relayd.daemon.sockets import Marks, Target
from relayd.daemon.tasks import spawn
from relayd.daemon.tun import Tun
from relayd.daemon.values import Address
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.clients import ANSWER_TIME, MAX_CLIENTS, ClientTable
from relayd.protocol.tunnel.exit import Exit

log = logging.getLogger(__name__)

Client: TypeAlias = tuple[int, int]  # its entry's key, and its number there

_SPARE_DESCRIPTORS = 96  # for 32 scrapers, 16 files with their folders, and the node's own
# The host has run out of descriptors, ports, memory for sockets or epoll watches.
_EXHAUSTED = (
    errno.EMFILE,
    errno.ENFILE,
    errno.EAGAIN,
    errno.EADDRINUSE,
    errno.ENOBUFS,
    errno.ENOMEM,
    errno.ENOSPC,
)
# When it has, the exit keeps to this share of the sockets that it had, for so many seconds. Route checks and
# name lookups need some too, and the shortage may pass.
_SHORTAGE_SHARE, _SHORTAGE = 0.97, 5.0


class ExitService(ReceiveService[Exit]):
    def __init__(self, config: Config) -> None:
        super().__init__(config, partial(Exit, carries_ip=bool(config["tun"])))
        self._tun = None
        if self.node.addresses:
            self._tun = Tun(config, self.node.traffic.forward.drop, self.finished)
            self.node.addresses.look_up = self._tun.route_to
            self.node.addresses.set_own(self._tun.addresses)
        self._target: Target | None = None
        self._address = b""  # of a group or a broadcast; sockets to any other target are connected
        self._clients: ClientTable[Client, Endpoint] = ClientTable()
        self._error: OSError | None = None
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        soft = max(soft, min(hard, 2 * MAX_CLIENTS))
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
        self._descriptors = max(soft - _SPARE_DESCRIPTORS, soft // 2)
        self._room, self._short_until = 0, -math.inf

    async def start(self, listener: socket.socket | None) -> None:
        if self._tun:
            spawn(self._follow_device(self._tun))
        await super().start(listener)

    async def _follow_device(self, tun: Tun) -> None:
        while self.node.addresses:
            tun.check()
            self.node.addresses.set_own(tun.addresses)
            await asyncio.sleep(CHECK_INTERVAL)

    def _destinations(self) -> list[tuple[Address, Marks, Sockets]]:
        target = self.config["target"]
        return [(target, self._marks_of("target", self.config), self)] if target else []

    async def stop(self) -> None:
        if self._tun:
            self._tun.stop_reading()
        await super().stop()
        self._close(list(self._clients))

    def _sockets(self) -> list[tuple[str, Endpoint]]:
        return [*super()._sockets(), *(("target", endpoint) for _, endpoint in self._clients.items())]

    def use(self, target: Target) -> None:
        self._target, self._address = target, sockets.path_to(target) if sockets.is_for_many(target) else b""
        self._retire(list(self._clients))

    def sources(self) -> set[Target]:
        return set() if self._address else {endpoint.source for _, endpoint in self._clients.items()}

    def leave(self, source: Target, target: Target) -> None:
        self._retire([client for client, endpoint in self._clients.items() if endpoint.source == source])

    def probe(self) -> Health:
        """This runs twice a second, so it also expires clients."""
        self._close(self._clients.silent_since(self.loop.time() - self.config["client-timeout"]))
        error, self._error = self._error, None
        forward, back = self.node.traffic
        # The application may never answer, so silence alone is no reason to leave an address.
        return Health(error, forward.datagrams_delivered, back.datagrams_accepted, expects_answers=False)

    def on_error(self, error: str) -> None:
        target, state = self.config["target"], {"state_of": "target"}
        if error:
            log.warning("cannot reach %s: %s; still trying", target, error, extra=state)
        else:
            log.info("nothing refuses datagrams to %s now", target, extra=state | {"is_usual": True})

    def _after_turn(self, now: float) -> None:
        super()._after_turn(now)
        if self._tun:
            self._tun.tally()
        deliveries = self.node.deliveries
        if not deliveries:
            return
        for client, datagrams in deliveries.items():
            endpoint = self._clients.use(client, len(datagrams), now) or self._open(
                client, len(datagrams), now
            )
            if endpoint:
                endpoint.send(datagrams, self._address, now)
                if endpoint.error:
                    self._error, endpoint.error = endpoint.error, None
        deliveries.clear()

    def _open(self, client: Client, datagrams: int, now: float) -> Endpoint | None:
        reason = Drop.SEND_ERROR if self.config["target"] else Drop.NO_ROUTE
        while self._target:
            if not self._make_room(now):
                origin = self.node.origin_of(client)
                log.warning(
                    "refusing new clients behind %s: there are already %d", origin, len(self._clients)
                )
                reason = Drop.TOO_MANY_CLIENTS
                break
            try:
                endpoint = self._connect(self._target, client)
            except OSError as error:
                if error.errno not in _EXHAUSTED or not self._clients:
                    log.warning("cannot open a socket to %s: %s", self.config["target"], error.strerror)
                    break
                self._room = max(int(_SHORTAGE_SHARE * len(self._clients)), 1)
                self._short_until = now + _SHORTAGE
            else:
                self._clients.add(client, endpoint, datagrams, now)
                return endpoint
        self.node.context.traffic.forward.drop(reason, datagrams)
        return None

    def _make_room(self, now: float) -> bool:
        most = min(MAX_CLIENTS, self._descriptors, self._room if now < self._short_until else math.inf)
        while len(self._clients) >= most:
            # A host with less room gives each newcomer less time, so that as many come through.
            client = self._clients.to_give_way(ANSWER_TIME * most / MAX_CLIENTS, now)
            if client is None:
                return False
            self._close([client])
        return True

    def _connect(self, target: Target, client: Client) -> Endpoint:
        marks, (forward, back) = self._marks_of("target", self.config), self.node.context.traffic
        sock = sockets.for_many(target[0], marks) if self._address else sockets.connect(target, marks)
        try:
            return self._endpoint(sock, back, forward, partial(self._on_replies, client))
        except OSError:
            sock.close()
            raise

    def _on_replies(self, client: Client, groups: Groups) -> None:
        now = self.loop.time()
        self._clients.use(client, 0, now)
        for _, datagrams in groups:
            self.node.handle_reply(client, datagrams, now)
        self.turn()

    def _retire(self, clients: list[Client]) -> None:
        for endpoint in [self._clients.pop(client) for client in clients]:
            endpoint.retire()

    def _close(self, clients: list[Client]) -> None:
        for client in clients:
            self._clients.pop(client).close()
