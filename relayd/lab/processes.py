"""Real relayd processes on loopback, for the demo, the benchmarks and the tests."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import cache
from typing import Any, Self

from relayd.daemon.values import Address
from relayd.lab import children

_START_TIME, _ANSWER_TIME = 30.0, 5.0


class ProcessError(Exception):
    """A process did not do what was expected. The message has its log."""


def fetch(address: Address, path: str, timeout: float = 5.0) -> bytes:
    """GET from a node's metrics address. Raises OSError."""
    connection = http.client.HTTPConnection(address.host, address.port, timeout=timeout)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        if response.status != http.client.OK:
            raise OSError(f"it answered {response.status} {response.reason}")
        return response.read(8 << 20)
    except http.client.HTTPException:
        raise OSError("it does not speak HTTP") from None
    finally:
        connection.close()


@cache
def state_folder() -> "tempfile.TemporaryDirectory[str]":
    """Where the nodes that this process starts keep the user's key, so that none writes in the real home."""
    return tempfile.TemporaryDirectory(prefix="relayd-state-")


class Process:
    def __init__(self, arguments: Sequence[str], prefix: Sequence[str] = (), **options: Any) -> None:
        """Start `relayd ARGUMENTS`, under a command such as `ip netns exec` if there is a prefix."""
        self.arguments = list(arguments)
        self._output = [tempfile.TemporaryFile("a+b") for _ in range(2)]  # noqa: SIM115
        self.popen = children.start(
            [*prefix, sys.executable, "-P", "-m", "relayd", *arguments],
            stdin=options.pop("stdin", subprocess.DEVNULL),
            env={**(options.pop("env", None) or os.environ), "XDG_STATE_HOME": state_folder().name},
            stdout=self._output[0],
            stderr=self._output[1],
            **options,
        )

    @property
    def stdout(self) -> str:
        return self._read(0)

    @property
    def stderr(self) -> str:
        return self._read(1)

    def wait_for(self, text: str, timeout: float = _START_TIME) -> None:
        """Wait until the process has logged this."""
        give_up = time.monotonic() + timeout
        while True:
            ended = self.popen.poll() is not None
            if text in self.stderr:
                return
            if ended or time.monotonic() > give_up:
                raise ProcessError(f"`relayd {self.arguments[0]}` did not log {text!r}:\n{self.stderr}")
            time.sleep(0.01)

    def status(self) -> dict[str, Any]:
        host, _, port = self.arguments[self.arguments.index("--metrics") + 1].rpartition(":")
        snapshot: dict[str, Any] = json.loads(fetch(Address(host, int(port)), "/status"))
        return snapshot

    def counts(self) -> dict[str, dict[str, int]]:
        """Of a link."""
        lines, give_up = self.stdout.count("\n"), time.monotonic() + _ANSWER_TIME
        self.popen.send_signal(signal.SIGUSR1)
        while self.stdout.count("\n") == lines:
            if time.monotonic() > give_up:
                raise ProcessError(f"a link did not report its counts:\n{self.stderr}")
            time.sleep(0.002)
        counts: dict[str, dict[str, int]] = json.loads(self.stdout.splitlines()[-1])
        return counts

    def stop(self) -> int:
        return children.stop(self.popen)

    def close(self) -> None:
        self.stop()
        for file in self._output:
            file.close()

    def _read(self, stream: int) -> str:
        descriptor = self._output[stream].fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")


class Processes:
    """Starts processes, and stops them all on leaving a `with` block."""

    def __init__(self) -> None:
        self._started: list[Process] = []
        # Ports come from below the ephemeral range, so no socket takes one before its owner binds it.
        self._port = int.from_bytes(os.urandom(2))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            process.popen.terminate()
        for process in self._started:
            process.close()

    def address(self) -> str:
        """A loopback address that is free for both UDP and TCP."""
        for _ in range(1000):
            self._port += 1
            target = "127.0.0.1", 12000 + self._port % 20000
            with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.socket() as tcp:
                try:
                    udp.bind(target)
                    tcp.bind(target)
                except OSError:
                    continue
            return str(Address(*target))
        raise ProcessError("no port on loopback is free")

    def start(self, *arguments: object, **options: Any) -> Process:
        self._started.append(Process([str(argument) for argument in arguments], **options))
        return self._started[-1]

    def serve(self, role: str, listen: str, *arguments: object, **options: Any) -> Process:
        """Start a role with its metrics on the TCP port of the same number. `ready` waits for it."""
        metrics = () if role == "link" else ("--metrics", f"127.0.0.1:{listen.rpartition(':')[2]}")
        return self.start(role, "--listen", listen, *metrics, *arguments, **options)

    def ready(self) -> None:
        for process in self._started:
            if "--listen" in process.arguments and process.popen.returncode is None:
                process.wait_for(" listening on ")


class Path:
    """Lossy links with relays between them, leading to `sink`. Send to `entrance`."""

    def __init__(
        self,
        processes: Processes,
        sink: str,
        links: Sequence[Sequence[object]],
        relay: Sequence[object] | None = (),
        seed: int = 0,
    ) -> None:
        """`links` has the flags of each link, and `relay` those of every relay. None is plain forwarding."""
        self.links: list[Process] = []
        self.relays: list[Process] = []
        self.entrance = sink
        for hop in reversed(range(len(links))):
            onward, self.entrance = self.entrance, processes.address()
            flags = "--next", onward, "--seed", 100 * seed + hop, *links[hop]
            self.links.insert(0, processes.serve("link", self.entrance, *flags))
            if hop and relay is not None:
                onward, self.entrance = self.entrance, processes.address()
                self.relays.insert(0, processes.serve("relay", self.entrance, "--next", onward, *relay))

    def busiest_bytes(self, direction: str = "forward") -> int:
        return max(link.counts()[direction]["bytes"] for link in self.links)


def mean_rank(snapshot: dict[str, Any]) -> float:
    """Of the forward batches that a node has counted."""
    ranks = snapshot["traffic"]["forward"]["ranks"]
    return float(sum(rank * count for rank, count in enumerate(ranks)) / (sum(ranks) or 1))
