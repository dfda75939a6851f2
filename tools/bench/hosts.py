"""What hosts do to nodes: changes of route and interface, pauses, damage, and a flood of new clients."""

import random
import select
import signal
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from relayd.daemon import keyfile
from relayd.lab.channel import Impairment
from relayd.lab.processes import Process, ProcessError
from tools.bench import transfer
from tools.bench.report import Figures, Section, figure, ratio
from tools.netlab.hosts import Host, Link, Network
from tools.netlab.wire import FAR, Wire
from tools.scoreboard.real.file import random_file

GAP, LOST, ANSWERED, GOODPUT = "longest gap s", "lost", "answered %", "Mbit/s"
RATE = 50  # round trips a second
_EXIT, _ENTRY, _SERVER = "10.77.200.1", ("127.0.0.1", 7001), ("127.0.0.1", 7002)


class Tunnel(NamedTuple):
    near: Host
    uplinks: tuple[Link, Link]  # the default route is by the first
    entry: Process
    exit: Process
    server: socket.socket


@contextmanager
def _keyed() -> Iterator[tuple[Network, Path, tuple[object, ...]]]:
    with tempfile.TemporaryDirectory(prefix="relayd-bench-") as folder, Network() as network:
        keyfile.create(f"{folder}/key")
        yield network, Path(folder), ("--key-file", f"{folder}/key")


@contextmanager
def _tunnel(exit_prefix: tuple[str, ...] = ()) -> Iterator[Tunnel]:
    with _keyed() as (network, _, key):
        near, far = network.host(), network.host()
        uplinks = network.link(near, far), network.link(near, far)
        far.ip(f"address add {_EXIT} dev lo")
        near.ip(f"route add default via {uplinks[0].far.v4}")
        exit_ = far.relayd(
            "exit", "--listen", f"{_EXIT}:7000", "--target", _SERVER[1], *key, prefix=exit_prefix
        )
        entry = near.relayd("entry", "--listen", _ENTRY[1], "--next", f"{_EXIT}:7000", *key)
        for node in (entry, exit_):
            node.wait_for(" listening on ")
        yield Tunnel(near, uplinks, entry, exit_, far.udp(*_SERVER))


def _talk(tunnel: Tunnel, seconds: float, events: list[tuple[float, Callable[[], object]]]) -> Figures:
    """Make round trips, and run each event at its time."""
    client, start = tunnel.near.udp("127.0.0.1"), time.monotonic()
    total, sent, answers = round(seconds * RATE), 0, [start]
    while (now := time.monotonic() - start) < seconds + 1:
        if events and now >= events[0][0]:
            events.pop(0)[1]()
        if sent < min(now * RATE, total):
            sent += bool(client.sendto(bytes(200), _ENTRY))
        for sock in select.select([client, tunnel.server], [], [], 0.002)[0]:
            datagram, source = sock.recvfrom(999)
            if sock is client:
                answers.append(time.monotonic())
            else:
                sock.sendto(datagram, source)
    gaps = [later - earlier for earlier, later in zip(answers, [*answers[1:], start + seconds], strict=True)]
    return {GAP: max(gaps), LOST: total - len(answers) + 1}


def _fail_over(tunnel: Tunnel) -> None:
    first, second = tunnel.uplinks
    for end in (first.near, first.far):
        rule = f"type filter hook input priority 0; iifname {end.device} drop;"
        end.host.nft(f"table ip dark {{ chain input {{ {rule} }}; }}")
    tunnel.near.ip(f"route replace default via {second.far.v4}")


def _renumber(tunnel: Tunnel) -> None:
    end, gateway = tunnel.uplinks[0].near, tunnel.uplinks[0].far.v4
    device = f"/24 dev {end.device}"
    end.host.ip(
        f"address delete {end.v4}{device}",
        f"address add {end.v4}0{device}",
        f"route add default via {gateway}",
    )


def _unplug(tunnel: Tunnel) -> None:
    first, second = tunnel.uplinks
    tunnel.near.ip(f"link delete {first.near.device}", f"route add default via {second.far.v4}")


def change(make: Callable[[Tunnel], None]) -> Figures:
    with _tunnel() as tunnel:
        return _talk(tunnel, 5, [(1 + random.random(), partial(make, tunnel))])


