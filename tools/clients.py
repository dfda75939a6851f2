"""Real clients on one lossy path, with and without relayd. Run as root: python -m tools.clients

The path is a line of network namespaces. Its hosts either route the packets or run a keyed relayd chain.
"""

import json
import random
import secrets
import select
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from relayd.cli.params import LOSS
from relayd.lab.processes import ProcessError
from relayd.planning import LossModel
from tools.netlab.chain import ENTRANCE, Chain
from tools.netlab.hosts import Host, LabError, Network, exit_on_signals, wait_until
from tools.netlab.shaping import Nftables, Shape

Result = dict[str, float]

DATAGRAM_BYTES, DATAGRAMS_A_SECOND, LATENCY = 1200, 2000, 0.05
_IPERF_PORT, _WIREGUARD_PORT = 5201, 51820
_INSIDE = "10.78.0"
_INSIDE_CLIENT, _INSIDE_SERVER = f"{_INSIDE}.1", f"{_INSIDE}.2"
_HEADER_BYTES = 42  # Ethernet, IPv4 and UDP
_PATIENCE = 60.0
# iperf3 never repeats its 4-byte greeting, so without relayd it would seldom even start. This spares
# the greeting and the TCP control connection, and no packet of relayd's or WireGuard's.
_SHAPER = Nftables("udp length > 12")


class LossyPath:
    def __init__(self, network: Network, folder: Path, hops: int, loss: LossModel, relayed: bool) -> None:
        self._links, self._folder, self._shape = network.line(hops), folder, Shape(loss)
        self.relayed = relayed
        self.client, self.server = self._links[0].near.host, self._links[-1].far.host
        self.server_address = self._links[-1].far.v4

    def start_losing(self) -> None:
        for link in self._links:
            _SHAPER.apply(link, self._shape)

    def open(self, port: int, latency: float) -> tuple[str, int]:
        """Where the client must send to reach this UDP port of the server."""
        if not self.relayed:
            return self.server_address, port
        Chain(self._links, self._folder).tunnel(f"{self.server_address}:{port}", latency)
        return ENTRANCE

    def busiest_bytes(self) -> int:
        """UDP payload sent towards the server."""
        shown = [
            link.near.host.run("ip", "-s", "-j", "link", "show", link.near.device) for link in self._links
        ]
        sent = [json.loads(each)[0]["stats64"]["tx"] for each in shown]
        return max(int(each["bytes"] - _HEADER_BYTES * each["packets"]) for each in sent)


@contextmanager
def lossy_path(hops: int, loss: LossModel, relayed: bool) -> Iterator[LossyPath]:
    with tempfile.TemporaryDirectory(prefix="relayd-clients-") as folder, Network() as network:
        yield LossyPath(network, Path(folder), hops, loss, relayed)


def iperf3(
    path: LossyPath, seconds: int, datagrams_a_second: int = DATAGRAMS_A_SECOND, latency: float = LATENCY
) -> Result:
    """A steady UDP stream. iperf3 stops counting while its tail is in repair, so nft counts too."""
    path.start_losing()
    path.server.nft(f"""table ip count {{
            counter arrived {{}}
            chain input {{
                type filter hook input priority 0
                udp dport {_IPERF_PORT} udp length {8 + DATAGRAM_BYTES} counter name arrived
            }}
        }}""")
    path.server.start("iperf3", "--server", "--one-off", "--bind", path.server_address, "-p", _IPERF_PORT)
    host, port = path.open(_IPERF_PORT, latency)
    if path.relayed:  # iperf3 expects its control connection at the same address as its stream
        onward = f"TCP4:{path.server_address}:{_IPERF_PORT},nodelay"
        path.client.start("socat", f"TCP4-LISTEN:{port},bind={host},nodelay", onward)
        _wait_for_listener(path.client, port)
    _wait_for_listener(path.server, _IPERF_PORT)
    stream = "--udp", "--length", DATAGRAM_BYTES, "--bitrate", 8 * DATAGRAM_BYTES * datagrams_a_second
    command = "iperf3", "--client", host, "-p", port, *stream, "--window", "200K", "--time", seconds, "--json"
    report = json.loads(path.client.run(*command, timeout=seconds + _PATIENCE))
    if "error" in report:
        raise LabError(f"iperf3: {report['error']}")
    sent, received = report["end"]["sum_sent"], report["end"]["sum_received"]
    time.sleep(latency + 0.25)
    counter = json.loads(path.server.run("nft", "--json", "list counter ip count arrived"))["nftables"][-1]
    return {
        "datagrams": sent["packets"],
        "delivered": counter["counter"]["packets"] / sent["packets"],
        "seen_by_iperf3": received["bytes"] / sent["bytes"],
        "mbit_s": 8e-6 * received["bytes"] / sent["seconds"],
        "jitter_ms": received["jitter_ms"],
        "wire_bytes_per_byte": path.busiest_bytes() / sent["bytes"],
    }


def _wait_for_listener(host: Host, port: int) -> None:
    wait_until(lambda: host.run("ss", "-Hltn", f"sport = :{port}"), f"a listener on TCP port {port}")


