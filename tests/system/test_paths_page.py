"""Several paths between network namespaces, and docs/paths.md as it stands."""

import shutil

from relayd.planning import parse_loss
from tests.daemon.rig import eventually
from tests.pages import ROOT, commands
from tests.round_trips import RoundTrips
from tests.system.hosts import assert_arrives, at, ready, sample
from tools.netlab.shaping import Nftables, Shape


def test_the_page_works_while_each_path_in_turn_is_cut(network, tmp_path, key):
    shutil.copy(ROOT / "README.md", tmp_path)
    shutil.copy(key[1], tmp_path / "link.key")
    hosts = {name: network.host() for name in ("near", "middle", "far")}
    near, middle, far = hosts.values()
    radio, onward, modem = network.link(near, middle), network.link(middle, far), network.link(near, far)
    for link, number in ((radio, 2), (onward, 3), (modem, 3)):
        link.far.host.ip(f"address replace 192.0.2.{number}/32 dev lo")
        link.near.host.ip(f"route add 192.0.2.{number} via {link.far.v4}")
    ran = {}
    for where, arguments in commands(ROOT / "docs/paths.md"):
        process = ran[arguments[0]] = hosts[where].relayd(*arguments, cwd=tmp_path)
        if "--listen" in arguments:
            ready(process)
        else:
            assert process.popen.wait(60) == 0, process.stderr
    assert (tmp_path / "incoming/README.md").read_bytes() == (ROOT / "README.md").read_bytes()
    assert all(f"by 192.0.2.{number}:4750" in ran["status"].stdout for number in (2, 3))

    def are_up(*wanted):
        eventually(lambda: tuple(each["up"] for each in near.status(ran["entry"])["paths"]) == wanted)

    client, server = near.udp("127.0.0.1"), far.udp("127.0.0.1", 5000)
    client.connect(("127.0.0.1", 5000))
    trips = RoundTrips(client)
    for cut in (modem, onward):
        are_up(True, True)
        Nftables().apply(cut, Shape(parse_loss("100%")))
        trips.complete(server, 50)
        are_up(cut is modem, cut is onward)
        Nftables().apply(cut, Shape())
    assert len(trips.sources) == 1


def test_paths_to_one_address_leave_by_the_interfaces_that_they_name(network, tmp_path, key):
    near, far = network.host(), network.host()
    links = network.link(near, far), network.link(near, far)
    far.ip("address add 192.0.2.3/32 dev lo")
    for metric, link in enumerate(links):
        Nftables().apply(link, Shape(rate=2e6))
        near.ip(f"route add 192.0.2.3 via {link.far.v4} metric {metric}")
        near.sysctl(f"ipv4.conf.{link.near.device}.rp_filter", 2)
    ready(far.serve("receive", at("0.0.0.0"), "--output", tmp_path / "out", *key))
    file = sample(tmp_path, 6_000_000)
    nexts = (f"--next={at('192.0.2.3')}@{link.near.device}" for link in links)
    assert_arrives(near.relayd("send", file, *nexts, *key), file, tmp_path / "out")
    sent = {
        row[0]: int(row[9]) for row in map(str.split, near.run("tail", "+3", "/proc/net/dev").splitlines())
    }
    assert min(sent[f"{link.near.device}:"] for link in links) > 1_500_000
