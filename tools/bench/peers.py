"""Other tunnels, set up on the scoreboard's hosts in relayd's place."""

import math
import secrets
import select
import socket
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tools.bench.rig import BUFFER_BYTES, port_of
from tools.netlab.hosts import Host, LabError, wait_until
from tools.scoreboard.real import tunnels
from tools.scoreboard.real.rig import Rig, new_socket
from tools.scoreboard.real.tunnels import ENTRY_PORT, SERVER_PORT, Entrance

Command = Callable[[str, str], Sequence[object]]  # for one end: listen at this address, and pass on to that

PEER_PORT = 6000
_WIREGUARD_NEAR, _WIREGUARD_FAR = "10.78.0.1", "10.78.0.2"
_CONNECT_TIME, _PROBE_GAP = 60.0, 0.02  # seconds


def start(host: Host, port: int, *command: object) -> int:
    """Start a program, wait until it has bound the port, and return its process id."""
    log = tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115 - a full pipe would stop the program
    host.at_close(log.close)
    program = host.start(*command, output=log.fileno())

    def is_bound() -> bool:
        if program.poll() is not None:
            log.seek(0)
            raise LabError(f"{command[0]} ended: {log.read().strip()}")
        return bool(host.run("ss", "-Hlntu", f"sport = :{port}"))

    wait_until(is_bound, f"{command[0]} to listen")
    return program.pid


def _wait_for_passage(rig: Rig, entrance: Entrance, holds: float) -> None:
    """Send probes until one arrives, since a handshake over lossy hops can take many tries."""
    with new_socket(rig.near, socket.SOCK_DGRAM) as client, new_socket(rig.far, socket.SOCK_DGRAM) as server:
        server.bind(("0.0.0.0", SERVER_PORT))

        def probe() -> bool:
            with suppress(BlockingIOError):
                client.sendto(b"probe", entrance[:2])
            return bool(select.select([server], [], [], _PROBE_GAP)[0])

        wait_until(probe, "a datagram to come through", _CONNECT_TIME)
        time.sleep(holds)  # for the probes that are still on their way


@dataclass(frozen=True)
class Pair:
    """A peer's two programs. `end_to_end` and `every_hop` are tunnels."""

    client: Command
    server: Command
    tcp_only: bool = False
    holds: float = 0.5  # seconds for which it may keep a datagram

    def end_to_end(self, rig: Rig) -> Entrance:
        return self._span(rig, [(rig.near, rig.far, rig.far_address)])

    def every_hop(self, rig: Rig) -> Entrance:
        return self._span(rig, [(link.near.host, link.far.host, link.far.v4) for link in rig.paths[0]])

    def _span(self, rig: Rig, spans: list[tuple[Host, Host, str]]) -> Entrance:
        for near, far, far_address in reversed(spans):
            between, onward = f"{far_address}:{PEER_PORT}", SERVER_PORT if far is rig.far else ENTRY_PORT
            start(far, PEER_PORT, *self.server(between, f"127.0.0.1:{onward}"))
            start(near, ENTRY_PORT, *self.client(f"127.0.0.1:{ENTRY_PORT}", between))
        entrance = Entrance("127.0.0.1", ENTRY_PORT, self.tcp_only)
        if not self.tcp_only:
            _wait_for_passage(rig, entrance, self.holds * len(spans))
        return entrance


def kcptun(data: int, parity: int, crypt: str = "none", window: int = 2048) -> Pair:
    """In its most eager mode, and with no compression, which random bytes would only pay for."""
    return kcptun_with(
        "--mode", "fast3", "--nocomp", "--crypt", crypt, "--mtu", 1400, "--sockbuf", BUFFER_BYTES,
        "--sndwnd", window, "--rcvwnd", window, "--datashard", data, "--parityshard", parity,
    )  # fmt: skip


def kcptun_with(*flags: object) -> Pair:
    return Pair(
        lambda listen, to: ("kcptun-client", "-l", listen, "-r", to, "--quiet", *flags),
        lambda listen, to: ("kcptun-server", "-l", listen, "-t", to, "--quiet", *flags),
        tcp_only=True,
    )