def pauses(role: str, count: int) -> Figures:
    with _tunnel() as tunnel:
        node, rng, events, at = getattr(tunnel, role).popen, random.Random(0), [], 0.5
        for _ in range(count):
            length = rng.uniform(0.1, 0.6)
            events.append((at, partial(node.send_signal, signal.SIGSTOP)))
            events.append((at + length, partial(node.send_signal, signal.SIGCONT)))
            at += length + rng.uniform(0.2, 0.5)
        return _talk(tunnel, at, events)


def new_clients(seconds: float, *exit_prefix: str) -> Figures:
    """Each of 1000 queries a second comes from a socket of its own."""
    with _tunnel(exit_prefix) as tunnel, select.epoll() as poller, tunnel.near.entered():
        server, waiting, start = tunnel.server, dict[int, socket.socket](), time.monotonic()
        poller.register(server, select.EPOLLIN)
        total, sent, answered = round(1000 * seconds), 0, 0
        while (now := time.monotonic() - start) < seconds + 1:
            while sent < min(1000 * now, total):
                client = socket.socket(type=socket.SOCK_DGRAM)
                client.bind((f"127.1.{sent // 200}.{sent % 200 + 1}", 0))
                sent += bool(client.sendto(bytes(40), _ENTRY))
                waiting[client.fileno()] = client
                poller.register(client, select.EPOLLIN)
            for descriptor, _ in poller.poll(0.001):
                if descriptor == server.fileno():
                    server.sendto(*server.recvfrom(99))
                else:
                    waiting.pop(descriptor).close()
                    answered += 1
        for client in waiting.values():
            client.close()
        return {ANSWERED: 100 * answered / total}


def bad_wire(size: int, damage: bool) -> Figures:
    rng = random.Random(0)

    def spoil(packet: bytes) -> bytes | None:
        if rng.random() > 0.01:
            return packet
        at = rng.randrange(28, len(packet))
        return packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :] if damage else None

    with _keyed() as (network, folder, key):
        near, far, sink = network.host(), network.host(), f"{FAR['v4']}:7000"
        with Wire(near, far, spoil, Impairment(rate=20e6 / 8)):
            far.relayd("receive", "--listen", sink, "--output", folder / "out", *key).wait_for(
                " listening on "
            )
            file, started = random_file(folder, size), time.monotonic()
            sender = near.relayd("send", file, "--next", sink, *key)
            if sender.popen.wait():
                raise ProcessError(sender.stderr)
            seconds = time.monotonic() - started
        transfer.verify_and_remove(file, folder / "out" / file.name)
        return {GOODPUT: size * 8e-6 / seconds}


def run(section: Section) -> None:
    if not (section.has_namespaces() and section.has("nft", "nftables")):
        return
    size = section.options.size
    changes = {
        "the default route moves off a dark uplink": partial(change, _fail_over),
        "the entry's address is replaced": partial(change, _renumber),
        "the entry's interface is removed": partial(change, _unplug),
    }
    stops = {f"the {role} is stopped": partial(pauses, role, size(24, 2)) for role in ("entry", "exit")}
    rows = section.medians(changes) | section.medians(stops, 1)
    method = (
        f"A keyed tunnel carries {RATE} round trips a second. A stopped node gets SIGSTOP for up to 0.6 s."
    )
    section.table("A host changes under a tunnel", method, rows)
    for name in changes:
        section.at_most(f"{name}: {GAP}", figure(rows, name, GAP), 2)
    for name in stops:
        section.at_most(f"{name}: {LOST}", figure(rows, name, LOST), 0)

    floods = {
        "no limit": partial(new_clients, size(15, 1)),
        "256 descriptors": partial(new_clients, size(15, 1), "prlimit", "--nofile=256:256"),
    }
    rows = section.medians(floods, 1)
    section.table("1000 new clients a second", "Each makes one round trip. The limit is the exit's.", rows)
    for name in floods:
        section.at_least(f"new clients, {name}: {ANSWERED}", figure(rows, name, ANSWERED), 99.9)

    wires = {"1% lost": False, "1% damaged": True}
    rows = section.medians(
        {name: partial(bad_wire, size(20, 1) * 10**6, damage) for name, damage in wires.items()}, 1
    )
    section.table("Damage below UDP", "A file over a 20 Mbit/s link, with the sender's start-up.", rows)
    section.at_least("goodput with damage against loss", ratio(rows, "1% damaged", "1% lost", GOODPUT), 0.95)
