"""A fault in relayd's own code is logged with its traceback, and ends the node for systemd to restart."""

import os

import pytest

from tests.daemon.rig import PATIENCE, name_of

FAULTS = {
    "a background task": "remote.Remote._check = broken",
    "a resolver's thread": "socket.getaddrinfo = lambda host, *a, real=socket.getaddrinfo, **k: "
    "(broken if host == 'peer.invalid' else real)(host, *a, **k)",
    "a worker's start": "runner._Process.follow = broken",
    "a worker's task": "workers.obey = broken_later",
}
PLANTED = """
import socket
from relayd.daemon import remote, runner, workers

def broken(*_, **__):
    raise RuntimeError("a planted fault")

async def broken_later(*_):
    broken()
"""


@pytest.mark.parametrize("place", FAULTS)
def test_a_fault_is_logged_and_fatal(running, udp, tmp_path, place):
    (tmp_path / "sitecustomize.py").write_text(PLANTED + FAULTS[place])
    onward = "peer.invalid:7000" if "resolver" in place else name_of(udp())
    flags = "--next", onward, "--insecure", "--workers", 2 if "worker" in place else 1
    node = running.serve("relay", running.address(), *flags, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert node.popen.wait(PATIENCE) == 1
    assert "Traceback" in node.stderr
    assert "RuntimeError: a planted fault" in node.stderr
