"""Skips a test, by name, where it cannot make the network that it needs."""

from pathlib import Path

from tests.tools_needed import require, unavailable
from tools.netlab.hosts import LabError, Network


def require_namespaces(*commands):
    require("ip", "tc", *commands, root=True)
    try:
        with Network() as network:
            network.host()
    except LabError:  # as for root in most containers
        unavailable("the right to make network namespaces")


def require_wires(*commands):
    """For hosts that are joined by TUN devices."""
    require_namespaces(*commands)
    if not Path("/dev/net/tun").exists():
        unavailable("/dev/net/tun")