def srt(latency_ms: int) -> Pair:
    # Its handshake has no repair but retries, so over several lossy hops it needs longer than the default.
    options = f"latency={latency_ms}&conntimeo=60000"

    def client(listen: str, to: str) -> Sequence[object]:
        source = f"udp://:{port_of(listen)}?adapter=127.0.0.1&rcvbuf={BUFFER_BYTES}"
        return "srt-live-transmit", "-q", source, f"srt://{to}?mode=caller&{options}"

    def server(listen: str, to: str) -> Sequence[object]:
        return "srt-live-transmit", "-q", f"srt://{listen}?mode=listener&{options}", f"udp://{to}"

    return Pair(client, server, holds=latency_ms / 1000 + 0.7)


def rist(buffer_ms: int) -> Pair:
    """The main profile, which needs one port. The receiver asks for a packet after its reordering time."""
    options = f"buffer={buffer_ms}&reorder-buffer=2&rtt-min=5"
    return Pair(
        lambda listen, to: ("ristsender", "-v", -1, "-i", f"udp://@{listen}", "-o", f"rist://{to}?{options}"),
        lambda listen, to: (
            "ristreceiver",
            "-v",
            -1,
            "-i",
            f"rist://@{listen}?{options}",
            "-o",
            f"udp://{to}",
        ),
        holds=buffer_ms / 1000 + 0.7,
    )


def udpspeeder(program: str, data: int, parity: int, rate: float) -> Pair:
    """Mode 1 passes datagrams on at once. Its timeout lets a group fill at this rate."""
    timeout_ms = math.ceil(1500 * data / rate)
    flags = f"-f{data}:{parity}", "--mode", 1, "--timeout", timeout_ms, "--sock-buf", BUFFER_BYTES >> 10
    return Pair(
        lambda listen, to: (program, "-c", "-l", listen, "-r", to, *flags),
        lambda listen, to: (program, "-s", "-l", listen, "-r", to, *flags),
    )


def wireguard(rig: Rig, through_relayd: bool = False) -> Entrance:
    """wireguard-go at its default MTU, on the bare link or inside relayd's UDP tunnel."""
    if through_relayd:
        host, port, _ = tunnels.udp_entry(rig, *rig.chain("exit", "--target", PEER_PORT))
    else:
        host, port = rig.far_address, PEER_PORT
    join_by_wireguard((rig.near, _WIREGUARD_NEAR), (rig.far, _WIREGUARD_FAR), host, port)
    entrance = Entrance(_WIREGUARD_FAR, SERVER_PORT)
    _wait_for_passage(rig, entrance, 0)
    return entrance


def join_by_wireguard(near: tuple[Host, str], far: tuple[Host, str], host: str, port: int) -> list[int]:
    """Each end has its address in the tunnel. The near one sends to that host and port. Returns their ids."""
    near_key, far_key = (near[0].run("wg", "genkey") for _ in range(2))
    return [
        _wireguard_end(*far, far_key, near_key, ""),
        _wireguard_end(*near, near_key, far_key, f"Endpoint = {host}:{port}"),
    ]


def _wireguard_end(host: Host, address: str, key: str, peer_key: str, endpoint: str) -> int:
    name = f"wg{secrets.token_hex(4)}"  # its control socket is a file, which all namespaces share
    program = host.start("wireguard-go", "--foreground", name)
    wait_until(Path(f"/var/run/wireguard/{name}.sock").exists, "wireguard-go to start")
    own = f"[Interface]\nPrivateKey = {key}\nListenPort = {PEER_PORT}\n"
    peer = f"[Peer]\nPublicKey = {host.run('wg', 'pubkey', feed=peer_key)}\nAllowedIPs = 0.0.0.0/0\n"
    host.run("wg", "setconf", name, "/dev/stdin", feed=f"{own}{peer}{endpoint}\n")
    host.ip(f"address add {address}/24 dev {name}", f"link set {name} up")
    return program.pid
