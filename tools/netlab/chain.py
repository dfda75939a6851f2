"""relayd on a line of hosts: keyed relays in the middle, and a file from end to end."""

import filecmp
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relayd.daemon import keyfile
from relayd.lab.processes import Process

from .hosts import LabError, Link

PORT = 7000
_START_TIME = 300.0  # enough for an emulated CPU


@dataclass(frozen=True)
class Transfer:
    seconds: float  # with the sender's start-up
    summary: str  # in the sender's words


class Chain:
    def __init__(self, links: Sequence[Link], folder: Path, flags: Sequence[object] = ()) -> None:
        """Start the relays. `flags` go to every node, and `folder` takes the key and received files."""
        keyfile.create(str(folder / "link.key"))
        self._links, self._output = links, folder / "received"
        self._flags = "--key-file", folder / "link.key", *flags
        self._addresses = [f"{link.far.v4}:{PORT}" for link in links]
        self.nodes: list[Process] = []  # at the far end of each link
        for onward in self._addresses[1:]:
            self._serve("relay", "--next", onward)

    def transfer(self, file: Path, timeout: float) -> Transfer:
        """Send a file, and compare the copy with it."""
        self._serve("receive", "--output", self._output)
        self._ready()
        started = time.monotonic()
        flags = "--next", self._addresses[0], "--timeout", "60s", *self._flags
        sender = self._links[0].near.host.relayd("send", file, *flags)
        try:
            code = sender.popen.wait(timeout)
        except subprocess.TimeoutExpired:
            raise LabError(f"the file did not arrive within {timeout:g} s\n{sender.stderr}") from None
        seconds = time.monotonic() - started
        if code:
            raise LabError(f"relayd send exited {code}:\n{sender.stderr}")
        if not filecmp.cmp(file, self._output / file.name, shallow=False):
            raise LabError("the file that arrived differs from the one sent")
        return Transfer(seconds, sender.stdout.strip().replace(str(file), file.name))

    def statuses(self) -> list[dict[str, Any]]:
        return [link.far.host.status(node) for link, node in zip(self._links, self.nodes, strict=True)]

    def _serve(self, role: str, *flags: object) -> None:
        hop = len(self.nodes)
        self.nodes.append(self._links[hop].far.host.serve(role, self._addresses[hop], *flags, *self._flags))

    def _ready(self) -> None:
        for node in self.nodes:
            node.wait_for(" listening on ", _START_TIME)
