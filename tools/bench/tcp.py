"""TCP over long lossy links: relayd beside wireguard-go and kcptun, on the scoreboard's fetches."""

from dataclasses import replace
from functools import partial

from tools.bench import peers
from tools.bench.report import Figures, Section
from tools.scoreboard.model import Carrier, Draw, Run
from tools.scoreboard.real.runs import attempt
from tools.scoreboard.real.tunnels import Tunnel, tun
from tools.scoreboard.rows import LONG

_TCP = {"Cubic": Carrier.CUBIC, "BBR": Carrier.BBR}


def fetch(run: Run, tunnel: Tunnel) -> Figures:
    result = attempt(run, tunnel)
    traffic, delivered = result.traffic, result.delivered
    cost = (
        {"wire bytes a byte": max(traffic.forward_bytes, traffic.back_bytes) / delivered} if delivered else {}
    )
    return {"seconds": result.seconds, "done %": 100 * delivered / run.load.size} | cost


def run(section: Section) -> None:
    if not section.has_namespaces():
        return
    tunnels: dict[str, Tunnel] = {"--tun": tun}
    if section.has("wireguard-go", "wireguard-go") and section.has("wg", "wireguard-tools"):
        tunnels["wireguard-go"] = peers.wireguard
        tunnels["wireguard-go in relayd"] = partial(peers.wireguard, through_relayd=True)
    ways = {f"{name}, {tcp}": (_TCP[tcp], tunnel) for name, tunnel in tunnels.items() for tcp in _TCP}
    # kcptun ends TCP at each side, so the kind of TCP plays no part.
    if section.has("kcptun-client", "kcptun"):
        ways["kcptun, defaults"] = Carrier.CUBIC, peers.kcptun_with().end_to_end
        ways["kcptun, fast3 with FEC 10:3"] = Carrier.CUBIC, peers.kcptun(10, 3, "aes", 1024).end_to_end
    for name, row in LONG.items():
        case = row(Draw(0, 0))
        case = section.options.size(case, replace(case, load=replace(case.load, seconds=3)))
        cases = {f"{name}: {way}": partial(fetch, case.run(tcp, 0), via) for way, (tcp, via) in ways.items()}
        method = f"""One fetch on a new connection, through a tunnel that is already up. It is cut off after
            {case.load.seconds:g} s. Wire bytes are those of IP packets on the busiest link."""
        section.table(name, method, section.medians(cases, 1))
