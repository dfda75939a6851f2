"""Targets for the packet parsers: each alone, and inside every role while real traffic and time move."""

import gc
import json
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import count
from random import Random
from unittest.mock import patch

from relayd.daemon import snapshot
from relayd.lab.chains import Chain, FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.node import Node
from relayd.protocol.port import Port
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.envelope import CHECKSUMMED
from relayd.protocol.wire.jobs import Goodbye, Offer, Status
from relayd.protocol.wire.messages import TunnelNote
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.packets import DATA, FIELDS, MIN_MTU
from relayd.protocol.wire.records import read_block, read_start_of_block
from relayd.protocol.wire.replies import renamed, take_replies
from relayd.protocol.wire.reports import Report
from relayd.protocol.wire.traces import Trace, TraceReply
from tools.fuzz.forge import CHECKSUM, ENVELOPE, PREFIX, Forger, envelop
from tools.fuzz.mutate import blob, length, mutate, number

_EVENTS, _STEPS = (10, 50, 200, 1500), 500  # the length of a case: with real peers, and then without
_SILENCES = (0, 0.01, 0.3, 1, 3, 20, *[200] * 4, *[100_000] * 6)
_SOURCE, _RELAY, _SINK = range(3)
_LOSSES = ("0%", "20%", "20%", "60%", "gemodel 6% 25%")


def fuzz_messages(rng: Random) -> None:
    """A decoder either refuses a message as malformed, or gives one that can be encoded again."""
    forger = Forger(rng)
    valid = rng.choice(
        (
            forger.offer(),
            forger.status(),
            forger.tunnel(),
            forger.bodies()[0],
            forger.block(),
            forger.trace_reply(),
        )
    )
    for data in (valid, mutate(rng, valid), blob(rng, 600)):
        for kind in (Report, Note, Offer, Status, TunnelNote, Goodbye, Trace, TraceReply):
            with suppress(MalformedError):
                kind.decode(data).encode()
        for read in (read_block, read_start_of_block):
            with suppress(MalformedError):
                read(data, 1000)
        with suppress(MalformedError):
            for reply in take_replies(bytearray(data)):
                renamed(b"a/b", reply.detail)
        name = plain_name(data)
        assert name not in ("", ".", ".."), name
        assert not set(name) & set("/\0\n\r\x1b\x7f\x9b\u202e"), name
        assert len(name.encode()) <= max(len(data), 1), name


def fuzz_datagrams(rng: Random) -> None:
    """Raw bytes and damaged copies, among good traffic, change nothing that is delivered."""
    chain = _chain(rng, rng.random() < 0.5, rng.choice(((), (b"a" * 32,), (b"a" * 32, b"b" * 32))))

    def noise(_: Port, datagram: bytes) -> list[bytes]:
        return [
            datagram,
            rng.choice((mutate(rng, datagram), datagram[:PREFIX] + blob(rng, 99), blob(rng, 2000))),
        ]

    _intercept(rng, chain, rng.randrange(3), noise)
    _age(rng, chain, chain.network.now)
    if isinstance(chain, TunnelChain):
        assert chain.forward.faults == chain.backward.faults == 0, "a datagram came out twice, or changed"
    elif isinstance(chain, FileChain) and chain.sender.outcome:
        assert "hash" not in chain.sender.outcome.text, chain.sender.outcome


def fuzz_relay(rng: Random) -> None:
    _fuzz_role(rng, rng.random() < 0.5, _RELAY)


def fuzz_send(rng: Random) -> None:
    _fuzz_role(rng, False, _SOURCE)


def fuzz_receive(rng: Random) -> None:
    _fuzz_role(rng, False, _SINK)


def fuzz_entry(rng: Random) -> None:
    _fuzz_role(rng, True, _SOURCE)


def fuzz_exit(rng: Random) -> None:
    _fuzz_role(rng, True, _SINK)


