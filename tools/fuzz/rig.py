"""Three engines for the fuzzers to drive, and what must hold of them whatever they are given.

A source reaches a sink both directly and through a relay. The relay has two more links, one of them one-way,
to a neighbour that has the key and may send anything.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle
from typing import TYPE_CHECKING

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from relayd.native.engine import DEVICE_PORT, FRACTION, MOST_MTU, MOST_SIZE, SESSION_TAG_BITS, Engine

if TYPE_CHECKING:
    from relayd.native.engine import Event

KEYS = bytes(32), bytes(range(32))
MEMORY = 4_700_000  # bytes: the least that an engine takes
_LINK = {
    "mtu": 1400, "header_bytes": 28, "window": 20_000, "live_window": 30_000, "pacing_rate": 1e6,
    "rate_cap": math.inf, "probe_timeout": 0.05, "probe_backoff": 2, "longest_probe_gap": 1,
    "ack_delay": 0.01, "memory": 1, "ack_bytes": 5000, "calm_rtt": 0.02, "burst": 0.002, "wake_after": 0,
    "turn_gap": 0.05, "spare_window": 25_000, "packs": 1,
}  # fmt: skip
_FLOW = {
    "patience": 1, "linger": 0.5, "latency": 0.05, "batch_size": 8, "batch_span": 0.02, "symbol_size": 1000,
    "allowance": 9000, "hold": 0.01, "least_batch": 4, "slack": 0.1,
}  # fmt: skip
_END = {
    "queue_bytes": 100_000, "queue_time": 2, "quantum": 300, "codel_target": 0.005, "codel_interval": 0.1,
    "patience": 1,
}  # fmt: skip
_RULE = {"round_time": 0.02, "guard": 0.001}
TABLE = struct.pack("8I", *(round(FRACTION * packets) for packets in (0, 2.5, 4, 6, 0, 1, 2, 3)))
_BATCH_BYTES = MOST_SIZE * (MOST_MTU + 168)  # the engine keeps room for one or two of its largest
_LEASE_BYTES = 4096 * 32  # of the table of leases, which is given beyond the limit
_MOST_TURNS = 50  # at one instant, after which a deadline that is still due is a busy loop

# A flow's name says what becomes of it. One that is none of these is never routed.
LIVE, FILE, TO_END, TO_ROWS, LIVE_BACK, FILE_BACK, _KINDS = 0, 1, 2, 3, 4, 5, 8
_LOST, _DELAYED = 2, 3  # of a packet's four fates


class Host:
    """An engine, and the slots that it has given out."""

    def __init__(self, seed: int) -> None:
        self.engine, self.most_memory = Engine(seed, MEMORY), MEMORY
        self.engine.set_new_flow(**_FLOW)
        self.engine.set_device(is_open=1, lease=0.05)
        self.links, self.flows, self.ends = list[int](), list[int](), list[int]()
        self.end, self._ballast = self.add_end(), self.add_end()

    def add_link(self, port: int, address: bytes) -> int:
        self.links.append(link := self.engine.add_link())
        self.engine.set_link(link, **_LINK)
        self.engine.set_way(link, port, address)
        for is_bulk in (False, True):
            self.engine.set_rule(link, is_bulk, 2, TABLE, **_RULE)
        return link

    def add_end(self) -> int:
        self.ends.append(end := self.engine.add_end())
        self.engine.set_end(end, **_END)
        return end

    def add_source(self, link: int, name: int) -> int:
        self.flows.append(flow := self.engine.add_flow())
        self.engine.set_flow(flow, is_bulk=name % 2, low_water=500 * (name % 2))
        self.engine.route(flow, link, name, -1 if name % 2 else self.end, False)
        return flow

    def squeeze(self, level: int, spare: int, now: float) -> None:
        """Leave a few bytes above one of the three thresholds for memory. Level 3 undoes that."""
        engine = self.engine
        engine.set_end(self._ballast, queue_bytes=math.inf if level < 3 else 0)
        engine.offer(self._ballast, 0, b"", now)
        while (excess := MEMORY - engine.memory() - level * _BATCH_BYTES - spare - 64) > 0 and level < 3:
            before = engine.memory()
            engine.offer(self._ballast, 0, bytes(min(excess, 65535)), now)
            if engine.memory() == before:
                break

    def clear(self) -> None:
        engine = self.engine
        engine.transmit(0)  # which takes what waits for the device
        for remove, slots in (
            (engine.remove_end, self.ends),
            (engine.remove_link, self.links),
            (engine.remove_flow, self.flows),
        ):
            for slot in slots:
                with suppress(ValueError):  # it has gone already
                    remove(slot)
        assert engine.memory() == 0, "memory was not given back"


class Rig:
    def __init__(self) -> None:
        self.now, self.is_behind = 0.0, False
        self.hosts = self.relay, self.source, self.sink = Host(1), Host(2), Host(3)
        self._far_ends: dict[bytes, tuple[Host, int, bytes]] = {}  # by the address that leads there
        self._delayed: list[tuple[bytes, bytes]] = []
        self._cipher, self._numbers = AESGCM(KEYS[0]), [0, 0]
        relay = self.relay
        self._hostile = relay.add_link(0, b"neighbour"), relay.add_link(0, b"")
        relay.engine.set_link(self._hostile[1], one_way=1)
        for link in self._hostile:
            relay.engine.add_session(link, link << SESSION_TAG_BITS, 0, *KEYS, False, True)
        self.onward = self._join(relay, self.sink)
        direct, relayed = self._join(self.source, self.sink), self._join(self.source, relay)
        self.source.add_source(relayed, _KINDS + LIVE)
        self.source.engine.set_flow(self.source.add_source(direct, _KINDS + LIVE), delay=0.1)
        relay.add_source(self._hostile[0], 2 * _KINDS + LIVE)
        self.files = {
            self.source: self.source.add_source(relayed, _KINDS + FILE),
            relay: relay.add_source(self._hostile[0], 2 * _KINDS + FILE),
        }

    def _join(self, caller: Host, listener: Host) -> int:
        there, back = (bytes([len(self._far_ends), way]) for way in range(2))
        self._far_ends |= {there: (listener, 0, back), back: (caller, 1, there)}
        near, far = caller.add_link(1, there), listener.add_link(0, back)
        names, chacha = (near << SESSION_TAG_BITS, far << SESSION_TAG_BITS), caller is self.relay
        caller.engine.add_session(near, names[0], names[1], KEYS[0], KEYS[1], chacha, True)
        listener.engine.add_session(far, names[1], names[0], KEYS[1], KEYS[0], chacha, False)
        return near

    def seal(self, frames: bytes, is_one_way: bool = False, step: int = 1) -> bytes:
        """The neighbour's next packet. No fuzzer could guess its tag."""
        number = self._numbers[is_one_way] + step - 1
        self._numbers[is_one_way] = max(self._numbers[is_one_way], number + 1)
        first = 0x28 if is_one_way else 0x20 | len(frames) % 2
        name = self._hostile[is_one_way] << SESSION_TAG_BITS
        header = bytes([first]) + name.to_bytes(3) + (number % 2**24).to_bytes(3)
        return header + self._cipher.encrypt((number % 2**64).to_bytes(12), frames, header)

    def exchange(self, fates: int) -> None:
        """Each engine sends what is due. Each two bits of `fates` in turn say what becomes of a packet."""
        fate = cycle([fates >> shift & 3 for shift in range(0, 8, 2)])
        delayed, self._delayed = self._delayed, []
        for host in (self.source, self.relay, self.sink):
            for address, packet in self._run(host):
                if (which := next(fate)) == _DELAYED:
                    self._delayed.append((address, packet))
                elif which != _LOST:
                    self._carry(address, packet)
        for address, packet in delayed:
            self._carry(address, packet)

    def _carry(self, address: bytes, packet: bytes) -> None:
        if address in self._far_ends:
            host, port, back = self._far_ends[address]
            host.engine.receive(port, back, [packet], self.now)

    def _run(self, host: Host) -> Iterator[tuple[bytes, bytes]]:
        engine = host.engine
        for _ in range(_MOST_TURNS):
            self.turn(host)
            for port, address, packets in engine.transmit(self.now, 1 if self.is_behind else 9999):
                if port == DEVICE_PORT:
                    self.on_packets(packets)
                else:
                    yield from ((address, packet) for packet in packets)
            assert engine.memory() <= host.most_memory + _LEASE_BYTES
            if engine.deadline() > self.now or self.is_behind:
                return
        raise AssertionError(f"the deadline stays at {engine.deadline()}, and the time is {self.now}")

    def turn(self, host: Host) -> None:
        for event in host.engine.take_events(self.now):
            if event[0] == "flow":
                host.flows.append(event[3])
                with suppress(ValueError):  # it, or where it is to go, has been removed
                    self._route(host, event[1], event[2], event[3])
            elif event[0] == "closed":
                for *_, size, rank, shortfall, _ in host.engine.take_closed():
                    assert 0 <= shortfall <= rank <= size <= MOST_SIZE
            elif event[0] == "source" or event[0] == "destination":
                with suppress(ValueError):  # the end has been removed
                    host.engine.grant(host.end, event[0] == "source", event[3])
            else:
                self.on_event(host, event)

    def on_event(self, host: Host, event: "Event") -> None:
        """For a target that knows what should come out."""

    def on_packets(self, packets: list[bytes]) -> None:
        """Likewise, of those for a device."""

    def _route(self, host: Host, link: int, name: int, flow: int) -> None:
        kind = name % _KINDS
        host.engine.set_flow(flow, is_bulk=name % 2)
        if host is self.sink or kind in (TO_END, TO_ROWS):
            host.engine.route(flow, -1, 0, -1 if name % 2 else host.end, bool(name % 2))
        elif kind in (LIVE, FILE):
            host.engine.route(flow, self.onward, name, -1, False)
        elif kind in (LIVE_BACK, FILE_BACK):
            host.engine.route(flow, link, name, -1, False)

    def finish(self) -> None:
        for host in self.hosts:
            host.clear()
