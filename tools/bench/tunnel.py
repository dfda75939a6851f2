"""Live traffic over four links: what arrives, how late and at what cost, beside the peers."""

import json
import signal
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from relayd.lab.processes import Process, ProcessError
from tools.bench import carriers, transfer
from tools.bench.carriers import Carrier, Links, Route
from tools.bench.report import Figures, Options, Rows, Section, add_ratios, figure
from tools.bench.rig import Rig, listen_address, machine_ticks
from tools.bench.stream import Stream

HOPS, RATE, SIZE, LATENCY_MS = 4, 2000, 1200, 50
DELIVERED, MEDIAN, TAIL, COST = "delivered %", "median added ms", "p99 added ms", "wire bytes a byte"
FAR_TAIL, COST_BACK, PACKETS, OUT_OF_ORDER = (
    "p99.9 added ms",
    "return bytes a byte",
    "packets",
    "out of order",
)
LAST_LINK, SHARE = "last link Mbit/s", "delivered × plain"
OURS, PLAIN = "relayd", "plain forwarding"


@dataclass(frozen=True)
class Scene:
    name: str
    loss: str = "20%"
    delay_ms: int = 1
    size: int = SIZE
    rate: int = RATE
    bottleneck: str = ""
    seconds: float = 5.0  # for relayd; a target of 99.9% needs 10

    @property
    def links(self) -> Links:
        links = [["--loss", self.loss, "--delay", f"{self.delay_ms}ms"] for _ in range(HOPS)]
        links[HOPS // 2] += ["--rate", self.bottleneck] if self.bottleneck else []
        return links


def measure(
    options: Options,
    scene: Scene,
    carrier: Carrier,
    warm_up: float,
    seconds: float,
    in_time: float | None = None,
) -> Figures:
    """Only the middle of a steady stream counts: neither the settling nor the end, where repair differs.

    With `in_time`, a datagram that takes longer than so many seconds is not delivered.
    """
    with Rig() as rig:
        stream = Stream(rig, scene.size, carrier.tcp)
        entrance, links = carrier.build(rig, scene.links, stream.server)
        rig.ready()
        stream.connect(entrance)
        stream.send(options.size(warm_up, 0.3), scene.rate)
        _ask_for_counts(links)
        before = machine_ticks()
        numbers = stream.send(options.size(seconds, 0.5), scene.rate)
        busy, stolen, ticks = np.subtract(machine_ticks(), before).tolist()
        _ask_for_counts(links)
        stream.send(carrier.holds, scene.rate)
        stream.settle(10)
        forward, back = ([_between_counts(link, way) for link in links] for way in ("forward", "return"))
        packets = max(_between_counts(link, "forward", "packets") for link in links)
    delays, offered = 1000 * np.array(stream.delays(numbers)), len(numbers) * scene.size
    figures = {DELIVERED: 100 * int(np.sum(delays <= 1000 * (in_time or np.inf))) / len(numbers)}
    if len(delays):
        figures |= zip((MEDIAN, TAIL, FAR_TAIL), np.percentile(delays, [50, 99, 99.9]).tolist(), strict=True)
    return figures | {
        COST: max(forward) / offered,
        COST_BACK: max(back) / offered,
        PACKETS: packets / len(numbers),
        OUT_OF_ORDER: stream.out_of_order,
        LAST_LINK: forward[-1] * 8e-6 * scene.rate / len(numbers),
        "machine busy %": round(100 * busy / ticks),
        "stolen by the host %": round(100 * stolen / ticks),
    }


def _ask_for_counts(links: list[Process]) -> None:
    """Without waiting for them, which would break the stream's pace."""
    for link in links:
        link.popen.send_signal(signal.SIGUSR1)


def _between_counts(link: Process, direction: str, unit: str = "bytes") -> int:
    counts = [json.loads(line)[direction][unit] for line in link.stdout.splitlines()]
    if len(counts) != 2:
        raise ProcessError(f"a link did not report its counts:\n{link.stderr}")
    return int(counts[1] - counts[0])


def _compare(
    section: Section, scene: Scene, method: str, others: Mapping[str, Carrier], ours: Carrier | None = None
) -> Rows:
    """Rows by carrier. Added delay is counted from plain forwarding's median on the same links."""
    case = partial(measure, section.options, scene)
    cases: dict[str, Callable[[], Figures]] = {
        PLAIN: partial(case, carriers.plain(), 0.5, 1.5),
        OURS: partial(case, ours or carriers.relayd(), 3.0, scene.seconds),
    }
    cases |= {name: partial(case, carrier, 1.0, 4.0) for name, carrier in others.items()}
    rows = section.medians({f"{scene.name}: {name}": each for name, each in cases.items()}, 1)
    rows = {name.removeprefix(f"{scene.name}: "): row for name, row in rows.items()}
    # A full bottleneck's queue is delay that was added, by plain forwarding too.
    floor = (None if scene.bottleneck else figure(rows, PLAIN, MEDIAN)) or HOPS * scene.delay_ms
    for row in rows.values():
        row.update({column: row[column] - floor for column in (MEDIAN, TAIL, FAR_TAIL) if column in row})
    if scene.bottleneck:
        add_ratios(rows, DELIVERED, PLAIN, SHARE)
    section.table(scene.name, method, rows)
    return rows


def _peers(section: Section) -> dict[str, Carrier]:
    """Each is set by hand for 20% loss."""
    peers = {}
    if section.has("srt-live-transmit", "srt-tools"):
        peers["SRT end to end, latency 2000"] = carriers.srt(2000).end_to_end()
        for latency in (12, 120):  # the first adds about what relayd may
            peers[f"SRT on every hop, latency {latency}"] = carriers.srt(latency).every_hop()
    if section.has("kcptun-client", "kcptun"):
        peers["kcptun end to end, FEC 16:48"] = carriers.kcptun(16, 48).end_to_end()
        peers["kcptun on every hop, no FEC"] = carriers.kcptun(0, 0).every_hop()
        peers["kcptun on every hop, FEC 16:8"] = carriers.kcptun(16, 8).every_hop()
    if program := section.options.udpspeeder:
        peers["UDPspeeder end to end, -f80:174"] = carriers.udpspeeder(program, 80, 174, RATE).end_to_end()
        for data, parity in ((16, 14), (64, 32), (182, 72)):
            pair = carriers.udpspeeder(program, data, parity, RATE)
            peers[f"UDPspeeder on every hop, -f{data}:{parity}"] = pair.every_hop()
    else:
        section.skipped.append("UDPspeeder: give its binary with --udpspeeder")
    return peers


def _judge(section: Section, scene: Scene, rows: Rows, cost: float | None = None) -> None:
    section.at_least(f"{scene.name}: {DELIVERED}", figure(rows, OURS, DELIVERED), 99.9)
    section.at_most(f"{scene.name}: {TAIL}", figure(rows, OURS, TAIL), LATENCY_MS)
    if cost:
        section.at_most(f"{scene.name}: {COST}", figure(rows, OURS, COST), cost)


def _lossy(section: Section) -> None:
    peers = _peers(section)
    first = f"""{HOPS} hops that lose 20% each way, and {RATE} datagrams a second of {SIZE} bytes, in one run.
        relayd has default settings, so `--latency {LATENCY_MS}ms`. Added delay is beyond the median of plain
        forwarding. Wire bytes are UDP payload on the busiest link. Nothing is encrypted. All nodes
        and links share this machine: as it nears 100% busy, delay is mostly the wait for a core."""
    for delay, cost, others, method in (
        (0, 1.7, {}, first),
        (1, 1.45, peers, "The same, beside peers that are set by hand for this loss. kcptun carries TCP."),
        (20, 1.7, peers, "The same, where a link's round trip leaves relayd no time to top up."),
    ):
        scene = Scene(f"20% loss, {delay} ms a hop", delay_ms=delay, seconds=10)
        _judge(section, scene, _compare(section, scene, method, others), cost)


def _clean(section: Section) -> None:
    scene = Scene("No loss", "0%", 0)
    rows = _compare(section, scene, "The same traffic, on links with no loss or delay.", {})
    median = figure(rows, OURS, MEDIAN)
    _judge(section, scene, rows, 1.12)
    section.at_most(f"{scene.name}: {MEDIAN} a hop", median and median / HOPS, 1)


def _long_datagrams(section: Section) -> None:
    method = "WireGuard's longest packets at its default MTU, which do not fit one wire packet; 1 ms a hop."
    scene = Scene("1452 bytes, no loss", "0%", size=1452, seconds=3)
    two_full_packets = round(2 * 1400 / scene.size, 2)
    _judge(section, scene, _compare(section, scene, method, {}), two_full_packets)
    scene = Scene("1452 bytes, 20% loss", size=1452, seconds=10)
    _judge(section, scene, _compare(section, scene, "The same, with loss.", {}))


def _overloaded(section: Section) -> None:
    method = "The third link carries 10 Mbit/s, half of what is offered, and can queue 100 ms; 1 ms a hop."
    scene = Scene("Twice a bottleneck, 20% loss", bottleneck="10mbit")
    section.at_least(f"{scene.name}: {SHARE}", figure(_compare(section, scene, method, {}), OURS, SHARE), 1)
    scene = Scene("Twice a bottleneck, no loss", "0%", bottleneck="10mbit")
    _compare(section, scene, "The same with nothing to repair, so that every header displaces data.", {})


def _beside_a_file(section: Section) -> None:
    def build(rig: Rig, links: Links, target: str) -> Route:
        tunnel = carriers.relayd(("--rate", "20mbit"), ("--output", rig.folder / "out"))
        entrance, started = tunnel.build(rig, links, target)
        file = transfer.random_file(rig.folder, 100_000_000)  # outlasts the stream
        rig.ready()
        rig.start("send", file, "--next", listen_address(started[0]))
        return entrance, started

    scene = Scene("Beside a file", rate=500, seconds=15)
    method = """500 datagrams a second over 20% loss and 1 ms a hop, through relays with `--rate 20mbit`,
        while a file with no `--rate` takes what it can of them. relayd's wire bytes include the file's."""
    rows = _compare(section, scene, method, {}, Carrier(build))
    _judge(section, scene, rows)
    # The tunnel alone takes about a third of the rate, so this shows that the file did compete.
    section.at_least(f"{scene.name}: {LAST_LINK}", figure(rows, OURS, LAST_LINK), 15)


def run(section: Section) -> None:
    for part in (_lossy, _clean, _long_datagrams, _overloaded, _beside_a_file):
        part(section)
