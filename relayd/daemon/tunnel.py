"""The application's side of a tunnel: the entry's clients, and the exit's socket for each of them."""

import asyncio
import logging
import math
import random
import resource
import socket
from functools import partial

from relayd.daemon import sockets
from relayd.daemon.config import Config
from relayd.daemon.files import ReceiveService
from relayd.daemon.remote import Health
from relayd.daemon.service import Service
from relayd.daemon.sockets import Endpoint, Groups, Target
from relayd.protocol.stats import Drop
from relayd.protocol.sweeper import CROWDED_TIMEOUT
from relayd.protocol.tunnel.entry import MAX_CLIENTS, Entry
from relayd.protocol.tunnel.exit import Exit

log = logging.getLogger(__name__)


class EntryService(Service[Entry]):
    def __init__(self, config: Config) -> None:
        node = Entry(random.SystemRandom(), config.next_link, config.source, config["client-timeout"])
        super().__init__(config, node)

    async def reload(self, config: Config) -> None:
        self.node.source.close(self.loop.time())
        self.node.source.settings, self.node.client_timeout = config.source, config["client-timeout"]
        await super().reload(config)

    def _listen(self, listener: socket.socket) -> Endpoint:
        return self._endpoint(listener, *self.node.traffic, self._on_clients, is_link=False)

    def _on_clients(self, groups: Groups) -> None:
        now = self.loop.time()
        for address, datagrams in groups:
            self.node.handle_client(address, datagrams, now)
        self.turn()

    def _after_turn(self, now: float) -> None:
        deliveries, endpoint = self.node.deliveries, self._endpoints.get(self.node.listen)
        if deliveries and endpoint:
            for address, datagrams in deliveries.items():
                endpoint.send(datagrams, address, now)
            deliveries.clear()


class ExitService(ReceiveService[Exit]):
    remote_option = "target"

    def __init__(self, config: Config) -> None:
        # An entry moves to another worker when the node before this one restarts.
        alone_since = math.inf if config["workers"] > 1 else asyncio.get_running_loop().time()
        super().__init__(config, partial(Exit, alone_since=alone_since))
        self._target: Target | None = None
        self._clients: dict[tuple[int, int], Endpoint] = {}
        self._active: dict[tuple[int, int], float] = {}  # the longest silent comes first
        self._error: OSError | None = None
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2 * MAX_CLIENTS)), hard))

    async def stop(self) -> None:
        await super().stop()
        self._close_all()

    def _use(self, target: Target) -> None:
        self._target = target
        self._close_all()

    def _probe(self) -> Health:
        """This runs twice a second, so it also expires clients."""
        self._expire(self.loop.time() - self.config["client-timeout"], 0)
        error, self._error = self._error, None
        forward, back = self.node.traffic
        # The application may never answer, so silence alone is no reason to leave an address.
        return Health(error, forward.datagrams_delivered, back.datagrams_accepted, expects_answers=False)

    def _after_turn(self, now: float) -> None:
        super()._after_turn(now)
        deliveries = self.node.deliveries
        if not deliveries:
            return
        for client, datagrams in deliveries.items():
            endpoint = self._clients.get(client) or self._open(client, len(datagrams), now)
            if endpoint:
                self._touch(client, now)
                endpoint.send(datagrams, b"", now)
                if endpoint.error:
                    self._error, endpoint.error = endpoint.error, None
        deliveries.clear()

    def _open(self, client: tuple[int, int], datagrams: int, now: float) -> Endpoint | None:
        if len(self._clients) >= MAX_CLIENTS:  # perhaps with those of an entry that has restarted
            self._expire(now - CROWDED_TIMEOUT, MAX_CLIENTS - 1)
        if len(self._clients) >= MAX_CLIENTS:
            log.warning("refusing new clients: there are already %d", MAX_CLIENTS)
            self.node.traffic.forward.drop(Drop.TOO_MANY_CLIENTS, datagrams)
            return None
        try:
            if self._target:
                sock, receive = sockets.connect(self._target), partial(self._on_replies, client)
                forward, back = self.node.traffic
                self._clients[client] = self._endpoint(sock, back, forward, receive, is_link=False)
                return self._clients[client]
        except OSError as error:
            log.warning("cannot open a socket to %s: %s", self.config["target"], error.strerror)
        self.node.traffic.forward.drop(Drop.SEND_ERROR, datagrams)
        return None

    def _on_replies(self, client: tuple[int, int], groups: Groups) -> None:
        now = self.loop.time()
        self._touch(client, now)
        for _, datagrams in groups:
            self.node.handle_reply(client, datagrams, now)
        self.turn()

    def _touch(self, client: tuple[int, int], now: float) -> None:
        self._active.pop(client, None)
        self._active[client] = now

    def _expire(self, idle_since: float, down_to: int) -> None:
        while len(self._active) > down_to and self._active[oldest := next(iter(self._active))] < idle_since:
            self._close(oldest)

    def _close(self, client: tuple[int, int]) -> None:
        del self._active[client]
        self._clients.pop(client).close()

    def _close_all(self) -> None:
        for client in list(self._clients):
            self._close(client)
