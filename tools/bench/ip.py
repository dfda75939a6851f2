"""TCP through `--tun` on a clean veth, beside wireguard-go and Nebula."""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from relayd.daemon import keyfile
from tools.bench import peers
from tools.bench.report import Figures, Options, Section, add_ratios, ratio
from tools.bench.rig import attached, cpu_seconds, peak_mib
from tools.netlab.hosts import Link, Network, wait_until

GOODPUT, CPU = "Mbit/s", "CPU s a GB"
OURS, WIREGUARD, NEBULA = "relayd --tun", "wireguard-go", "Nebula"
_NEAR, _FAR, _PORT, _IPERF_PORT = "10.79.0.2", "10.79.0.1", peers.PEER_PORT, 5201

# Joins a link's hosts as _NEAR and _FAR, with its files in a folder. Returns its process ids.
Tunnel = Callable[[Link, Path], list[int]]


def _relayd(link: Link, folder: Path) -> list[int]:
    keyfile.create(key := str(folder / "key"))
    flags = "--key-file", key, "--tun", "relayd0", "--tun-address"
    nodes = [
        link.far.host.relayd("exit", "--listen", f"{link.far.v4}:{_PORT}", *flags, f"{_FAR}/24"),
        link.near.host.relayd("entry", "--next", f"{link.far.v4}:{_PORT}", *flags, f"{_NEAR}/24"),
    ]
    wait_until(lambda: _NEAR in link.near.host.run("ip", "address"), "the entry's device")
    return [node.popen.pid for node in nodes]


def _wireguard(link: Link, _: Path) -> list[int]:
    return peers.join_by_wireguard((link.near.host, _NEAR), (link.far.host, _FAR), link.far.v4, _PORT)


def _nebula(link: Link, folder: Path) -> list[int]:
    """With its defaults, and a firewall that lets everything through."""
    host, pids = link.near.host, []
    authority = {"crt": folder / "ca.crt", "key": folder / "ca.key"}
    host.run("nebula-cert", "ca", "-name", "ca", "-out-crt", authority["crt"], "-out-key", authority["key"])
    for end, address in (link.far, _FAR), (link.near, _NEAR):
        certificate, key, config = (folder / f"{address}.{kind}" for kind in ("crt", "key", "yml"))
        host.run(
            "nebula-cert", "sign", "-name", address, "-ip", f"{address}/24", "-ca-crt", authority["crt"],
            "-ca-key", authority["key"], "-out-crt", certificate, "-out-key", key,
        )  # fmt: skip
        everything = [{"port": "any", "proto": "any", "host": "any"}]
        settings = {
            "pki": {"ca": authority["crt"], "cert": certificate, "key": key},
            "static_host_map": {_FAR: [f"{link.far.v4}:{_PORT}"]} if address == _NEAR else {},
            "listen": {"host": "0.0.0.0", "port": _PORT},
            "firewall": {"inbound": everything, "outbound": everything},
        }
        config.write_text(json.dumps(settings, default=str))  # which is YAML too
        pids.append(peers.start(end.host, _PORT, "nebula", "-config", config))
    return pids


def measure(options: Options, tunnel: Tunnel, congestion: str) -> Figures:
    with tempfile.TemporaryDirectory() as folder, Network() as network:
        link = network.link(network.host(), network.host())
        pids = tunnel(link, Path(folder))
        link.near.host.run("ping", "-c1", "-i0.2", "-w30", _FAR)
        peers.start(link.far.host, _IPERF_PORT, "iperf3", "--server")
        client = (
            "iperf3",
            "--client",
            _FAR,
            "--congestion",
            congestion,
            "--json",
            "--time",
            options.size(5, 1),
        )
        with attached(options.attach if tunnel is _relayd else "", pids):
            before = cpu_seconds(*pids)
            received = json.loads(link.near.host.run(*client))["end"]["sum_received"]
            spent = cpu_seconds(*pids) - before
        return {
            GOODPUT: received["bits_per_second"] / 1e6,
            CPU: spent / received["bytes"] * 1e9,
            "peak MiB": max(map(peak_mib, pids)),
        }


def run(section: Section) -> None:
    if not (section.has_namespaces() and section.has("iperf3", "iperf3")):
        return
    tunnels: dict[str, Tunnel] = {OURS: _relayd}
    if section.has("wireguard-go", "wireguard-go") and section.has("wg", "wireguard-tools"):
        tunnels[WIREGUARD] = _wireguard
    if section.has("nebula", "nebula"):
        tunnels[NEBULA] = _nebula
    for name in "Cubic", "BBR":
        cases = {
            f"{way}, {name}": partial(measure, section.options, tunnel, name.lower())
            for way, tunnel in tunnels.items()
        }
        rows = section.medians(cases)
        add_ratios(rows, GOODPUT, f"{WIREGUARD}, {name}", f"× {WIREGUARD}")
        section.table(
            f"One connection with {name}",
            """iperf3 between two namespaces, through a keyed tunnel with its default settings. CPU is user
            plus system time of the tunnel's two processes, which share the cores with iperf3.""",
            rows,
        )
        against = ratio(rows, f"{OURS}, {name}", f"{WIREGUARD}, {name}", GOODPUT)
        section.at_least(f"goodput against {WIREGUARD}, with {name}", against, 1.0)