def _fuzz_role(rng: Random, live: bool, victim: int) -> None:
    """Messages are changed or replaced on their way in, and others come from sessions of their own."""
    forger, chance = Forger(rng), rng.choice((0.02, 0.1, 0.5))
    strangers, sequence = [rng.randbytes(7) for _ in range(rng.choice((1, 2, 6)))], count(number(rng, 32))

    def forged(port: Port) -> list[bytes]:
        prefix = bytes([CHECKSUMMED, (not port.upstream) << 7]) + rng.choice(strangers)
        return [envelop(prefix, next(sequence), body) for body in forger.bodies()]

    def tamper(port: Port, datagram: bytes) -> list[bytes]:
        prefix, body = datagram[:PREFIX], datagram[ENVELOPE:-CHECKSUM]
        place = int.from_bytes(datagram[PREFIX:ENVELOPE])
        with suppress(MalformedError):
            forger.overhear(body)
        if rng.random() > (chance if body[0] == DATA else 0.1 + chance):
            return [datagram]
        match rng.randrange(4):
            case 0:
                return [
                    envelop(prefix, place if rng.random() < 0.98 else number(rng, 32), mutate(rng, body, 64))
                ]
            case 1:
                return [envelop(prefix, place, forger.bodies()[0])]
        return [datagram, *forged(port)]

    chain = _chain(rng, live, ())
    node, now = _intercept(rng, chain, victim, tamper), chain.network.now
    # Then the real peers fall silent, and the forger takes their place.
    step, ports = rng.choice((0.001, 0.02, 0.2)), [node.listen] * (victim != _SOURCE) + node.paths
    for _ in range(length(rng, _STEPS) + 20):
        now += rng.choice((0, step, step, rng.expovariate(1 / step), step * length(rng, 100)))
        port = rng.choice(ports)
        node.handle_datagrams(port, b"forger", forged(port), now)
        _operate(rng, node, now)
        for port, _, datagrams in node.poll_transmit(now):
            if port is ports[-1]:
                forger.receive(datagrams[-1])
    _age(rng, chain, now)


def _operate(rng: Random, node: Node, now: float) -> None:
    """What the daemon does besides: it reloads, and hands over the application's datagrams."""
    if rng.random() < 0.01:
        node.configure(_link(rng), _link(rng))
    datagrams = [blob(rng, rng.choice((100,) * 9 + (65507,))) for _ in range(length(rng, 20))]
    if datagrams and isinstance(node, Entry):
        node.handle_client(b"client", datagrams, now)
    elif datagrams and isinstance(node, Exit) and node.deliveries:
        node.handle_reply(rng.choice(list(node.deliveries)), datagrams, now)


def _link(rng: Random) -> LinkSettings:
    return LinkSettings(
        loss=parse_loss(rng.choice((*_LOSSES, "100%"))) if rng.random() < 0.3 else None,
        budget=rng.choice((None, None, None, None, 0.5, 16.0, 20.5)),
        adaptive=rng.random() < 0.8,
        systematic=rng.random() < 0.7,
        interleave=rng.choice((None, None, 1, 4)),
        rate=rng.choice((None, None, 2e4, 1e6)),
    )


def _chain(rng: Random, live: bool, keys: tuple[bytes, ...]) -> Chain:
    loss, one_way = parse_loss(rng.choice(_LOSSES)), not live and rng.random() < 0.1
    path = [Impairment(loss, rng.choice((0.0005, 0.01)), rng.choice((0, 0, 0.005)))] * 2
    link = replace(_link(rng), keys=keys)
    if one_way:
        link = replace(link, loss=loss)
    size = rng.choice((None, None, 1 + length(rng, 40)))
    source = SourceSettings(size, rng.choice(FIELDS), MIN_MTU, hops=2)
    if live:
        tunnel = TunnelChain(path, link, source, rng.getrandbits(32))
        for backward in (False, True):
            rate = rng.choice((30, 300, 3000))
            tunnel.offer(rate, 4 + length(rng, 1500), 200 / rate, backward)
        return tunnel
    files = FileChain(path, link, source, rng.getrandbits(32), one_way)
    files.start(rng.randbytes(rng.choice((length(rng, 50_000), 200_000, 600_000))))
    return files


def _intercept(rng: Random, chain: Chain, victim: int, change: Callable[[Port, bytes], list[bytes]]) -> Node:
    """Run the chain for a while, with `change` applied to all that reaches one node. Returns that node."""
    node = chain.hosts[victim].node
    assert node
    handle, events, most = node.handle_datagrams, count(), rng.choice(_EVENTS)

    def changed(port: Port, path: bytes, datagrams: list[bytes], now: float, waited: float) -> None:
        path = path if rng.random() < 0.99 else b"elsewhere"
        handle(port, path, [each for datagram in datagrams for each in change(port, datagram)], now)

    with patch.object(node, "handle_datagrams", changed):
        chain.network.run(600, lambda: next(events) > most)
    return node


def _age(rng: Random, chain: Chain, now: float) -> None:
    """Whatever a node was told, it can describe itself and stop, and in the end it lets go of everything."""
    nodes = [host.node for host in chain.hosts if host.node]
    for silence in _SILENCES:
        now += silence
        for node in nodes:
            if rng.random() < 0.02:
                node.flush(now)
            node.poll_transmit(now)
            assert node.context.memory.used >= 0, "more memory was given back than was taken"
            if silence in (0, 20):
                json.dumps(snapshot.take("relay", node, now), allow_nan=False)
    for node in nodes:
        if isinstance(node, FileSender) and node.one_way:
            continue  # it needs no peer, so it is still sending
        if node.context.memory.used:
            gc.collect()
        left = node.flow_count, node.context.memory.used, node.next_deadline()
        assert left == (0, 0, math.inf), f"{type(node).__name__} has flows, memory or a timer left: {left}"
