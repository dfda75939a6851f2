"""Cubic TCP through --tun, with a ping beside it."""

import json
import re
import statistics
import tempfile
from functools import partial

from relayd.daemon import keyfile
from relayd.lab import processes
from tools.bench.paths import flags_of
from tools.bench.report import Figures, Section
from tools.netlab.hosts import Network, wait_until
from tools.paths.model import Hop, Path
from tools.paths.reference import REFERENCE, hop

SHARE, IDLE, LOADED, WORST = "share %", "idle ping ms", "median ping ms", "95th percentile ms"
_NEAR, _FAR = "10.80.0.2", "10.80.0.1"


# The hops, the seconds that TCP gets before it is measured, and the share wanted.
TCP_PATHS = {
    "3 × 20M 20 ms 2%": ([hop(20, 20, 2, 0.1)] * 3, 0, 75),
    "3 × 20M 5 ms 10%": ([hop(20, 5, 10, 0.1)] * 3, 0, 75),
    "satellite": (list(REFERENCE["satellite"].hops), 30, 60),
}


def _times(output: str) -> list[float]:
    return sorted(map(float, re.findall(r"time=([\d.]+)", output)))


def through_tun(hops: list[Hop], warm_up: int, seconds: int) -> Figures:
    with tempfile.TemporaryDirectory(prefix="relayd-bench-") as folder, Network() as network:
        keyfile.create(f"{folder}/key")
        key, link = ("--key-file", f"{folder}/key"), network.link(network.host(), network.host())
        near, far, exit_ = link.near.host, link.far.host, f"{link.far.v4}:7000"
        far.relayd("exit", "--listen", exit_, "--tun", "tun0", "--tun-address", f"{_FAR}/24", *key)
        far.start("iperf3", "--server")
        with near.entered(), processes.Processes() as chain:
            entrance = processes.Path(chain, exit_, [flags_of(each) for each in hops], key).entrance
            entry = near.relayd(
                "entry", "--next", entrance, "--tun", "tun0", "--tun-address", f"{_NEAR}/24", *key
            )
            chain.ready()
            entry.wait_for(" listening on ")
            wait_until(lambda: not near.start("ping", "-c1", "-W2", _FAR).wait(), "the tunnel")
            idle = _times(near.run("ping", "-c", 20, "-i", 0.1, _FAR))
            ping = near.start("ping", "-c", 5 * (warm_up + seconds), "-i", 0.2, _FAR)
            flags = "--congestion", "cubic", "--omit", warm_up, "--time", seconds, "--json"
            result = json.loads(near.run("iperf3", "--client", _FAR, *flags))
            loaded = _times(ping.communicate()[0])
    return {
        SHARE: 100 * result["end"]["sum_received"]["bits_per_second"] / 8 / Path(tuple(hops)).capacity,
        IDLE: statistics.median(idle),
        LOADED: statistics.median(loaded),
        WORST: loaded[int(0.95 * len(loaded))],
    }


def run(section: Section) -> None:
    if not (section.has("iperf3", "iperf3") and section.has("ping", "iputils-ping")):
        return
    seconds = section.options.size(60, 2)
    cases = {
        name: partial(through_tun, hops, *section.options.size((warm_up, seconds - warm_up), (0, seconds)))
        for name, (hops, warm_up, _) in TCP_PATHS.items()
    }
    rows = section.medians(cases, 1)
    section.table(
        "Cubic TCP through --tun",
        f"""iperf3 for {seconds} s, keyed, with default settings; over the satellite, the first 30 s
        are left out. Capacity is the least of the links' rates, each less its loss.""",
        rows,
    )
    for name, row in rows.items():
        section.at_least(f"{name}: {SHARE}", row[SHARE], TCP_PATHS[name][2])
        section.at_most(f"{name}: {WORST}", row[WORST], 2 * row[IDLE] + 50)
