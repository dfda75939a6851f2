"""The role that hands the datagrams of any number of entries to a server, and sends its replies back."""

import logging
import math
import random
from dataclasses import dataclass, field

from relayd.protocol.node import Node
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.file_receiver import FileReceiver
from relayd.protocol.transfer.files import Begin
from relayd.protocol.tunnel.addresses import Addresses
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.tunnel.sources import LEASE
from relayd.protocol.wire.hellos import Hello
from relayd.protocol.wire.messages import Note, NoteKind, RouteKind
from relayd.protocol.wire.traces import Role

log = logging.getLogger(__name__)

MAX_ENTRIES = 256  # this leaves each 16 clients on average


@dataclass(eq=False)
class _Entry(Owner):
    key: int  # its tunnel's random name
    end: TunnelEnd
    origin: int
    addresses: Addresses | None
    heard: float
    segments: list[Segment] = field(default_factory=list)
    is_refused: bool = False

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        if note.kind != NoteKind.HELLO:
            super().on_note(segment, note, now)
            return
        hello, self.heard = Hello.decode(note.content), now
        if self.addresses and hello.carries_ip:
            rtt = hello.rtt / 1000  # this end has only a guess until its links have had a round
            self.is_refused = not self.addresses.claim(self.key, hello.addresses, now, hello.gap, rtt)
        self.end.on_hello(segment, hello.lost, now)
        self.send_hello(segment, False, now)

    def send_hello(self, segment: Segment, asks: bool, now: float) -> None:
        hello = Hello(self.origin, int(self.end.counts["lost"]), bool(self.addresses), self.is_refused, asks)
        segment.send_note(NoteKind.HELLO, hello.encode(), now)

    def came_at(self) -> float:
        return max((each.flow_heard_at for each in self.segments), default=-math.inf)

    def steer(self, segment: Segment, now: float) -> None:
        segment.route(end=self.end.slot)
        self.end.add_leg(segment)
        self.end.steer()

    def on_closed(self, segment: Segment, now: float) -> None:
        self.segments.remove(segment)
        self.end.remove_leg(segment)


class Exit(Node):
    """A client is known by its entry's key and its number there. The daemon gives each a socket.

    A chain has one last node, so an exit has a file receiver too.
    """

    _role = Role.EXIT

    def __init__(
        self, rng: random.Random, link: LinkSettings, begin: Begin | None = None, carries_ip: bool = False
    ) -> None:
        super().__init__(rng, link, [])
        self.file_receiver = FileReceiver(self.context, self.files, begin)
        self.deliveries: dict[tuple[int, int], list[bytes]] = {}
        self.engine.set_device(is_open=carries_ip, is_exit=True, lease=LEASE)
        self.addresses = Addresses(self._ask, self._name_of, self.engine.set_device) if carries_ip else None
        self._entries: dict[int, _Entry] = {}  # by key
        self._keys: dict[int, int] = {}  # by the slot of their end

    @property
    def flow_count(self) -> int:
        return len(self._entries) + self.file_receiver.job_count

    @property
    def is_drained(self) -> bool:
        return all(entry.end.is_drained for entry in self._entries.values()) and super().is_drained

    def origin_of(self, client: tuple[int, int]) -> str:
        """For the log: the nodes that a client's datagrams come from."""
        entry = self._entries.get(client[0])
        names = [segment.peer() for segment in entry.segments] if entry else []
        return " and ".join(names) or "an entry that has gone"

    def handle_reply(self, client: tuple[int, int], datagrams: list[bytes], now: float) -> None:
        entry = self._entries.get(client[0])
        if entry and entry.end.legs:
            entry.end.offer(client[1], datagrams, now)
        else:
            self.context.traffic.back.drop(Drop.NO_ROUTE, len(datagrams))

    def flush(self, now: float) -> None:
        for entry in self._entries.values() if self._stopping_since == math.inf else ():
            entry.end.hand_out_all()
        self.file_receiver.stop(now)
        super().flush(now)

    def _on_datagram(self, end: int, client: int, datagram: bytes, now: float) -> None:
        if end in self._keys:
            self.deliveries.setdefault((self._keys[end], client), []).append(datagram)
        else:
            self.context.traffic.forward.drops[Drop.NO_ROUTE] += 1

    def _admits(self, end: int, source: bytes, now: float) -> bool:
        entry = self._entries.get(self._keys.get(end, 0))
        if entry and self.addresses and self.addresses.admits(entry.key, source, now, entry.came_at()):
            return True
        self.context.traffic.forward.drops[Drop.WRONG_SOURCE] += 1
        return False

    def _end_for(self, destination: bytes, now: float) -> int | None:
        key = self.addresses.entry_for(destination, now) if self.addresses else None
        if key in self._entries and self._entries[key].end.legs:
            return self._entries[key].end.slot
        self.context.traffic.back.drops[Drop.NO_ROUTE] += 1
        return None

    def _ask(self, key: int, now: float) -> None:
        entry = self._entries[key]
        for segment in entry.segments:
            entry.send_hello(segment, True, now)

    def _name_of(self, key: int) -> str:
        return f"the entry behind {self.origin_of((key, 0))}"

    def _accept(self, segment: Segment, now: float) -> bool:
        if segment.opening.kind is RouteKind.FILE:
            segment.owner = self.file_receiver
        elif segment.opening.kind is not RouteKind.TRACE:
            entry = self._entries.get(segment.opening.tunnel) or self._new_entry(segment, now)
            if entry is None:
                return False
            segment.owner, entry.heard = entry, now
            entry.segments.append(segment)
        return super()._accept(segment, now)

    def _new_entry(self, segment: Segment, now: float) -> _Entry | None:
        if len(self._entries) >= MAX_ENTRIES:
            self._sweeper.make_room(now)
        if len(self._entries) >= MAX_ENTRIES or not segment.is_open:
            segment.received.drop(Drop.TOO_MANY_FLOWS, 1)
            log.warning("refusing an entry behind %s: there are already %d", segment.peer(), MAX_ENTRIES)
            return None
        key, end = segment.opening.tunnel, TunnelEnd(self.context, is_exit=True)
        self._entries[key] = _Entry(key, end, self.context.rng.getrandbits(32), self.addresses, now)
        self._keys[end.slot] = key
        log.debug("a new entry behind %s", segment.peer())
        return self._entries[key]

    def _tally(self) -> None:
        super()._tally()
        for entry in self._entries.values():
            entry.end.tally()

    def _forget(self, idle_since: float, now: float) -> None:
        for entry in [
            each for each in self._entries.values() if not each.segments and each.heard < idle_since
        ]:
            del self._entries[entry.key], self._keys[entry.end.slot]
            entry.end.remove()
            if self.addresses:
                self.addresses.forget(entry.key)
