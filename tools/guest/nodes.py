"""What an operator can do and see in the guest: the install page's commands, systemctl and /status."""

import json
import os
import re
import subprocess
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .page import blocks

PATIENCE = 240.0  # for anything that takes a moment on a real CPU


def shell(commands: str, check: bool = True, **variables: object) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(["sh", "-ec", commands], env=environment, capture_output=True, text=True)
    assert not (check and done.returncode), f"{commands}\nexited {done.returncode}:\n{done.stderr}"
    return done


def follow(block: str, check: bool = True, **variables: object) -> subprocess.CompletedProcess[str]:
    """Run a block of the install page."""
    return shell(blocks()[block], check, **variables)


def wait_until(condition: Callable[[], object], what: str) -> None:
    give_up = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < give_up, f"timed out waiting for {what}"
        time.sleep(1)  # a look costs an emulated CPU a good part of that


def copies_in_run(key_file: Path) -> list[str]:
    """The files under /run that hold any of its keys."""
    found = shell(f"grep -rlF -f {key_file} /run", check=False)
    assert found.returncode < 2, found.stderr
    return found.stdout.split()


def unit_property(unit: str, name: str) -> str:
    return shell(f"systemctl show --value -p {name} {unit}").stdout.strip()


@dataclass(frozen=True)
class Node:
    name: str
    port: int  # as in its example; its metrics are 5000 higher

    @property
    def folder(self) -> Path:
        return Path("/etc/relayd", self.name)

    def follow(self, block: str, check: bool = True, **variables: object) -> subprocess.CompletedProcess[str]:
        return follow(block, check, NAME=self.name, **variables)

    def set(self, key: str, value: object) -> None:
        config = self.folder / "relayd.toml"
        rest = re.sub(rf"(?m)^{key} = .*\n", "", config.read_text())
        config.write_text(rest if value is None else f"{rest}{key} = {json.dumps(value)}\n")

    def __getitem__(self, name: str) -> str:
        return unit_property(f"relayd@{self.name}.service", name)

    def program(self) -> str:
        """The Python that the running node was started with."""
        return Path("/proc", self["MainPID"], "cmdline").read_text().split("\0")[0]

    def journal(self, priority: str = "debug") -> str:
        """The node's own lines."""
        return shell(f"journalctl -o cat -p {priority} -t relayd@{self.name}").stdout

    def get(self, path: str) -> str:
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port + 5000}{path}", timeout=PATIENCE) as answer:
            return str(answer.read().decode())

    def status(self) -> dict[str, Any]:
        return dict(json.loads(self.get("/status")))


RELAY, RECEIVE = Node("relay", 4750), Node("receive", 4751)
ENTRY, EXIT = Node("entry", 4752), Node("exit", 4753)
NODES = RELAY, RECEIVE, ENTRY, EXIT
INBOX = Path("/var/lib/relayd/receive")
