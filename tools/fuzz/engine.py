"""A relay's engine and an end's, joined by a link, under a neighbour that has the key and sends anything.

An input is a run of records. Each is frames from that neighbour, a datagram, a batch, a setting or a wait.
"""

import math
import struct
from contextlib import suppress
from random import Random

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from relayd.native.engine import FRACTION, SESSION_TAG_BITS, Engine
from tools.fuzz.mutate import blob, length, mutate

_KEYS = bytes(32), bytes(range(32))
_MEMORY = 5_200_000  # bytes: so near the least that the limit is met
_LINK = {
    "mtu": 1400, "window": 20_000, "live_window": 20_000, "pacing_rate": 1e6, "rate_cap": math.inf,
    "probe_timeout": 0.05, "probe_backoff": 2, "longest_probe_gap": 1, "ack_delay": 0.01, "memory": 1,
    "ack_bytes": 5000, "calm_rtt": 0.02, "reordering": 0, "slow_start": 0, "repair_first": 0, "burst": 0.002,
    "is_elastic": 0,
}  # fmt: skip
_FLOW = {
    "patience": 1, "linger": 0.5, "latency": 0.05, "batch_size": 8, "batch_span": 0.02, "symbol_size": 1000,
    "allowance": 9000, "is_bulk": 0, "delay": 0,
}  # fmt: skip
_END = {"queue_bytes": 50_000, "quantum": 300, "codel_target": 0.005, "codel_interval": 0.1, "unordered": 0}
_RULE = {"round_time": 0.02, "guard": 0.001, "spare_gap": 0, "open_loop": 0, "mixes_all": 0}
_VALUES = 0, 1, 0.001, 3, 200, 600, 9000, 1e12, math.inf
_TABLE = struct.pack("8I", *(FRACTION * packets for packets in (0, 3, 4, 6, 0, 1, 2, 3)))


class _Rig:
    def __init__(self) -> None:
        self.now, self.number = 0.0, 0
        self.relay, self.far = Engine(1, _MEMORY), Engine(2, _MEMORY)
        self.hostile, self.onward, self.back = (
            self._link(self.relay),
            self._link(self.relay),
            self._link(self.far),
        )
        self.relay.add_session(self.hostile << SESSION_TAG_BITS, 0, *_KEYS, False, True)
        names = self.onward << SESSION_TAG_BITS, self.back << SESSION_TAG_BITS
        self.relay.add_session(*names, *_KEYS, False, True)
        self.far.add_session(*names[::-1], *_KEYS[::-1], False, True)
        self.ends = {engine: engine.add_end() for engine in (self.relay, self.far)}
        for engine, end in self.ends.items():
            engine.set_end(end, **_END)
            engine.set_new_flow(**_FLOW)
        self.flows = [self.relay.add_flow() for _ in range(3)]
        self.relay.route(self.flows[0], self.hostile, 0, self.ends[self.relay], False)
        self.relay.route(self.flows[1], self.onward, 100, self.ends[self.relay], False)
        self.relay.route(self.flows[2], self.onward, 101, -1, False)

    @staticmethod
    def _link(engine: Engine) -> int:
        engine.set_link(link := engine.add_link(), **_LINK)
        engine.set_rule(link, False, 2, _TABLE, **_RULE)
        return link

    def take(self, record: bytes) -> None:
        kind, first, rest = record[0] % 16, (record + b"\0")[1], record[2:]
        relay, end = self.relay, self.ends[self.relay]
        if kind < 8:  # some of these skip packet numbers
            self.number += 1 + (kind == 7) * first**2
            header = (
                b"\x20" + (self.hostile << SESSION_TAG_BITS).to_bytes(3) + (self.number % 2**24).to_bytes(3)
            )
            relay.receive(
                header + AESGCM(_KEYS[0]).encrypt(self.number.to_bytes(12), record[1:], header), self.now
            )
        elif kind == 8:
            relay.receive(record[1:], self.now)
        elif kind < 12:
            relay.offer(end, first, (rest * (1 + 40 * (kind == 11)))[:65535], self.now)
        elif kind == 12:
            with suppress(ValueError):
                relay.write_batch(self.flows[2], first, first, rest, first or 1, self.now)
        elif kind == 13:
            self._set(first, _VALUES[len(rest) % len(_VALUES)])
        else:
            self.now += first / 1000 * (20 if kind == 15 else 1)
        self._exchange(loses=record[0] >> 4)

    def _set(self, which: int, value: float) -> None:
        kind, index = which % 4, which // 4
        names = list((_LINK, _FLOW, _END, _RULE)[kind])
        setting, link = {names[index % len(names)]: value}, (self.hostile, self.onward)[index // 32]
        if kind == 0:
            self.relay.set_link(link, **setting)
        elif kind == 1:
            self.relay.set_flow(self.flows[index % len(self.flows)], **setting)
        elif kind == 2:
            self.relay.set_end(self.ends[self.relay], **setting)
        else:
            self.relay.set_rule(link, index // 16 % 2, 2, _TABLE, **setting)

    def _exchange(self, loses: int) -> None:
        for count, (link, packet) in enumerate(self.relay.transmit(self.now)):
            if link == self.onward and not loses >> count % 4 & 1:
                self.far.receive(packet, self.now)
        for _, packet in self.far.transmit(self.now):
            self.relay.receive(packet, self.now)
        for engine, end in self.ends.items():
            for kind, _, content in engine.take_events():
                if kind == "flow":
                    name, flow = content
                    passes = engine is self.relay and name % 2 == 0
                    target = (self.onward, name, -1, False) if passes else (-1, 0, end, False)
                    if name % 8 != 7:  # which is never routed
                        engine.route(flow, *((-1, 0, -1, True) if name % 8 == 5 else target))
            engine.take_outputs(), engine.take_closed()
            assert engine.memory() <= _MEMORY
            assert not math.isnan(engine.deadline())

    def finish(self) -> None:
        for engine, links in ((self.relay, (self.hostile, self.onward)), (self.far, (self.back,))):
            for link in links:
                engine.remove_link(link)
            engine.restart_order(self.ends[engine])
            engine.remove_end(self.ends[engine])
            assert engine.memory() == 0, "memory was not given back"


def run(records: list[bytes]) -> None:
    rig = _Rig()
    for record in records:
        rig.take(record)
    rig.finish()


def examples() -> list[bytes]:
    """Well-formed records."""
    found = [
        b"\x09\x01datagram",
        b"\x1b\x02" + bytes(range(1, 99)),
        b"\x0c\x04sixteen bytes...",
        b"\x0e\x15",
        b"\x0f\x09",
    ]
    for flow in (0, 1, 5):
        for index in (0, 2):
            found.append(bytes([0, 0x86, flow, 1, 3, 120, index, 6, 1, 0, 0, index, 65, 0x80]))
        found.append(bytes([0, 0x87, flow, 1, 3, 120, 0, 3, 7, 8, 9, 6]) + b"abcdef")
    return [
        *found,
        b"\0\x02\0\0\x02\x00\x03\x01\x01\x01\x04\x00\x10",
        b"\0\x01",
        b"\0\x03\x02hi",
        b"\x0d\x13..",
    ]


def fuzz_engine(rng: Random) -> None:
    known = examples()
    made = (
        rng.choice((each, each, mutate(rng, each), blob(rng, 40)))
        for each in rng.choices(known, k=length(rng, 300))
    )
    run([record for record in made if record])
