"""Live traffic over four links: what arrives, how late and at what cost, beside the peers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relayd.lab.channel import IP_AND_UDP
from tools.bench import peers
from tools.bench.report import Figures, Options, Rows, Section, add_ratios, figure
from tools.scoreboard.model import Carrier, Live, Run, Traffic
from tools.scoreboard.paths import link, path
from tools.scoreboard.real import tunnels
from tools.scoreboard.real.file import random_file
from tools.scoreboard.real.rig import Rig
from tools.scoreboard.real.runs import attempt
from tools.scoreboard.real.tunnels import SERVER_PORT, Entrance, Tunnel

HOPS, RATE, SIZE, LATENCY_MS = 4, 2000, 1200, 50
DELIVERED, MEDIAN, TAIL, COST = "delivered %", "median added ms", "p99 added ms", "wire bytes a byte"
SHARE = "delivered × plain"
OURS, PLAIN = "relayd", "plain forwarding"
# Seconds at the start of a stream and at its end, where repair differs, that do not count.
_SETTLING, _ENDING = 3.0, 1.0


@dataclass(frozen=True)
class Scene:
    name: str
    loss_percent: float = 20
    delay_ms: int = 1
    size: int = SIZE
    rate: int = RATE
    bottleneck: float | None = None  # Mbit/s of the third link
    busy: bool = False


def payload_bytes(traffic: Traffic) -> int:
    """UDP payload towards the far end, on the busiest link."""
    return traffic.forward_bytes - IP_AND_UDP * traffic.forward_packets


def measure(options: Options, scene: Scene, tunnel: Tunnel | None) -> Figures:
    settling, seconds, ending = options.size((_SETTLING, 10, _ENDING), (0.3, 0.5, 0.2))
    hops = list(path(link(None, scene.delay_ms, scene.loss_percent), HOPS))
    hops[HOPS // 2] = path(link(scene.bottleneck, scene.delay_ms, scene.loss_percent, queue=0.1))[0]
    load = Live(scene.rate, scene.size, settling + seconds + ending, counted_from=settling)
    result = attempt(Run((tuple(hops),), load, Carrier.UDP, seed=0, busy=scene.busy), tunnel)
    since_settled = result.delays[round(settling * scene.rate) :]
    counted = since_settled[: round(seconds * scene.rate)]
    delays = [1000 * delay for delay in counted if delay is not None]
    figures = {DELIVERED: 100 * len(delays) / len(counted)}
    if delays:
        figures |= zip((MEDIAN, TAIL), np.percentile(delays, [50, 99]).tolist(), strict=True)
    cost = payload_bytes(result.traffic) / len(since_settled) / scene.size
    return figures | {COST: cost, "out of order": result.reordered, "repeated or changed": result.faults}


def _compare(section: Section, scene: Scene, method: str, others: Mapping[str, Tunnel] = {}) -> Rows:
    """Rows by carrier. Added delay is counted from plain forwarding's median on the same links."""
    ways = {PLAIN: None, OURS: tunnels.udp, **others}
    cases = {
        f"{scene.name}: {name}": partial(measure, section.options, scene, way) for name, way in ways.items()
    }
    rows = {name.removeprefix(f"{scene.name}: "): row for name, row in section.medians(cases, 1).items()}
    # A full bottleneck's queue is delay that was added, by plain forwarding too.
    floor = (None if scene.bottleneck else figure(rows, PLAIN, MEDIAN)) or HOPS * scene.delay_ms
    for row in rows.values():
        row.update({column: row[column] - floor for column in (MEDIAN, TAIL) if column in row})
    if scene.bottleneck:
        add_ratios(rows, DELIVERED, PLAIN, SHARE)
    section.table(scene.name, method, rows)
    return rows


def _peers(section: Section) -> dict[str, Tunnel]:
    """Each is set by hand for 20% loss."""
    ways = {}
    if section.has("srt-live-transmit", "srt-tools"):
        ways["SRT end to end, latency 2000"] = peers.srt(2000).end_to_end
        for latency in (12, 120):  # the first adds about what relayd may
            ways[f"SRT on every hop, latency {latency}"] = peers.srt(latency).every_hop
    if section.has("kcptun-client", "kcptun"):
        ways["kcptun end to end, FEC 16:48"] = peers.kcptun(16, 48).end_to_end
        ways["kcptun on every hop, no FEC"] = peers.kcptun(0, 0).every_hop
        ways["kcptun on every hop, FEC 16:8"] = peers.kcptun(16, 8).every_hop
    if program := section.options.udpspeeder:
        ways["UDPspeeder end to end, -f80:174"] = peers.udpspeeder(program, 80, 174, RATE).end_to_end
        for data, parity in ((16, 14), (64, 32), (182, 72)):
            pair = peers.udpspeeder(program, data, parity, RATE)
            ways[f"UDPspeeder on every hop, -f{data}:{parity}"] = pair.every_hop
    else:
        section.skipped.append("UDPspeeder: give its binary with --udpspeeder")
    return ways


