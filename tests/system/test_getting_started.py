"""docs/getting-started.md, run as it stands on three hosts made of network namespaces."""

import shutil

from tests.namespaces_needed import require_namespaces
from tests.pages import ROOT, commands
from tests.round_trips import RoundTrips
from tools.netlab.hosts import Network, wait_until


def test_the_getting_started_page_works(tmp_path):
    require_namespaces()
    for name in ("README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    with Network() as network:
        hosts = {name: network.host() for name in ("near", "middle", "far")}
        links = network.link(hosts["near"], hosts["middle"]), network.link(hosts["middle"], hosts["far"])
        for number, host in enumerate(hosts.values(), 1):
            host.ip(f"address add 192.0.2.{number}/32 dev lo")
        for number, link in enumerate(links, 1):
            link.near.host.ip(f"route add 192.0.2.{number + 1} via {link.far.v4}")
        serving, ran = {}, []
        for where, arguments in commands(ROOT / "docs/getting-started.md"):
            if "--listen" in arguments and where in serving:
                assert serving[where].stop() == 0
            process = hosts[where].relayd(*arguments, cwd=tmp_path)
            if "--listen" in arguments:
                serving[where] = process
                process.wait_for(" listening on ")
            else:
                assert process.popen.wait(60) == 0, process.stderr
            if arguments[0] == "entry":
                client = hosts["near"].udp("127.0.0.1")
                client.connect(("127.0.0.1", 5000))
                RoundTrips(client).complete(hosts["far"].udp("127.0.0.1", 5000))
            ran.append(arguments[0])
        wait_until((tmp_path / "incoming/LICENSE").exists, "the one-way file")
    files, tunnel = ["keygen", "receive", "relay", "send", "trace", "status"], ["exit", "entry"]
    assert ran == [*files, *tunnel, "receive", "relay", "send"]
    for name in ("README.md", "LICENSE"):
        assert (tmp_path / "incoming" / name).read_bytes() == (ROOT / name).read_bytes()
