"""The connected socket of one path, as its `Remote` sees it."""

from collections.abc import Callable
from dataclasses import dataclass

from relayd.daemon.endpoint import Endpoint
from relayd.daemon.remote import Health
from relayd.daemon.sockets import Target
from relayd.protocol.ports.onward import NextPort


@dataclass
class PathSocket:
    port: NextPort
    connect: Callable[[Target], None]
    endpoint: Callable[[], Endpoint | None]

    def use(self, target: Target) -> None:
        self.connect(target)

    def sources(self) -> set[Target]:
        return {endpoint.source} if (endpoint := self.endpoint()) else set()

    def leave(self, source: Target, target: Target) -> None:
        self.connect(target)

    def probe(self) -> Health:
        error, heard = None, self.port.datagrams_received
        if endpoint := self.endpoint():
            error, endpoint.error = endpoint.error, None
        return Health(error, self.port.datagrams_sent, heard, not self.port.is_one_way)

    def on_error(self, error: str) -> None:
        self.port.health.on_error(error)
