"""Targets for what Python reads from a link: each decoder alone, and every role while traffic flows."""

import json
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import count
from random import Random
from typing import cast
from unittest.mock import patch

from relayd.daemon import snapshot
from relayd.lab.chains import Chain, FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.node import Node
from relayd.protocol.ports.handshake import (
    ANSWER,
    CALL,
    NO_KEY,
    ONE_WAY,
    Handshake,
    identity_of,
    signed,
)
from relayd.protocol.ports.port import Port
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire import messages
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.greetings import Announcement, Greeting, OneWayKey
from relayd.protocol.wire.hellos import Hello
from relayd.protocol.wire.jobs import Goodbye, Offer, Status
from relayd.protocol.wire.limits import FIELDS, MIN_MTU
from relayd.protocol.wire.records import read_block, read_start_of_block
from relayd.protocol.wire.replies import renamed, take_replies
from relayd.protocol.wire.traces import Trace, TraceReply
from tools.fuzz.forge import Forger
from tools.fuzz.mutate import blob, length, mutate, number
from tools.fuzz.tap import Sealed, Tap

_EVENTS, _STEPS = (10, 50, 200, 1500), 500  # the length of a case: with real peers, and then without
_SILENCES = (0, 0.01, 0.3, 1, 3, 20, *[200] * 4, *[100_000] * 6)
_IDLE_BYTES = 4000  # one link that has carried nothing
_SOURCE, _RELAY, _SINK = range(3)
_LOSSES = ("0%", "20%", "20%", "60%", "gemodel 6% 25%")


def fuzz_messages(rng: Random) -> None:
    """A decoder either refuses a message as malformed, or gives one that can be encoded again."""
    forger = Forger(rng)
    valid = rng.choice((forger.message(), forger.block(), *map(forger.content, messages.NoteKind)))
    for data in (valid, mutate(rng, valid), blob(rng, 600)):
        with suppress(MalformedError):
            if message := messages.decode(data):
                assert messages.decode(messages.encode(message, 0)) == message
        for kind in (Offer, Status, Hello, Goodbye, Trace, TraceReply):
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


def fuzz_handshakes(rng: Random) -> None:
    """Calls, announcements and answers from one who has the key, with any contents, in any order."""
    entry = Entry(Random(rng.random()), LinkSettings(), SourceSettings())
    exit_ = Exit(
        Random(rng.random()), LinkSettings(one_way=rng.random() < 0.8, has_chacha=rng.random() < 0.8)
    )
    past, now = [b"\x22"], 0.0

    def spoiled(datagram: bytes) -> bytes:
        past.append(datagram)
        changed = signed(mutate(rng, datagram[:-8]), NO_KEY)
        return rng.choice((datagram, datagram, datagram, changed, rng.choice(past)))

    for _ in range(1 + length(rng, 60)):
        now += rng.choice((0, 0.01, 0.3, 15))
        kind = rng.choice((CALL, ONE_WAY))
        call = Handshake(NO_KEY, kind, rng.randbytes(6), True).write(_introduction(rng, kind))
        exit_.handle_datagrams(exit_.listen, rng.choice((b"here", b"there")), [spoiled(call)], now)
        exit_.poll_transmit(now)
        entry.handle_client(b"client", [b"datagram"], now)
        for port, _, (datagram, *_) in entry.poll_transmit(now):
            if datagram[:1] == CALL:
                handshake = Handshake(NO_KEY, CALL, identity_of(datagram), False)
                handshake.read(datagram)
                entry.handle_datagrams(port, b"", [spoiled(handshake.write(_introduction(rng, ANSWER)))], now)
    _age(rng, [entry, exit_], now)


def _introduction(rng: Random, kind: bytes) -> bytes:
    """What a handshake carries. Its names are few, so that it meets those that came before."""
    link, wants_chacha = rng.choice((1, 2, number(rng, 64))), rng.random() < 0.5
    first, second, third, fourth = (number(rng, 64) for _ in range(4))
    if kind == ONE_WAY:
        keys = OneWayKey(third, NO_KEY), OneWayKey(fourth, NO_KEY)
        made = Announcement(rng.randrange(3), first, link, second, wants_chacha, *keys).encode()
    else:
        made = Greeting(link, number(rng, 32), rng.random() < 0.8, wants_chacha, first, second).encode()
    return mutate(rng, made) if rng.random() < 0.1 else made


