"""--tun between network namespaces, with the real ping and iperf3, and docs/ip.md as it stands."""

import json
import socket

import pytest

from relayd.planning import parse_loss
from tests.daemon.rig import eventually
from tests.pages import ROOT, commands
from tests.round_trips import RoundTrips
from tests.system.hosts import at, drops, ready, require_tun
from tests.tools_needed import require
from tools.netlab.shaping import Nftables, Shape

MTU = 1280
NO_PRIVILEGE = "setpriv", "--bounding-set=-all", "--inh-caps=-all"


@pytest.fixture(autouse=True)
def tools():
    require("ping", "iperf3", "setpriv")
    require_tun()


def pings(host, *arguments):
    return not host.start("ping", "-c", 1, "-W", 1, *arguments).wait()


def start_exit(host, key, **options):
    flags = "--tun", "tun0", "--tun-address", "10.9.0.1/24"
    return host.serve("exit", at("0.0.0.0"), *flags, *key, **options)


def start_entry(link, key, address, **options):
    flags = "--next", at(link.far.v4), "--tun", "tun0", "--tun-address", f"{address}/24"
    return link.near.host.relayd("entry", *flags, *key, **options)


def test_the_page_gives_ping_and_tcp_over_a_lossy_link(network, tmp_path, key):
    (tmp_path / "link.key").write_bytes(key[1].read_bytes())
    link = network.link(network.host(), network.host())
    Nftables().apply(link, Shape(parse_loss("10%")))
    hosts = {"near": (near := link.near.host), "far": (far := link.far.host)}
    far.ip("address add 192.0.2.3/32 dev lo")
    near.ip(f"route add 192.0.2.3 via {link.far.v4}")
    ready(*(hosts[at].relayd(*arguments, cwd=tmp_path) for at, arguments in commands(ROOT / "docs/ip.md")))
    eventually(lambda: pings(near, "-M", "do", "-s", MTU - 28, "10.9.0.1"))
    eventually(lambda: pings(near, "fd09::1") and pings(far, "fd09::2"))
    assert f" mtu {MTU} " in near.run("ip", "link", "show", "relayd0")
    assert f"| {MTU} with the default" in (ROOT / "docs/ip.md").read_text()
    far.start("iperf3", "--server")
    eventually(lambda: ":5201" in far.run("ss", "-ltn"))
    result = json.loads(near.run("iperf3", "--client", "fd09::1", "--bytes", "2M", "--reverse", "--json"))
    assert result["end"]["sum_received"]["bytes"] >= 2 << 20


def test_an_exit_keeps_its_entries_apart(network, key):
    far = network.host()
    links = [network.link(network.host(), far) for _ in range(3)]
    one, two, _ = (link.near.host for link in links)
    exit_ = start_exit(far, key)
    ready(exit_, start_entry(links[0], key, "10.9.0.2"), start_entry(links[1], key, "10.9.0.3"))
    eventually(lambda: pings(far, "10.9.0.2") and pings(far, "10.9.0.3"))
    start_entry(links[2], key, "10.9.0.2").wait_for("the exit refuses this entry's address")

    server, client = far.udp("10.9.0.1", 9), one.udp("10.9.0.2")
    two.ip("address add 10.9.0.2/32 dev lo")
    two.udp("10.9.0.2").sendto(b"from the wrong entry", ("10.9.0.1", 9))
    eventually(lambda: drops(far, exit_)["wrong_source"] == 1)
    with pytest.raises(BlockingIOError):
        server.recv(99, socket.MSG_DONTWAIT)
    client.connect(("10.9.0.1", 9))
    RoundTrips(client).complete(server)


def test_a_device_that_was_made_beforehand_needs_no_privilege_and_the_error_says_how(network, key):
    link = network.link(network.host(), network.host())
    near = link.near.host
    ready(start_exit(link.far.host, key))
    refused = start_entry(link, key, "10.9.0.2", prefix=NO_PRIVILEGE)
    assert refused.popen.wait(30) == 78
    near.run("sh", "-ec", refused.stderr.partition("have root do so first: ")[2])
    for _ in range(2):  # one that follows a clean stop gets the address too
        ready(entry := start_entry(link, key, "10.9.0.2", prefix=NO_PRIVILEGE))
        eventually(lambda: pings(near, "10.9.0.1"))
        assert entry.stop() == 0
        assert "refuses" not in entry.stderr


def test_an_exit_with_no_device_is_named_and_its_server_gets_no_packets(network, key):
    link = network.link(network.host(), network.host())
    server = link.far.host.udp("127.0.0.1", 9)
    ready(link.far.host.serve("exit", at("0.0.0.0"), "--target", 9, *key))
    (entry := start_entry(link, key, "10.9.0.2")).wait_for("the exit takes no IP packets")
    assert not pings(link.near.host, "10.9.0.1")
    with pytest.raises(BlockingIOError):
        server.recv(99, socket.MSG_DONTWAIT)
    link.near.host.ip("link delete tun0")
    assert entry.popen.wait(30) == 1
    assert "tun0 has been removed" in entry.stderr
