"""The application's side of an entry: one socket for all its clients, and a device for IP packets."""

import asyncio
import logging
import random
import socket

from relayd.daemon.config import Config
from relayd.daemon.endpoint import Endpoint, Groups
from relayd.daemon.loop_guard import MEND, Hooks, LoopGuard
from relayd.daemon.remote import CHECK_INTERVAL
from relayd.daemon.service import Service
from relayd.daemon.tasks import spawn
from relayd.daemon.tun import Tun
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.entry import Entry

log = logging.getLogger(__name__)

_UNANSWERED_CHECKS = 6  # of the next node, which are half a second apart


class EntryService(Service[Entry]):
    def __init__(self, config: Config) -> None:
        node = Entry(
            random.SystemRandom(),
            config.next_link,
            config.source,
            config["client-timeout"],
            len(config.paths),
        )
        super().__init__(config, node)
        self._heard = self._unanswered_checks = 0
        self._tun = None
        if config["tun"]:
            self._tun = Tun(config, node.traffic.back.drop, self.finished)
            node.use_routes(self._tun.route_to)
        self._guard = LoopGuard(
            Hooks(self._answers, self._take, self._drop, self._send_fillers, lambda: self.config["next"])
        )

    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        self._follow_device()  # before its routes are opened, which say that it carries IP
        self.node.watch_paths(self.loop.time(), self.config["keepalive"] == "on")
        self._checks = spawn(self._keep_checking())

    async def stop(self) -> None:
        self._checks.cancel()
        self._guard.release()
        if self._tun:
            self._tun.stop_reading()
            self.node.release_addresses(self.loop.time())
        await super().stop()

    async def reload(self, config: Config) -> None:
        self.node.set_source(config.source, self.loop.time())
        self.node.client_timeout = config["client-timeout"]
        await super().reload(config)
        self.node.watch_paths(self.loop.time(), self.config["keepalive"] == "on")

    def _listen(self, listener: socket.socket) -> Endpoint:
        return self._endpoint(listener, *self.node.traffic, self._guard.on_input)

    def _take(self, groups: Groups) -> None:
        now = self.loop.time()
        for address, datagrams in groups:
            self.node.handle_client(address, datagrams, now)
        self.turn()

    def _drop(self, groups: Groups, reason: Drop) -> None:
        self.node.context.traffic.forward.drop(reason, sum(len(datagrams) for _, datagrams in groups))
        self._take([(address, []) for address, _ in groups])

    def _answers(self) -> int:
        return sum(port.datagrams_received for port in self.node.paths)

    def _send_fillers(self, count: int) -> None:
        if endpoint := self._endpoints.get(self.node.paths[-1]):
            endpoint.send([b"\0"] * count, b"", self.loop.time())

    def _after_turn(self, now: float) -> None:
        deliveries, endpoint = self.node.deliveries, self._endpoints.get(self.node.listen)
        if deliveries and endpoint:
            for address, datagrams in deliveries.items():
                endpoint.send(datagrams, address, now)
            deliveries.clear()
        if self._tun:
            self._tun.tally()

    def _follow_device(self) -> None:
        if self._tun:
            self._tun.check()
            self.node.claim(tuple(each.packed for each in self._tun.addresses), self.loop.time())

    async def _keep_checking(self) -> None:
        while True:
            self._follow_device()
            self.turn()
            self._check_for_a_swallowing_vpn()
            await asyncio.sleep(CHECK_INTERVAL)

    def _check_for_a_swallowing_vpn(self) -> None:
        """A VPN that has no session yet swallows the entry's packets, so its loop makes no surge to find."""
        heard = self._answers()
        expects_answers = not all(port.is_one_way for port in self.node.paths)
        waiting = heard == self._heard and expects_answers and (self.node.flow_count or self._tun)
        self._heard, self._unanswered_checks = heard, self._unanswered_checks + 1 if waiting else 0
        for remote in self.remotes if self._unanswered_checks == _UNANSWERED_CHECKS else ():
            if device := remote.tunnel_device():
                log.warning(
                    "%s does not answer, and the route to it leads into %s. If this entry carries that "
                    "tunnel, it is a routing loop. %s", remote.address, device, MEND,
                )  # fmt: skip
