"""A port that leads to one next node, and so has one link at a time."""

from abc import abstractmethod

from relayd.protocol.context import Timed
from relayd.protocol.link.health import LinkHealth
from relayd.protocol.link.link import HEADER_BYTES, Link
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.ports.port import Port, Shared
from relayd.protocol.segment import Segment
from relayd.protocol.settings import LinkSettings
from relayd.protocol.wire.messages import Opening

# Seconds of disuse after which a route gets a new link. The next node may have restarted or have forgotten
# the old one, and what was sent on that would be lost.
_STALE_SECONDS = 5.0


class NextPort(Port, Timed):
    upstream, _who = False, "the next node"
    is_one_way: bool

    def __init__(self, shared: Shared, settings: LinkSettings, name: int) -> None:
        Port.__init__(self, shared, settings, name)
        Timed.__init__(self)
        self.health = LinkHealth(False, lambda: self._context.address_of(name, b""))  # it outlasts its links
        self._steering = self._context.rng.getrandbits(8)
        # Of its earlier links, and of handshakes.
        self._past = dict.fromkeys(("sent_packets", "sent_bytes", "received_packets"), 0.0)
        self._renew(0.0)

    @property
    def datagrams_sent(self) -> int:
        return self._total("sent_packets")

    @property
    def bytes_sent(self) -> int:
        return self._total("sent_bytes") - HEADER_BYTES * self.datagrams_sent

    @property
    def datagrams_received(self) -> int:
        return self._total("received_packets")

    def open(self, opening: Opening, now: float) -> Segment | None:
        if self.neighbour.link.is_up and now - self.neighbour.unused_since > _STALE_SECONDS:
            self.remove(self.neighbour, now)
        segment = self.neighbour.open(opening, now)
        self._shared.sweeper.keep_running(now)
        self._context.wake_by(now, self)
        self._context.wake_by(now, self.neighbour)
        return segment

    def on_new_socket(self, now: float) -> None:
        """The node behind it may be another, or may see this one at another address."""

    def remove(self, neighbour: Neighbour, now: float) -> None:
        self._past = {name: self._total(name) for name in self._past}
        self._renew(now)
        self._discard(neighbour, now)

    @abstractmethod
    def _new_link(self, now: float) -> Link:
        """Forget all that was about the last."""

    def _renew(self, now: float) -> None:
        link = self._new_link(now)
        self.neighbour = self._add(
            Neighbour(self._context, link, self.health, (self.received, self.sent), None)
        )

    def _send(self, address: bytes, datagram: bytes) -> None:
        super()._send(address, datagram)
        self._past["sent_packets"] += 1
        self._past["sent_bytes"] += HEADER_BYTES + len(datagram)

    def _total(self, name: str) -> int:
        return int(self._past[name] + self._context.engine.link_counts(self.neighbour.link.slot)[name])
