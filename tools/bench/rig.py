"""Processes on loopback, peers among them, and the CPU and memory that the kernel says they use."""

import functools
import os
import re
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relayd.daemon import keyfile
from relayd.lab import children
from relayd.lab.processes import ProcessError, Processes

BUFFER_BYTES = 4 << 20  # every contender asks for the socket buffers that relayd does
_START_TIME = 30.0


class Rig(Processes):
    def __init__(self) -> None:
        super().__init__()
        self._folder = tempfile.TemporaryDirectory(prefix="relayd-bench-")
        self.folder = Path(self._folder.name)
        self._peers: list[subprocess.Popen[bytes]] = []
        self._sockets: list[socket.socket] = []

    def __exit__(self, *_: object) -> None:
        for peer in self._peers:
            children.stop(peer, signal.SIGKILL)
        super().__exit__()
        for sock in self._sockets:
            sock.close()
        self._folder.cleanup()

    @functools.cached_property
    def key_file(self) -> str:
        keyfile.create(path := str(self.folder / "key"))
        return path

    def keep(self, sock: socket.socket) -> socket.socket:
        """Close it at the end."""
        self._sockets.append(sock)
        return sock

    def bound(self, kind: int = socket.SOCK_DGRAM) -> socket.socket:
        """A socket on a free port of loopback."""
        sock = self.keep(socket.socket(type=kind))
        if kind == socket.SOCK_DGRAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
        sock.bind(("127.0.0.1", 0))
        return sock

    def peer(self, listen: str, *command: object) -> int:
        """Start another program, wait until it has bound `listen`, and return its process id."""
        log = self.folder / f"peer-{len(self._peers)}.log"
        with log.open("wb") as output:
            peer = children.start(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        self._peers.append(peer)
        give_up = time.monotonic() + _START_TIME
        while not _is_bound(port_of(listen)):
            if peer.poll() is not None or time.monotonic() > give_up:
                raise ProcessError(f"{command[0]} did not listen:\n{log.read_text(errors='replace')}")
            time.sleep(0.005)
        return peer.pid

    def forwarder(self, listen: str, target: str) -> int:
        return self.peer(listen, Path(_built().name, "forward"), port_of(listen), port_of(target))

    def socat(self, listen: str, target: str) -> int:
        source = f"UDP4-LISTEN:{port_of(listen)},bind=127.0.0.1,rcvbuf={BUFFER_BYTES}"
        return self.peer(listen, "socat", "-u", source, f"UDP4:{target},sndbuf={BUFFER_BYTES}")


@functools.cache
def _built() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory(prefix="relayd-bench-")
    source = Path(__file__).with_name("forward.c")
    subprocess.run(["cc", "-O2", "-pthread", source, "-o", f"{folder.name}/forward"], check=True)
    return folder


def port_of(address: str) -> int:
    return int(address.rpartition(":")[2])


def address_of(sock: socket.socket) -> str:
    return "{}:{}".format(*sock.getsockname())


def _is_bound(port: int) -> bool:
    tables = (Path("/proc/net", name) for name in ("udp", "udp6", "tcp", "tcp6"))
    lines = (line for table in tables if table.exists() for line in table.read_text().splitlines())
    return any(line.split()[1].endswith(f":{port:04X}") for line in lines)


def cpu_seconds(*pids: int) -> float:
    """User plus system time of all their threads, from the clocks that clock_getcpuclockid(3) names."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def peak_mib(pid: int) -> float:
    """The most memory that has been resident, or 0 once the process has ended."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def stat_fields(pid: int) -> list[bytes]:
    """Those of proc_pid_stat(5) that follow the name: the state, the parent, and so on."""
    with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
        return file.read(1024).rpartition(b")")[2].split()


def with_children(pid: int) -> list[int]:
    family = [pid]
    for other in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError, IndexError):  # it has just ended
            if int(stat_fields(other)[1]) == pid:
                family.append(other)
    return family


@contextmanager
def attached(command: str, pids: list[int]) -> Iterator[None]:
    """Run a profiler on each process for the length of the block. An empty command does nothing."""
    profilers = [subprocess.Popen(shlex.split(command.replace("{pid}", str(pid)))) for pid in pids if command]
    try:
        if profilers:
            time.sleep(0.7)  # none of them says when it has attached
        yield
    finally:
        for profiler in profilers:
            profiler.send_signal(signal.SIGINT)
            profiler.wait()
