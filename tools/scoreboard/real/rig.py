"""A run's hosts: network namespaces, joined by TUN devices whose packets go through the run's links."""

import itertools
import os
import socket
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from relayd.daemon import keyfile
from relayd.lab.processes import Process
from tools.netlab.hosts import End, Host, LabError, Link, Network, route_along
from tools.netlab.wire import Direction, tun_device
from tools.scoreboard.links import Links
from tools.scoreboard.model import Run
from tools.scoreboard.real.wires import Wires

RELAYD_PORT = 7000
# A node is starved if it waits for a core this long on average, and for this long in all. Seconds.
_MOST_MEAN_WAIT, _HARMLESS_WAIT = 0.002, 0.5


@dataclass(frozen=True)
class Rig:
    """All paths share their two ends. The hosts between them are routers, and can also run relays."""

    run: Run
    paths: list[list[Link]]
    wires: Wires
    folder: Path
    _waits: dict[Process, tuple[float, int]] = field(default_factory=dict)  # as each node became ready

    @property
    def near(self) -> Host:
        return self.paths[0][0].near.host

    @property
    def far(self) -> Host:
        return self.paths[0][-1].far.host

    @property
    def far_address(self) -> str:
        """By the first path."""
        return self.paths[0][-1].far.v4

    @property
    def _common_flags(self) -> tuple[object, ...]:
        return "--key-file", self.folder / "key", *(("--policy", self.run.policy) if self.run.policy else ())

    @property
    def nodes(self) -> list[Process]:
        """Those that are ready, the far host's first."""
        return list(self._waits)

    def chain(self, role: str, *flags: object, relay_flags: Sequence[object] = ()) -> list[object]:
        """Start relayd on the far host, and a relay on each between. Returns the near host's flags."""
        nodes = [self.far.serve(role, f"0.0.0.0:{RELAYD_PORT}", *self._common_flags, *flags)]
        for link in (link for path in self.paths for link in path[1:]):
            onward = "--next", f"{link.far.v4}:{RELAYD_PORT}", *relay_flags
            nodes.append(
                link.near.host.serve("relay", f"0.0.0.0:{RELAYD_PORT}", *self._common_flags, *onward)
            )
        self.ready(*nodes)
        return [*self._common_flags, *(f"--next={path[0].far.v4}:{RELAYD_PORT}" for path in self.paths)]

    def ready(self, *nodes: Process) -> None:
        for node in nodes:
            node.wait_for(" listening on ")
            self._waits[node] = _waits_for_a_core(node)

    def check_not_starved(self) -> float:
        """Raises LabError if the figures would describe a busy machine, and not the links.

        Otherwise returns the most seconds by which the wires delivered a packet late.
        """
        late = self.wires.check_on_time()
        for node, (seconds_before, turns_before) in self._waits.items():
            if self.run.busy or node.popen.poll() is not None:
                continue
            seconds, turns = _waits_for_a_core(node)
            waited, turns = seconds - seconds_before, turns - turns_before
            if waited > max(_MOST_MEAN_WAIT * turns, _HARMLESS_WAIT):
                raise LabError(
                    f"starved: relayd {node.arguments[0]} waited {waited:.1f} s for a core, in {turns} turns"
                )
        return late

    def keep_cores_busy(self) -> None:
        for _ in os.sched_getaffinity(0):
            self.near.start("sh", "-c", "while :; do :; done")


def _waits_for_a_core(node: Process) -> tuple[float, int]:
    """Seconds on a run queue, and the number of turns on a core, from the kernel's scheduler statistics."""
    _, nanoseconds, turns = map(int, Path(f"/proc/{node.popen.pid}/schedstat").read_text().split())
    return nanoseconds / 1e9, turns


def new_socket(host: Host, kind: socket.SocketKind) -> socket.socket:
    """It does not block, and is closed with the rig."""
    with host.entered():
        sock = socket.socket(type=kind | socket.SOCK_NONBLOCK)
    host.at_close(sock.close)
    return sock


@contextmanager
def rig_for(run: Run) -> Iterator[Rig]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="relayd-scoreboard-")))
        keyfile.create(str(folder / "key"))
        network = stack.enter_context(Network())
        links, numbers = Links(run, carries_ip=True), itertools.count(1)
        near, far = _host(network), _host(network)
        paths, directions, first_hops = [], [], []
        for hops in links.channels:
            hosts, path = [near, *(_host(network) for _ in hops[1:]), far], []
            for (left, right), (forward, back) in zip(itertools.pairwise(hosts), hops, strict=True):
                number = next(numbers)
                path.append(link := Link(End(left, number, 1), End(right, number, 2)))
                ends = [tun_device(end.host, end.device, f"{end.v4}/24") for end in (link.near, link.far)]
                directions += Direction(ends[0], forward, ends[1]), Direction(ends[1], back, ends[0])
                first_hops += ends[:1] * (left is near)
            route_along(path)
            paths.append(path)
        yield Rig(run, paths, stack.enter_context(Wires(links, directions, first_hops)), folder)


def _host(network: Network) -> Host:
    host = network.host()
    host.disable_ipv6()
    return host