def _judge(section: Section, scene: Scene, rows: Rows, cost: float | None = None) -> None:
    section.at_least(f"{scene.name}: {DELIVERED}", figure(rows, OURS, DELIVERED), 99.9)
    section.at_most(f"{scene.name}: {TAIL}", figure(rows, OURS, TAIL), LATENCY_MS)
    if cost:
        section.at_most(f"{scene.name}: {COST}", figure(rows, OURS, COST), cost)


def _lossy(section: Section) -> None:
    ways = _peers(section)
    first = f"""{HOPS} hops that lose 20% each way, and {RATE} datagrams a second of {SIZE} bytes, in one run.
        relayd has a key and default settings. Added delay is beyond the median of plain forwarding.
        Wire bytes are UDP payload on the busiest link. All nodes and links share this
        machine, so delay includes the wait for a core."""
    for delay, cost, others, method in (
        (0, 1.7, {}, first),
        (1, 1.45, ways, "The same, beside peers that are set by hand and have no key. kcptun carries TCP."),
        (20, 1.7, ways, "The same, where a link's round trip leaves relayd no time to top up."),
    ):
        scene = Scene(f"20% loss, {delay} ms a hop", delay_ms=delay)
        _judge(section, scene, _compare(section, scene, method, others), cost)
    scene, method = Scene("Busy cores", busy=True), "20% loss and 1 ms a hop, with a busy loop for each core."
    rows = _compare(section, scene, method, {name: way for name, way in ways.items() if "every hop" in name})
    section.at_least(f"{scene.name}: {DELIVERED}", figure(rows, OURS, DELIVERED), 99)


def _clean(section: Section) -> None:
    scene = Scene("No loss", 0, 0)
    rows = _compare(section, scene, "The same traffic, on links with no loss or delay.")
    median = figure(rows, OURS, MEDIAN)
    _judge(section, scene, rows, 1.12)
    section.at_most(f"{scene.name}: {MEDIAN} a hop", median and median / HOPS, 1)


def _long_datagrams(section: Section) -> None:
    method = "WireGuard's longest packets at its default MTU, which do not fit one wire packet; 1 ms a hop."
    scene = Scene("1452 bytes, no loss", 0, size=1452)
    two_full_packets = round(2 * 1400 / scene.size, 2)
    _judge(section, scene, _compare(section, scene, method), two_full_packets)
    scene = Scene("1452 bytes, 20% loss", size=1452)
    _judge(section, scene, _compare(section, scene, "The same, with loss."))


def _overloaded(section: Section) -> None:
    method = "The third link carries 10 Mbit/s, half of what is offered, and can queue 100 ms; 1 ms a hop."
    scene = Scene("Twice a bottleneck, 20% loss", bottleneck=10)
    section.at_least(f"{scene.name}: {SHARE}", figure(_compare(section, scene, method), OURS, SHARE), 1)
    scene = replace(scene, name="Twice a bottleneck, no loss", loss_percent=0)
    _compare(section, scene, "The same with nothing to repair, so that every header displaces data.")


def _beside_a_file(section: Section) -> None:
    def with_a_file(rig: Rig) -> Entrance:
        flags = "--target", SERVER_PORT, "--output", rig.folder / "out"
        onward = rig.chain("exit", *flags, relay_flags=("--rate", "20mbit"))
        rig.near.relayd("send", random_file(rig.folder, 100_000_000), *onward)  # which outlasts the stream
        return tunnels.udp_entry(rig, *onward)

    scene = Scene("Beside a file", rate=500)
    method = """500 datagrams a second over 20% loss and 1 ms a hop, through relays with `--rate 20mbit`,
        while a file with no `--rate` takes what it can of them. relayd's wire bytes include the file's."""
    rows = _compare(section, scene, method, {OURS: with_a_file})
    _judge(section, scene, rows)
    # The tunnel alone costs about 1.5, and the whole rate is 4.2, so this shows that the file did compete.
    section.at_least(f"{scene.name}: {COST}", figure(rows, OURS, COST), 3)


def run(section: Section) -> None:
    if section.has_namespaces():
        for part in (_lossy, _clean, _long_datagrams, _overloaded, _beside_a_file):
            part(section)
