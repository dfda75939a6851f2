"""Targets for every call of the engine. An input is a run of records, each of them one step.

A record's first byte picks the step, its second says which packets are then lost or delayed, and the step
reads the rest.
"""

import math
import re
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from random import Random
from typing import TYPE_CHECKING, NamedTuple

from relayd.native import field
from relayd.native.engine import DEVICE_PORT, MOST_SIZE, SESSION_TAG_BITS
from relayd.protocol.segment import Rows
from tools.fuzz.mutate import blob, length, mutate
from tools.fuzz.rig import KEYS, TABLE, Host, Rig
from tools.fuzz.sanitizers import ROOT

if TYPE_CHECKING:
    from relayd.native.engine import Event

_HEADER = (ROOT / "relayd/native/engine/settings.h").read_text()
_SETTINGS = [
    re.findall(r"X\((\w+)\)", _HEADER.split(f"#define {kind}_SETTINGS(X)")[1].split("#define")[0])
    for kind in ("LINK", "RULE", "FLOW", "END")
]
_VALUES = 0, 1, 1e-4, 0.003, 0.1, 2, 16, 128, 200, 512, 600, 9000, 1e5, 1e12, 1e300, math.inf
_MOST_STEPS = 400
_SYN = bytes(12) + b"\x70\2" + bytes(6) + b"\1\2\4\x05\xb4\3\3\7"  # TCP's header, with an MSS of 1460
SYNS = (
    b"\x45" + bytes(8) + b"\6" + bytes(10) + _SYN,
    b"\x60" + bytes(39) + b"\6" + bytes(7) + _SYN,  # after hop-by-hop options
)


class _Fields:
    """What is left of a record. Past its end, every field is 0."""

    def __init__(self, data: bytes) -> None:
        self.rest = data

    def byte(self) -> int:
        first, self.rest = self.rest[:1], self.rest[1:]
        return sum(first)

    def of(self, slots: Sequence[int]) -> int:
        return slots[self.byte() % len(slots)] if slots else -1

    def stretched(self, most: int) -> bytes:
        """The rest, repeated so that a short input can make a long one."""
        times = 1 + self.byte() ** 2 // 64
        return (self.rest * times)[:most]


