"""Ways for a client on the near host to reach a server on the far one."""

from collections.abc import Callable
from typing import NamedTuple

from tools.scoreboard.real.rig import Rig

SERVER_PORT, ENTRY_PORT = 5000, 5001
_TUN_NEAR, _TUN_FAR = "10.80.0.2", "10.80.0.1"


class Entrance(NamedTuple):
    """Where the client sends. The server has SERVER_PORT on all of the far host's addresses."""

    host: str
    port: int
    tcp_only: bool = False  # datagrams must go as records on a connection


Tunnel = Callable[[Rig], Entrance]  # starts whatever it needs


def bare(rig: Rig) -> Entrance:
    return Entrance(rig.far_address, SERVER_PORT)


def udp(rig: Rig, *entry_flags: object) -> Entrance:
    return udp_entry(rig, *rig.chain("exit", "--target", SERVER_PORT), *entry_flags)


def udp_entry(rig: Rig, *flags: object) -> Entrance:
    rig.ready(rig.near.relayd("entry", "--listen", ENTRY_PORT, *flags, *_settings(rig)))
    return Entrance("127.0.0.1", ENTRY_PORT)


def tun(rig: Rig) -> Entrance:
    device = "--tun", "relayd0", "--tun-address"
    onward = rig.chain("exit", *device, f"{_TUN_FAR}/24")
    rig.ready(rig.near.relayd("entry", *device, f"{_TUN_NEAR}/24", *onward, *_settings(rig)))
    return Entrance(_TUN_FAR, SERVER_PORT)


def _settings(rig: Rig) -> list[str]:
    latency, delivery, flags = rig.run.latency, rig.run.delivery, []
    if latency is not None:
        flags += "--latency", f"{latency:f}s"
    if delivery is not None:
        flags += "--delivery", f"{100 * delivery:g}%"
    return flags
