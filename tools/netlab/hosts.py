"""Hosts made of network namespaces, and the links between them.

A namespace here has no name. Only a descriptor and the processes inside hold it, and those die with their
owner, so the kernel removes it however the owner ends. No link leads out to the real host.
"""

import ctypes
import itertools
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from relayd.daemon.signals import keep_exits
from relayd.lab import children
from relayd.lab.processes import Process, Processes

_CLONE_NEWNET = 0x40000000
_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_PATIENCE = 300.0  # enough for an emulated CPU
_libc = ctypes.CDLL(None, use_errno=True)


class LabError(Exception):
    """The network cannot be built as asked, or did not behave as asked."""


def wait_until(condition: Callable[[], object], what: str, timeout: float = 30.0) -> None:
    give_up = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > give_up:
            raise LabError(f"waited {timeout:g} s for {what}")
        time.sleep(0.01)


def exit_on_signals() -> None:
    """Leave through every `with` block on the first signal, and let no second one cut that short."""
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP

    def leave(number: int, _: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(128 + number)

    keep_exits()
    for number in numbers:
        signal.signal(number, leave)


def _check(result: int) -> None:
    if result:
        raise LabError(
            f"cannot use network namespaces: {os.strerror(ctypes.get_errno())}; "
            "run as root, or under `unshare -Urn`"
        )


@contextmanager
def _switched(switch: Callable[[], int]) -> Iterator[None]:
    with open(_OWN_NAMESPACE, "rb") as home:
        _check(switch())
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), _CLONE_NEWNET))


def _stop(program: subprocess.Popen[str]) -> None:
    children.stop(program)
    for pipe in filter(None, (program.stdin, program.stdout, program.stderr)):
        with suppress(BrokenPipeError):
            pipe.close()


class Host:
    def __init__(self, processes: Processes, cleanup: ExitStack) -> None:
        self._processes, self._cleanup = processes, cleanup
        with _switched(lambda: _libc.unshare(_CLONE_NEWNET)):
            self._descriptor = os.open(_OWN_NAMESPACE, os.O_RDONLY)
        cleanup.callback(os.close, self._descriptor)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        self.has_ipv6 = Path("/proc/sys/net/ipv6").exists()
        self.ip("link set lo up")

    @contextmanager
    def entered(self) -> Iterator[None]:
        """The sockets and processes that this thread makes meanwhile belong to this host."""
        with _switched(lambda: _libc.setns(self._descriptor, _CLONE_NEWNET)):
            yield

    def at_close(self, function: Callable[..., object], *arguments: object) -> None:
        self._cleanup.callback(function, *arguments)

    def disable_ipv6(self) -> None:
        """Then the host's devices send no packets of their own, such as router solicitations."""
        if self.has_ipv6:
            self.sysctl("ipv6.conf.default.disable_ipv6", 1)
            self.has_ipv6 = False

    def run(self, *command: object, feed: str = "", timeout: float = _PATIENCE) -> str:
        """Run a program to its end, and return its output."""
        program = self.start(*command, stdin=subprocess.PIPE)
        try:
            output, errors = program.communicate(feed, timeout)
        except subprocess.TimeoutExpired:
            raise LabError(f"{command[0]} did not end within {timeout:g} s") from None
        if program.returncode:
            given = " ".join([*map(str, command), feed]).strip()
            raise LabError(f"`{given}` failed: {(errors or output).strip()}")
        return output

    def start(
        self, *command: object, stdin: int = subprocess.DEVNULL, output: int = subprocess.PIPE
    ) -> subprocess.Popen[str]:
        """Start a program, which is stopped when the network closes."""
        try:
            with self.entered():
                program = children.start(command, stdin=stdin, stdout=output, stderr=output, text=True)
        except FileNotFoundError:
            raise LabError(f"{command[0]} is not installed, or not on PATH") from None
        self._cleanup.callback(_stop, program)
        return program

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", feed="\n".join(commands))

    def add_address(self, address: str, device: str = "lo") -> None:
        """It can be bound at once. Without `nodad`, an IPv6 one cannot until the kernel gets round to it."""
        self.ip(f"address add {address} dev {device}" + " nodad" * (":" in address))

    def nft(self, rules: str) -> None:
        self.run("nft", "-f", "/dev/stdin", feed=rules + "\n")

    def sysctl(self, name: str, value: object) -> None:
        """Set one of this host's own `net` settings."""
        with self.entered():
            Path("/proc/sys/net", *name.split(".")).write_text(str(value))

    def udp(self, address: str, port: int = 0) -> socket.socket:
        """A bound socket, which is closed with the network."""
        with self.entered():
            sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
        self._cleanup.enter_context(sock).bind((address, port))
        return sock

    def relayd(self, *arguments: object, **options: Any) -> Process:
        with self.entered():
            return self._processes.start(*arguments, **options)

    def serve(self, role: str, listen: str, *arguments: object, **options: Any) -> Process:
        with self.entered():
            return self._processes.serve(role, listen, *arguments, **options)

    def status(self, node: Process) -> dict[str, Any]:
        with self.entered():
            return node.status()


