"""The application's side of an entry: one socket for all its clients."""

import logging
import random
import socket

from relayd.daemon.config import Config
from relayd.daemon.endpoint import Endpoint, Groups
from relayd.daemon.loop_guard import MEND, Hooks, LoopGuard
from relayd.daemon.remote import Health
from relayd.daemon.service import Service
from relayd.protocol.fast_path import Way
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.wire.probes import FILLER

log = logging.getLogger(__name__)

_UNANSWERED_CHECKS = 6  # of the next node, which are half a second apart
_LOOP_VERDICT = 5.0  # seconds in which the loop guard makes up its mind


class EntryService(Service[Entry]):
    def __init__(self, config: Config) -> None:
        node = Entry(random.SystemRandom(), config.next_link, config.source, config["client-timeout"])
        super().__init__(config, node)
        self._heard = self._unanswered_checks = 0
        heard, next_node = lambda: node.traffic.back.bytes_received, lambda: self.config["next"]
        self._guard = LoopGuard(
            Hooks(heard, self._take, self._drop, self._send_fillers, next_node), node.context.fast_path
        )

    async def stop(self) -> None:
        self._guard.release()
        await super().stop()

    async def reload(self, config: Config) -> None:
        self.node.source.close(self.loop.time())
        self.node.source.settings, self.node.client_timeout = config.source, config["client-timeout"]
        await super().reload(config)

    def _listen(self, listener: socket.socket) -> Endpoint:
        return self._endpoint(listener, Way(self.node.listen.name), *self.node.traffic, self._guard.on_input)

    def _take(self, groups: Groups) -> None:
        now = self.loop.time()
        for address, datagrams, _ in groups:
            self.node.handle_client(address, datagrams, now)
        self.turn()

    def _drop(self, groups: Groups, reason: Drop) -> None:
        self.node.traffic.forward.drop(reason, sum(len(datagrams) for _, datagrams, _ in groups))
        self._take([(address, [], 0.0) for address, *_ in groups])

    def _send_fillers(self, count: int) -> None:
        for _ in range(count):
            self.node.paths[0].neighbour.link.send_control(FILLER, self.loop.time())
        self.turn()

    def _after_turn(self, now: float) -> None:
        deliveries, endpoint = self.node.deliveries, self._endpoints.get(self.node.listen)
        if deliveries and endpoint:
            for address, datagrams in deliveries.items():
                endpoint.send(datagrams, address, now)
            deliveries.clear()

    def probe(self) -> Health:
        """A VPN that has no session yet swallows the entry's packets, so its loop makes no surge to find."""
        health = super().probe()
        waiting = health.heard == self._heard and health.expects_answers and self.node.flow_count
        self._heard, self._unanswered_checks = health.heard, self._unanswered_checks + 1 if waiting else 0
        if (
            self._unanswered_checks == _UNANSWERED_CHECKS
            and self.remote
            and (device := self.remote.tunnel_device())
        ):
            log.warning(
                "%s does not answer, and the route to it leads into %s. If this entry carries that tunnel, "
                "it is a routing loop. %s", self.remote.address, device, MEND,
            )  # fmt: skip
        return health

    def _warn_of_fragments(self, size: int) -> None:
        """In a loop, packets grow until they are too big, and then the MTU is not to blame."""
        warn = super()._warn_of_fragments
        self.loop.call_later(_LOOP_VERDICT, lambda: None if self._guard.has_found_loop else warn(size))
