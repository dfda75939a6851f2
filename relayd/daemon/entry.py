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
from relayd.protocol.fast_path import Way
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.wire.probes import FILLER

log = logging.getLogger(__name__)

_UNANSWERED_CHECKS = 6  # of the next node, which are half a second apart
_LOOP_VERDICT = 5.0  # seconds in which the loop guard makes up its mind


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
        heard, next_node = lambda: node.traffic.back.bytes_received, lambda: self.config["next"]
        self._tun = None
        if config["tun"]:
            self._tun = Tun(config, self._on_packets, node.traffic.back.drop, self.finished)
            node.use_routes(self._tun.route_to)
        self._guard = LoopGuard(
            Hooks(heard, self._take, self._drop, self._send_fillers, next_node), node.context.fast_path
        )

    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        self._follow_device()  # before the first note, since IP packets go as soon as that is answered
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
        for leg in self.node.end.legs:
            leg.source.close(self.loop.time())
        self.node.end.configure(config.source)
        self.node.client_timeout = config["client-timeout"]
        await super().reload(config)
        self.node.watch_paths(self.loop.time(), self.config["keepalive"] == "on")

    def _listen(self, listener: socket.socket) -> Endpoint:
        return self._endpoint(listener, Way(self.node.listen.name), *self.node.traffic, self._guard.on_input)

    def _take(self, groups: Groups) -> None:
        now = self.loop.time()
        for address, datagrams, _ in groups:
            self.node.handle_client(address, datagrams, now)
        self.turn()

    def _on_packets(self, packets: list[bytes]) -> None:
        self.node.handle_packets(packets, self.loop.time())
        self.turn()

    def _drop(self, groups: Groups, reason: Drop) -> None:
        self.node.traffic.forward.drop(reason, sum(len(datagrams) for _, datagrams, _ in groups))
        self._take([(address, [], 0.0) for address, *_ in groups])

    def _send_fillers(self, count: int) -> None:
        for _ in range(count):
            self.node.paths[-1].neighbour.link.send_control(FILLER, self.loop.time())
        self.turn()

    def _after_turn(self, now: float) -> None:
        deliveries, endpoint = self.node.deliveries, self._endpoints.get(self.node.listen)
        if deliveries and endpoint:
            for address, datagrams in deliveries.items():
                endpoint.send(datagrams, address, now)
            deliveries.clear()
        if self._tun:
            self._tun.write(self.node.packets)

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
        heard = self.node.traffic.back.bytes_received
        expects_answers = not all(port.is_one_way for port in self.node.paths)
        waiting = heard == self._heard and expects_answers and (self.node.flow_count or self._tun)
        self._heard, self._unanswered_checks = heard, self._unanswered_checks + 1 if waiting else 0
        for remote in self.remotes if self._unanswered_checks == _UNANSWERED_CHECKS else ():
            if device := remote.tunnel_device():
                log.warning(
                    "%s does not answer, and the route to it leads into %s. If this entry carries that "
                    "tunnel, it is a routing loop. %s", remote.address, device, MEND,
                )  # fmt: skip

    def _warn_of_fragments(self, address: str, size: int) -> None:
        """In a loop, packets grow until they are too big, and then the MTU is not to blame."""
        warn = super()._warn_of_fragments
        self.loop.call_later(
            _LOOP_VERDICT, lambda: None if self._guard.has_found_loop else warn(address, size)
        )
