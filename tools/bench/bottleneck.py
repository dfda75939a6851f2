"""A file through a bottleneck in the middle of a lossy path: the rate it finds against rates set by hand."""

import json
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path as FilePath
from typing import Any

from relayd.lab.processes import Path, Process, ProcessError
from tools.bench import transfer
from tools.bench.report import Figures, Section, add_ratios, figure
from tools.bench.rig import Rig, listen_address, port_of

MEGABITS, QUEUE = 20, "100ms"
HAND_SET = (18, 20, 22)
HOPS, NARROW = 4, 2
GOODPUT, MEDIAN, SHARE = "Mbit/s", "median queue ms", "× the best by hand"
SHORT_QUEUE_MS = 25  # a quarter of what the bottleneck holds
_NAMESPACE = "unshare", "--user", "--map-root-user", "--net"


def _tc(command: str) -> bytes:
    return subprocess.run(["tc", *command.split()], check=True, capture_output=True).stdout


def _add_tbf(port: int) -> None:
    """For datagrams to one port. htb only classifies: it lets the others straight through."""
    _tc("qdisc add dev lo root handle 1: htb")
    _tc("class add dev lo parent 1: classid 1:1 htb rate 10gbit quantum 60000")
    _tc(f"qdisc add dev lo parent 1:1 handle 2: tbf rate {MEGABITS}mbit burst 4k latency {QUEUE}")
    match = f"match ip protocol 17 0xff match ip dport {port} 0xffff"
    _tc(f"filter add dev lo parent 1: protocol ip u32 {match} flowid 1:1")


def _tbf() -> dict[str, Any]:
    qdiscs: list[dict[str, Any]] = json.loads(_tc("-s -j qdisc show dev lo"))
    return next(qdisc for qdisc in qdiscs if qdisc["kind"] == "tbf")


def measure(file: FilePath, tbf: bool, *flags: str) -> Figures:
    """With `tbf`, this must run in a network namespace of its own."""
    links = [["--loss", "20%", "--delay", "2ms"] for _ in range(HOPS)]
    if not tbf:
        links[NARROW] += ["--rate", f"{MEGABITS}mbit", "--queue", QUEUE]
    with Rig() as rig:
        sink, output = rig.address(), rig.folder / "out"
        rig.serve("receive", sink, "--output", output)
        path = Path(rig, sink, links)
        narrow, queues = path.links[NARROW], []
        rig.ready()
        if tbf:
            _add_tbf(port_of(listen_address(narrow)))

        def watch(_: Process) -> None:
            if tbf:
                queues.append(_tbf()["backlog"] * 8 / MEGABITS / 1000)
            else:
                queues.append(1000 * path.relays[NARROW - 1].status()["links"]["forward"]["queue_delay"])

        done = transfer.send(rig, file, output, "--next", path.entrance, *flags, watch=watch)
        counts = narrow.counts()["forward"]
        dropped = _tbf()["drops"] if tbf else counts["overflowed"]
        figures = {
            GOODPUT: done.megabits,
            "overflowed %": 100 * dropped / (counts["packets"] + tbf * dropped),
        }
        return figures | ({MEDIAN: statistics.median(queues), "longest ms": max(queues)} if queues else {})


def _in_namespace(file: FilePath, *flags: str) -> Figures:
    script = 'ip link set lo up && exec "$@"'
    command = [*_NAMESPACE, "sh", "-c", script, "sh", sys.executable, "-m", __name__, str(file), *flags]
    child = subprocess.run(command, capture_output=True, text=True, cwd=FilePath(__file__).parents[2])
    if child.returncode:
        raise ProcessError(child.stderr.strip())
    figures: Figures = json.loads(child.stdout)
    return figures


def _tbf_works(section: Section) -> bool:
    if not (section.has("tc", "iproute2") and section.has("unshare", "util-linux")):
        return False
    script = "tc qdisc add dev lo root htb && tc qdisc replace dev lo root tbf rate 1mbit burst 4k latency 1s"
    trial = subprocess.run([*_NAMESPACE, "sh", "-c", script], capture_output=True, text=True)
    if trial.returncode:
        section.skipped.append(f"tbf in a network namespace: {trial.stderr.strip()}")
    return not trial.returncode


def run(section: Section, file: FilePath) -> None:
    kinds = {"relayd link": (partial(measure, file, False), "the estimate of the relay before it")}
    if _tbf_works(section):
        kinds["tbf"] = partial(_in_namespace, file), "the kernel's backlog"
    for kind, (case, queue) in kinds.items():
        found = f"{kind}, no --rate"
        by_hand = {f"{kind}, --rate {rate}mbit": partial(case, "--rate", f"{rate}mbit") for rate in HAND_SET}
        rows = section.medians({found: case} | by_hand, 1)
        add_ratios(rows, GOODPUT, max(by_hand, key=lambda name: figure(rows, name, GOODPUT) or 0), SHARE)
        section.table(
            f"Through a bottleneck: {kind}",
            f"""One file of {file.stat().st_size / 1e6:g} MB over {HOPS} hops of 20% loss and 2 ms. Link
            {NARROW + 1} carries {MEGABITS} Mbit/s and can queue {QUEUE}. The queue is {queue}.""",
            rows,
        )
        section.at_least(f"{found}: goodput against the best by hand", figure(rows, found, SHARE), 0.8)
        section.at_most(f"{found}: {MEDIAN}", figure(rows, found, MEDIAN), SHORT_QUEUE_MS)


if __name__ == "__main__":  # as `_in_namespace` runs it
    print(json.dumps(measure(FilePath(sys.argv[1]), True, *sys.argv[2:])))