class _Steps(Rig):
    def sealed(self, fields: _Fields) -> None:
        self.relay.engine.receive(0, b"neighbour", [self.seal(fields.rest)], self.now)

    def sealed_oddly(self, fields: _Fields) -> None:
        """Out of order, or one-way, or from elsewhere, or padded to any length."""
        how, step = fields.byte(), (fields.byte() - 64) ** 3
        packet = self.seal(fields.rest.ljust(40 * (how & 0xFC), b"\x81"), bool(how & 1), step)
        self.relay.engine.receive(0, b"elsewhere" if how & 2 else b"neighbour", [packet], self.now)

    def raw(self, fields: _Fields) -> None:
        port, copies = fields.byte() % 2, 1 + fields.byte() ** 2 // 200
        self.relay.engine.receive(port, b"stranger", [fields.stretched(10_000)] * copies, self.now)

    def wait(self, fields: _Fields) -> None:
        self.now += fields.byte() ** 3 / 4e5  # up to 41 s, which is past the longest time to live

    def wait_for_timer(self, fields: _Fields) -> None:
        due = min(host.engine.deadline() for host in self.hosts)
        self.now = max(self.now, min(due, self.now + 60))

    def offer(self, fields: _Fields) -> None:
        host, client, copies = self._sender(fields), fields.byte() ** 3, 1 + fields.byte() // 8
        datagram = fields.stretched(65535 // copies)
        for _ in range(copies):
            host.engine.offer(host.end, client, self._numbered(client, datagram), self.now)

    def from_device(self, fields: _Fields) -> None:
        host, tcp_mtu = self._sender(fields), fields.byte() ** 2
        if tcp_mtu % 2:
            host.engine.set_device(tcp_mtu=tcp_mtu)
        host.engine.receive(DEVICE_PORT, b"", [fields.rest], self.now)

    def fall_behind(self, fields: _Fields) -> None:
        self.is_behind = not self.is_behind

    def write(self, fields: _Fields) -> None:
        host, number, step = self._sender(fields), fields.byte(), 1 + fields.byte() ** 2 // 40
        if data := fields.stretched(min(step * MOST_SIZE, 30_000)):
            number, label = self._named(number, data, step)
            host.engine.write_batch(self.files[host], number, label, data, step, self.now)

    def squeeze(self, fields: _Fields) -> None:
        self._host(fields).squeeze(fields.byte() % 4, fields.byte() ** 2, self.now)

    def set(self, fields: _Fields) -> None:
        host, kind, value = self._host(fields), fields.byte() % 4, _VALUES[fields.byte() % len(_VALUES)]
        name = _SETTINGS[kind][fields.byte() % len(_SETTINGS[kind])]
        setting = {name: value or 1e-4 * (name == "probe_timeout")}  # with none, it would rightly never rest
        if kind == 0:
            host.engine.set_link(fields.of(host.links), **setting)
        elif kind == 1:
            host.engine.set_rule(fields.of(host.links), bool(fields.byte() % 2), 2, TABLE, **setting)
        elif kind == 2:
            host.engine.set_flow(fields.of(host.flows), **setting)
        else:
            host.engine.set_end(fields.of(host.ends), **setting)

    def set_table(self, fields: _Fields) -> None:
        host, how = self._host(fields), fields.byte()
        link, entries = fields.of(host.links), [4 * each for each in fields.rest]
        host.engine.set_rule(link, bool(how & 16), how % 16, struct.pack(f"{len(entries)}I", *entries))

    def talk(self, fields: _Fields) -> None:
        host, size = self._host(fields), 40 * fields.byte()
        link = fields.of(host.links)
        for _ in range(1 + fields.byte() ** 2 // 200 if fields.rest else 0):
            host.engine.send_message(link, fields.rest)
        host.engine.ping(link, size)

    def copy(self, fields: _Fields) -> None:
        host = self._host(fields)
        host.engine.copy_to_other_paths(fields.of(host.flows))

    def flush(self, fields: _Fields) -> None:
        self._host(fields).engine.flush(self.now)

    def rearrange(self, fields: _Fields) -> None:
        host, which = self._host(fields), fields.byte()
        engine = host.engine
        link, flow, end = (fields.of([*slots, -1]) for slots in (host.links, host.flows, host.ends))
        name, flag = (link << SESSION_TAG_BITS) + fields.byte() % 4, bool(which & 0x80)
        calls: list[Callable[[], object]] = [
            lambda: host.add_link(flag, b""),
            lambda: host.flows.append(engine.add_flow()),
            host.add_end,
            lambda: engine.remove_link(link),
            lambda: engine.remove_flow(flow),
            lambda: engine.remove_end(end),
            lambda: engine.route(flow, link, fields.byte() ** 2, end, flag),
            lambda: engine.add_session(link, name, name, KEYS[0], KEYS[1], bool(which & 0x40), flag),
            lambda: engine.remove_session(link, name),
            lambda: engine.set_way(link, flag, fields.rest),
            lambda: (engine.restart_order if flag else engine.release_order)(end),
            lambda: engine.set_new_flow(**{_SETTINGS[2][fields.byte() % len(_SETTINGS[2])]: fields.byte()}),
            lambda: engine.write_batch(flow, 0, fields.byte() ** 4, fields.rest, fields.byte(), self.now),
            lambda: (engine.link_counts(link), engine.waiting(link)),
            lambda: engine.start_round(link),
            lambda: (engine.flow_counts(flow), engine.backlog(flow), engine.oldest_batch(flow)),
            lambda: (engine.end_counts(end), engine.take_drops()),
        ]
        calls[which % len(calls)]()
        host.most_memory = max(host.most_memory, engine.memory())  # slots are given beyond the limit

    def _host(self, fields: _Fields) -> Host:
        return self.hosts[fields.byte() % len(self.hosts)]

    def _sender(self, fields: _Fields) -> Host:
        return self.hosts[fields.byte() % 2]

    def _numbered(self, client: int, datagram: bytes) -> bytes:
        return datagram

    def _named(self, number: int, data: bytes, step: int) -> tuple[int, int]:
        """A batch's number and label."""
        return number, len(data) % 3


class _Honest(_Steps):
    """With no hostile neighbour, whatever comes out is what went in, and comes once."""

    def __init__(self) -> None:
        super().__init__()
        self._offered, self._count = set[tuple[int, bytes]](), 0
        self._written: list[list[bytes]] = []

    def _sender(self, fields: _Fields) -> Host:
        fields.byte()
        return self.source

    def _numbered(self, client: int, datagram: bytes) -> bytes:
        self._count += 1
        datagram = datagram[:-4] + self._count.to_bytes(4, "little")
        self._offered.add(_unmarked(client, datagram))
        return datagram

    def _named(self, number: int, data: bytes, step: int) -> tuple[int, int]:
        self._written.append([data[at : at + step].ljust(step, b"\0") for at in range(0, len(data), step)])
        return len(self._written) - 1, len(self._written) - 1

    def _take(self, datagram: tuple[int, bytes]) -> None:
        assert datagram in self._offered, "a datagram changed, or came twice"
        self._offered.remove(datagram)

    def on_packets(self, packets: list[bytes]) -> None:
        for packet in packets:
            self._take(_unmarked(1, packet))

    def on_event(self, host: Host, event: "Event") -> None:
        if event[0] == "datagram":
            self._take(_unmarked(event[2], event[3]))
        elif event[0] == "rows":
            number, label, size, *_ = batch = Rows(*event[2])
            symbols = self._written[number]
            assert (label, size) == (number, len(symbols))
            for row in batch.rows:
                payload = bytearray(len(symbols[0]))
                field.combine([payload], list(symbols), row[:size])
                assert payload == row[size:].ljust(len(payload), b"\0"), "a row is not the mixture it claims"


def _unmarked(client: int, datagram: bytes) -> tuple[int, bytes]:
    """Without the bytes of an IP header that a mark of congestion changes. A device is told no client."""
    return (1, datagram[:1] + datagram[2:10] + datagram[12:]) if client % 2 else (client, datagram)


class Target(NamedTuple):
    rig: type[_Steps]
    steps: tuple[str, ...]
    refusals: tuple[type[Exception], ...] = ()

    def run(self, records: list[bytes]) -> None:
        rig = self.rig()
        for record in records[:_MOST_STEPS]:
            fields = _Fields(record)
            step, fates = self.steps[fields.byte() % len(self.steps)], fields.byte()
            with suppress(*self.refusals):
                getattr(rig, step)(fields)
            rig.exchange(fates)
        rig.finish()

    def examples(self) -> list[bytes]:
        """Well-formed records."""
        return [bytes([self.steps.index(step), 0]) + rest for step, rest in _examples() if step in self.steps]

    def __call__(self, rng: Random) -> None:
        records = []
        for each in rng.choices(self.examples(), k=length(rng, 300)):
            lossy = each[:1] + rng.randbytes(1) + each[2:]
            records.append(
                rng.choice((each, lossy, mutate(rng, each), each[:2] + rng.randbytes(8), blob(rng, 40)))
            )
        self.run(records)


def _examples() -> list[tuple[str, bytes]]:
    frames = [
        b"\x02\0\0\x02\x00\x03\x01\x01\x01\x04\x10\x10",
        b"\x01",
        b"\x03\x02hi\0\0",
    ]  # ACK and CREDIT, ...
    for flow in range(7):
        for index, flags in enumerate((0x82, 0x81, 0x80)):  # a datagram in two fragments, and a whole one
            record = bytes([2, 0, 0, index, index > 0, 65, flags])
            frames.append(bytes([0x86, flow, 1, 4, 120, 0, index, len(record)]) + record)
        frames.append(bytes([0x87, flow, 1, 4, 120, 0, 0, 4, 7, 8, 9, 10, 6]) + b"abcdef")
        frames.append(bytes([0xBB, flow, 2, 4, 2, 0, 0, 9, 0, 4, 0x21, 0x43, 6]) + b"abcdef")
    packet = b"\x45\x01" + bytes(range(60))  # of IPv4, which reads marks of congestion
    return [
        *(("sealed", each) for each in frames[::-1]),
        *(("sealed_oddly", bytes([how, 66]) + frames[3]) for how in range(3)),
        ("raw", b"\0\0\0\x20\0\x10\0" + bytes(30)),
        ("raw", b"\0\0\0\x22a call"),
        *(("offer", bytes([host, 2, 0, 0]) + b"datagram") for host in range(2)),
        *(("offer", bytes([host, 3, 255, 40]) + packet) for host in range(2)),
        *(("from_device", bytes([1, 35]) + each) for each in SYNS),
        ("fall_behind", b""),
        *(("write", bytes([host, 4, 60, 30]) + bytes(range(1, 50))) for host in range(2)),
        *(("wait", bytes([time])) for time in (10, 25, 40, 90)),
        ("wait_for_timer", b""),
        ("talk", b"\1\x20\1\0message"),
        ("set_table", b"\1\1\1\0\x80\xc0"),
        ("copy", b"\1\0"),
        ("flush", b"\1"),
        *(("set", bytes([1, 1, 1, name, 1, name % 2])) for name in range(len(_SETTINGS[1]))),
        *(("set", bytes([0, kind, 6, 1, 0])) for kind in (0, 2, 3)),
        *(("squeeze", bytes([0, level, 30])) for level in (2, 3)),
        *(("rearrange", bytes([0, which, 2, 2, 0])) for which in range(17)),
    ]


_TRAFFIC = "offer", "write", "wait", "wait_for_timer", "squeeze"
_STEERING = "set", "set_table", "talk", "copy", "flush", "fall_behind"
_HOSTILE = "sealed", "sealed_oddly", "raw", "from_device"

frames = Target(_Steps, (*_HOSTILE, *_TRAFFIC))
traffic = Target(_Honest, (*_TRAFFIC, *_STEERING), (ValueError,))
calls = Target(_Steps, (*_HOSTILE, *_TRAFFIC, *_STEERING, "rearrange"), (ValueError,))
