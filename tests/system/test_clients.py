"""iperf3 and WireGuard, unchanged, through relayd over four hops of 20% loss."""

import json
import time
from functools import partial

from tests.daemon.rig import eventually
from tests.namespaces_needed import require_wires
from tools.bench import peers
from tools.bench.tunnel import payload_bytes
from tools.scoreboard.model import Bulk, Carrier, Live, Run
from tools.scoreboard.paths import link, path
from tools.scoreboard.real import tunnels
from tools.scoreboard.real.rig import rig_for
from tools.scoreboard.real.runs import carry_load
from tools.scoreboard.real.tunnels import SERVER_PORT

PATHS = (path(link(None, 0, 20), 4),)
# iperf3 stops counting while the stream's tail is in repair, so nftables counts too.
COUNTER = f"""table ip count {{
    counter arrived {{}}
    chain input {{
        type filter hook input priority 0
        udp dport {SERVER_PORT} udp length 1208 counter name arrived
    }}
}}"""


def test_iperf3_keeps_its_stream():
    require_wires("nft", "iperf3", "ss", "socat")
    # With the default latency, this would also test that the machine never stalls a node for 50 ms.
    with rig_for(Run(PATHS, Live(500, 1200, 2), Carrier.TUNNEL, seed=0, latency=0.4)) as rig:
        host, port, _ = tunnels.udp(rig)
        rig.far.nft(COUNTER)
        peers.start(rig.far, SERVER_PORT, "iperf3", "--server", "--bind", host, "--port", SERVER_PORT)
        # iperf3 expects its TCP control connection at the stream's address. A Unix socket takes it across.
        control = rig.folder / "control"
        rig.far.start("socat", f"UNIX-LISTEN:{control}", f"TCP4:{host}:{SERVER_PORT},nodelay")
        rig.near.start("socat", f"TCP4-LISTEN:{port},nodelay", f"UNIX-CONNECT:{control},retry=30")
        eventually(lambda: rig.near.run("ss", "-Hltn", f"sport = :{port}"))
        rig.wires.start_clock()
        stream = "--udp", "--length", 1200, "--bitrate", 8 * 1200 * 500, "--window", "200K", "--time", 2
        end = json.loads(rig.near.run("iperf3", "--client", host, "--port", port, *stream, "--json"))["end"]
        time.sleep(0.65)
        counter = json.loads(rig.far.run("nft", "--json", "list counter ip count arrived"))["nftables"][-1]
        sent, wire_bytes = end["sum_sent"], payload_bytes(rig.wires.traffic())
    assert 0.99 <= counter["counter"]["packets"] / sent["packets"] <= 1
    assert end["sum_received"]["bytes"] / sent["bytes"] > 0.75  # it may miss the last 0.4 s
    assert wire_bytes / sent["bytes"] > 1 / 0.8  # nothing less could cross a link that is really lossy


def test_tcp_inside_wireguard_connects_and_delivers():
    require_wires("wireguard-go", "wg")
    with rig_for(Run(PATHS, Bulk(500_000, 60), Carrier.CUBIC, seed=0)) as rig:
        result = carry_load(rig, partial(peers.wireguard, through_relayd=True))
    assert result.delivered == 500_000
    assert payload_bytes(result.traffic) / result.delivered > 1 / 0.8