def wireguard(path: LossyPath, seconds: float, most_bytes: int = 1 << 40, latency: float = LATENCY) -> Result:
    """One TCP connection inside WireGuard at its default MTU, until the time or the bytes run out."""
    if path.relayed:
        path.start_losing()
    endpoint = "{}:{}".format(*path.open(_WIREGUARD_PORT, latency))
    client_key, server_key = (path.client.run("wg", "genkey") for _ in range(2))
    _interface(path.server, _INSIDE_SERVER, server_key, client_key, f"ListenPort = {_WIREGUARD_PORT}", "")
    _interface(path.client, _INSIDE_CLIENT, client_key, server_key, "", f"Endpoint = {endpoint}")
    with path.server.entered():
        listener = socket.create_server((_INSIDE_SERVER, 0))
    listener.settimeout(_PATIENCE)
    with (
        listener,
        path.client.entered(),
        socket.create_connection(listener.getsockname(), _PATIENCE) as source,
        listener.accept()[0] as sink,
    ):
        if not path.relayed:  # a head start: at this loss the two handshakes alone can take minutes
            path.start_losing()
        started = time.monotonic()
        arrived = _stream(source, sink, started + seconds, most_bytes)
        result = {"bytes": arrived, "mbit_s": 8e-6 * arrived / (time.monotonic() - started)}
    return result | ({"wire_bytes_per_byte": path.busiest_bytes() / arrived} if arrived else {})


def _interface(host: Host, address: str, key: str, peer_key: str, own_line: str, peer_line: str) -> None:
    name = f"wg{secrets.token_hex(4)}"  # its control socket is a file, which all namespaces share
    host.start("wireguard-go", "--foreground", name)
    wait_until(Path(f"/var/run/wireguard/{name}.sock").exists, "wireguard-go, which needs /dev/net/tun")
    own = f"[Interface]\nPrivateKey = {key}\n{own_line}\n"
    public = host.run("wg", "pubkey", feed=peer_key)
    peer = f"[Peer]\nPublicKey = {public}\nAllowedIPs = {_INSIDE}.0/24\n{peer_line}\n"
    host.run("wg", "setconf", name, "/dev/stdin", feed=own + peer)
    host.ip(f"address add {address}/24 dev {name}", f"link set {name} up")


def _stream(source: socket.socket, sink: socket.socket, until: float, most_bytes: int) -> int:
    """Return how many bytes arrived, having checked each."""
    period, chunk = 1_000_003, 1 << 16
    pattern = 2 * random.Random(0).randbytes(period)
    sent = arrived = 0
    source.setblocking(False)
    while arrived < most_bytes and (left := until - time.monotonic()) > 0:
        readable, writable, _ = select.select([sink], [source] if sent < most_bytes else [], [], left)
        if writable:
            start = sent % period
            sent += source.send(pattern[start : start + min(chunk, most_bytes - sent)])
        if readable:
            data = sink.recv(chunk)
            if not data or not pattern.startswith(data, arrived % period):
                raise LabError(f"the TCP stream went wrong after {arrived} bytes")
            arrived += len(data)
    return arrived


def measure(hops: int, loss: LossModel, seconds: int) -> dict[str, dict[str, Result]]:
    results: dict[str, dict[str, Result]] = {}
    for client in (iperf3, wireguard):
        for way in ("routed", "relayd"):
            with lossy_path(hops, loss, relayed=way == "relayd") as path:
                results.setdefault(client.__name__, {})[way] = client(path, seconds)
    return results


def _table(results: dict[str, dict[str, Result]]) -> str:
    titles = {"iperf3": "iperf3 -u", "wireguard": "TCP in WireGuard"}
    columns = {"delivered": ".2%", "mbit_s": ".3f", "wire_bytes_per_byte": ".2f"}
    lines = [f"{'':26}{'delivered':>16}{'Mbit/s':>16}{'wire bytes/byte':>16}"]
    for client, ways in results.items():
        for way, result in ways.items():
            cells = [format(result[key], spec) if key in result else "-" for key, spec in columns.items()]
            lines.append(f"{titles[client]:18}{way:8}" + "".join(f"{cell:>16}" for cell in cells))
    return "\n".join(lines)


@click.command(context_settings={"show_default": True})
@click.option("--hops", type=click.IntRange(1, 16), default=4, help="Links in the path.")
@click.option("--loss", type=LOSS, default="20%", help="Independent loss on each link, in each direction.")
@click.option("--seconds", type=click.IntRange(1, 100), default=10, help="For each of the four runs.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def command(hops: int, loss: LossModel, seconds: int, as_json: bool) -> None:
    """Run iperf3 -u, and TCP inside WireGuard, over one lossy path with and without relayd."""
    if len(loss.state_loss) > 1:
        raise click.BadParameter('this takes only independent loss, such as "20%"', param_hint="--loss")
    exit_on_signals()
    try:
        results = measure(hops, loss, seconds)
    except (LabError, ProcessError, OSError) as error:
        raise click.ClickException(str(error).strip()) from None
    click.echo(json.dumps(results, indent=2) if as_json else _table(results))


if __name__ == "__main__":
    command()