@dataclass(frozen=True)
class End:
    """One end of link number `link`. Its `side` is 1 or 2."""

    host: Host
    link: int
    side: int

    @property
    def device(self) -> str:
        return f"link{self.link}"

    @property
    def mac(self) -> str:
        return f"02:00:00:00:{self.link:02x}:{self.side:02x}"

    @property
    def v4(self) -> str:
        return f"10.77.{self.link}.{self.side}"

    @property
    def v6(self) -> str:
        return f"fd77:{self.link}::{self.side}"

    def bring_up(self, peer: "End") -> None:
        """Neighbours are fixed, since a lost ARP request would stall the link for a second."""
        commands = [f"link set {self.device} up", f"address add {self.v4}/24 dev {self.device}"]
        neighbours = [peer.v4]
        if self.host.has_ipv6:
            commands.append(f"address add {self.v6}/64 dev {self.device} nodad")
            neighbours.append(peer.v6)
        commands += [f"neighbour replace {each} lladdr {peer.mac} dev {self.device}" for each in neighbours]
        self.host.ip(*commands)


@dataclass(frozen=True)
class Link:
    near: End
    far: End

    @property
    def directions(self) -> tuple[tuple[End, End], tuple[End, End]]:
        """The sending and the receiving end, forward and then back."""
        return (self.near, self.far), (self.far, self.near)

    def bring_up(self) -> None:
        for end, peer in self.directions:
            end.bring_up(peer)


class Network:
    """Makes hosts and links, and ends them and all that runs on them on leaving a `with` block."""

    def __init__(self) -> None:
        self._processes, self._cleanup = Processes(), ExitStack()
        self._numbers = itertools.count(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            self._processes.__exit__()

    def host(self) -> Host:
        return Host(self._processes, self._cleanup)

    def link(self, near: Host, far: Host, mtu: int = 1500, up: bool = True) -> Link:
        number = next(self._numbers)
        link = Link(End(near, number, 1), End(far, number, 2))
        first, second = (f"name {end.device} address {end.mac} mtu {mtu}" for end in (link.near, link.far))
        near.ip(f"link add {first} type veth peer {second} netns {far.path}")
        if up:
            link.bring_up()
        return link

    def line(self, hops: int) -> list[Link]:
        hosts = [self.host() for _ in range(hops + 1)]
        links = [self.link(near, far) for near, far in itertools.pairwise(hosts)]
        route_along(links)
        return links


def route_along(links: list[Link]) -> None:
    """Make routers of the hosts in a row, so that any of them can reach any other without a relay."""
    for host in (link.near.host for link in links[1:]):
        host.sysctl("ipv4.ip_forward", 1)
        if host.has_ipv6:
            host.sysctl("ipv6.conf.all.forwarding", 1)
    for hop, link in enumerate(links):
        _route(link.near, link.far, links[hop + 1 :])
        _route(link.far, link.near, links[:hop])


def _route(end: End, gateway: End, beyond: list[Link]) -> None:
    routes = [f"10.77.{link.near.link}.0/24 via {gateway.v4}" for link in beyond]
    if end.host.has_ipv6:
        routes += [f"fd77:{link.near.link}::/64 via {gateway.v6}" for link in beyond]
    if routes:
        end.host.ip(*[f"route add {route}" for route in routes])