def fuzz_datagrams(rng: Random) -> None:
    """Raw bytes and damaged copies, among good traffic, change nothing that is delivered."""
    chain = _chain(rng, rng.random() < 0.5, rng.choice(((), (b"a" * 32,), (b"a" * 32, b"b" * 32))))

    def noise(port: Port, address: bytes, datagram: bytes) -> list[bytes]:
        return [
            datagram,
            rng.choice((mutate(rng, datagram), datagram[:4] + blob(rng, 99), blob(rng, 2000))),
        ]

    _intercept(rng, chain, rng.randrange(3), noise)
    _age(rng, _nodes(chain), chain.network.now)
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
    """Packets are opened, changed or added to, and sealed again on their way in."""
    forger, chance = Forger(rng), rng.choice((0.02, 0.1, 0.5))
    with patch("relayd.protocol.context.Engine", Tap):
        chain = _chain(rng, live, ())
    tap = cast(Tap, _nodes(chain)[victim].engine)
    tap.on_message = forger.overhear
    latest: dict[Port, tuple[bytes, Sealed]] = {}  # the address and the packet

    def forged(sealed: Sealed) -> bytes:
        with suppress(ValueError):  # the link has ended
            return forger.frames(int(tap.link_counts(sealed.link)["sent_packets"]))
        return forger.frames(0)

    def tamper(port: Port, address: bytes, datagram: bytes) -> list[bytes]:
        if not (opened := tap.open(datagram)):
            return [datagram]
        sealed, frames = opened
        latest[port] = address, sealed
        if rng.random() > chance:
            return [datagram]
        other = forged(sealed)
        return [sealed.around(rng.choice((mutate(rng, frames, 64), other, frames + other, other + frames)))]

    node, now = _intercept(rng, chain, victim, tamper), chain.network.now
    # Then the real peers fall silent, and the forger takes their place.
    step = rng.choice((0.001, 0.02, 0.2))
    for _ in range(length(rng, _STEPS) + 20 if latest else 0):
        now += rng.choice((0, step, step, rng.expovariate(1 / step), step * length(rng, 100)))
        address, sealed = latest[port := rng.choice(list(latest))]
        sealed = sealed._replace(number=sealed.number + 1 + (rng.random() < 0.1) * length(rng, 10_000))
        latest[port] = address, sealed
        node.handle_datagrams(port, address, [sealed.around(forged(sealed))], now)
        _operate(rng, node, now)
        node.poll_transmit(now)
    _age(rng, _nodes(chain), now)


def _operate(rng: Random, node: Node, now: float) -> None:
    """What the daemon does besides: it reloads, and hands over the application's datagrams."""
    if rng.random() < 0.01:
        settings = replace(_link(rng), one_way=node.listen.settings.one_way)
        node.configure(settings, replace(settings, one_way=any(p.settings.one_way for p in node.paths)), now)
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
    loss, one_way = parse_loss(rng.choice(_LOSSES)), rng.random() < 0.1
    path = [Impairment(loss, rng.choice((0.0005, 0.01)), rng.choice((0, 0, 0.005)))] * 2
    link = replace(_link(rng), keys=keys)
    if one_way:
        link = replace(link, loss=loss, rate=link.rate or 1e6, one_way=True)
    size = rng.choice((None, None, 1 + length(rng, 40)))
    source = SourceSettings(size, rng.choice(FIELDS), MIN_MTU, MIN_MTU, hops=2)
    if live:
        tunnel = TunnelChain(path, link, source, rng.getrandbits(32))
        for backward in (False, True):
            rate = rng.choice((30, 300, 3000))
            tunnel.offer(rate, 4 + length(rng, 1500), 200 / rate, backward)
        return tunnel
    files = FileChain(path, link, source, rng.getrandbits(32), one_way)
    files.start(rng.randbytes(rng.choice((length(rng, 50_000), 200_000, 600_000))))
    return files


def _intercept(
    rng: Random, chain: Chain, victim: int, change: Callable[[Port, bytes, bytes], list[bytes]]
) -> Node:
    """Run the chain for a while, with `change` applied to all that reaches one node. Returns that node."""
    node = chain.hosts[victim].node
    assert node
    handle, events, most = node.handle_datagrams, count(), rng.choice(_EVENTS)

    def changed(port: Port, address: bytes, datagrams: list[bytes], now: float) -> None:
        datagrams = [each for datagram in datagrams for each in change(port, address, datagram)]
        handle(port, address if rng.random() < 0.99 else b"elsewhere", datagrams, now)

    with patch.object(node, "handle_datagrams", changed):
        chain.network.run(600, lambda: next(events) > most)
    return node


def _nodes(chain: Chain) -> list[Node]:
    return [host.node for host in chain.hosts if host.node]


def _age(rng: Random, nodes: list[Node], now: float) -> None:
    """Whatever a node was told, it can describe itself and stop, and in the end it lets go of everything."""
    for silence in _SILENCES:
        now += silence
        for node in nodes:
            if rng.random() < 0.02:
                node.flush(now)
            node.poll_transmit(now)
            if silence in (0, 20):
                json.dumps(snapshot.take("relay", node, now), allow_nan=False)
    for node in nodes:
        if isinstance(node, FileSender) and node.one_way:
            continue  # it needs no peer, so it is still sending
        routes = sum(len(each.segments) for each in node.neighbours())
        left = node.flow_count, routes, len(node.listen.sessions), node.next_deadline()
        assert left == (0, 0, 0, math.inf), f"{type(node).__name__} has flows, links or a timer left: {left}"
        for port in node.paths:  # a link keeps the room that it once needed for its packets in flight
            port.remove(port.neighbour, now)
        if isinstance(node, Entry):  # its queue drops what is stale only when it has a path again
            node.end.remove()
        assert node.engine.memory() < _IDLE_BYTES, f"{type(node).__name__} holds {node.engine.memory()} bytes"
