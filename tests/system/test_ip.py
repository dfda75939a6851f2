"""--tun between network namespaces, with the real ping and iperf3, and docs/ip.md as it stands."""

import json
import random
import select
import socket
import time
from functools import partial

import pytest

from relayd.planning import parse_loss
from relayd.protocol.tunnel.sources import ROUTE_LIFE
from tests.daemon.rig import ended, eventually
from tests.pages import ROOT, commands
from tests.round_trips import RoundTrips
from tests.system.hosts import at, drops, ready, require_tun
from tests.tools_needed import require
from tools.netlab.shaping import Nftables, Shape

MTU = 1280
TIMESTAMPS = 12  # bytes of each TCP segment that this option takes
NO_ICMP = """table inet filter {
    chain input { type filter hook input priority 0; meta l4proto { icmp, ipv6-icmp } drop; }
}"""
NO_PRIVILEGE = "setpriv", "--bounding-set=-all", "--inh-caps=-all"


@pytest.fixture(autouse=True)
def tools():
    require("ping", "iperf3", "setpriv")
    require_tun()


def pings(host, *arguments):
    return not host.start("ping", "-c", 1, "-W", 1, *arguments).wait()


def start_exit(host, key, **options):
    flags = "--tun", "tun0", "--tun-address", "10.9.0.1/24", "--tun-address", "fd09::1/64"
    return host.serve("exit", at("0.0.0.0"), *flags, *key, **options)


def start_entry(link, key, address, *more, **options):
    flags = "--next", at(link.far.v4), "--tun", "tun0", "--tun-address", f"{address}/24"
    return link.near.host.relayd("entry", *flags, *more, *key, **options)


def start_both(network, key):
    """Return the two hosts, the entry and the exit, once packets cross in both families."""
    link = network.link(network.host(), network.host())
    ready(exit_ := start_exit(link.far.host, key))
    ready(entry := start_entry(link, key, "10.9.0.2", "--tun-address", "fd09::2/64"))
    eventually(lambda: pings(link.near.host, "10.9.0.1") and pings(link.near.host, "fd09::1"))
    return link.near.host, link.far.host, entry, exit_


def waiting(sock):
    """The datagrams that have come and have not been read."""
    found = []
    while select.select([sock], [], [], 0)[0]:
        found.append(sock.recv(99))
    return found


def gets_through(sender, server, address):
    """Whether a datagram arrives, soon or by the next call."""
    sender.sendto(b"hello", (address, server.getsockname()[1]))
    select.select([server], [], [], 0.1)
    return bool(waiting(server))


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


def test_ip_packets_cross_a_lossy_link_that_has_no_way_back(network, key):
    link = network.link(network.host(), network.host())
    near, far = link.near.host, link.far.host
    Nftables().apply(link, Shape(parse_loss("10%")))
    ready(exit_ := start_exit(far, (*key, "--one-way")))
    ready(entry := start_entry(link, key, "10.9.0.2", "--one-way", "--loss", "10%"))
    server, sender = far.udp("10.9.0.1", 9), near.udp("10.9.0.2")
    eventually(partial(gets_through, sender, server, "10.9.0.1"))
    mtu, arrived = json.loads(near.run("ip", "-json", "link", "show", "tun0"))[0]["mtu"], set()
    assert 1000 < mtu < 1200  # so that each IP packet fits one of the link's
    for number in range(200):
        sender.sendto((b"%d" % number).ljust(mtu - 28), ("10.9.0.1", 9))
        time.sleep(0.002)
        arrived.update(waiting(server))
    eventually(
        lambda: arrived.update(waiting(server)) or len(arrived - {b"hello"}) >= 196
    )  # 180 with no repair
    traffic = far.status(exit_)["traffic"]
    assert (traffic["forward"]["datagrams_recovered"] > 0, traffic["return"]["bytes_sent"]) == (True, 0)
    assert "warning" not in entry.stderr + exit_.stderr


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


def test_the_entry_that_started_first_cannot_take_a_running_entrys_address(network, key):
    far = network.host()
    links = [network.link(network.host(), far) for _ in range(2)]
    one, two = (link.near.host for link in links)
    ready(exit_ := start_exit(far, key), first := start_entry(links[0], key, "10.9.0.2"))
    eventually(lambda: pings(far, "10.9.0.2"))
    ready(start_entry(links[1], key, "10.9.0.3", "--tun-address", "fd09::3/64"))
    eventually(lambda: pings(far, "10.9.0.3") and pings(far, "fd09::3"))

    one.ip("address add 10.9.0.3/24 dev tun0", "address add fd09::3/64 dev tun0")
    first.wait_for("the exit refuses this entry's address")
    for address, exits in ("10.9.0.3", "10.9.0.1"), ("fd09::3", "fd09::1"):
        exit_.wait_for(f"refusing the address {address} ")
        owner, other = two.udp(address, 9), one.udp(address, 9)
        eventually(partial(gets_through, far.udp(exits), owner, address))
        assert waiting(other) == []
        assert exit_.stderr.count(f"refusing the address {address} ") == 1


@pytest.mark.parametrize(("family", "exits"), [("v4", "10.9.0.1"), ("v6", "fd09::1")])
def test_an_entry_sends_only_from_what_the_exits_host_routes_to_it(network, key, family, exits):
    near, far, entry, exit_ = start_both(network, key)
    lan = network.link(far, network.host())
    neighbour, own = getattr(lan.far, family), getattr(lan.near, family)
    behind = {"v4": "192.168.7.7", "v6": "fd07::7"}[family]
    server, senders = far.udp(exits, 9), {}
    for source in neighbour, own, behind:
        near.add_address(source)
        senders[source] = near.udp(source)
        for _ in range(3):
            senders[source].sendto(b"forged", (exits, 9))
    eventually(lambda: drops(far, exit_)["wrong_source"] == 9 or select.select([server], [], [], 0)[0])
    assert waiting(server) == []
    assert [exit_.stderr.count(f"refusing the address {source} ") for source in senders] == [1, 1, 1]

    # A route counts from any table, and whichever source address it prefers.
    rule = f"rule add to {behind} table 7"
    far.run("ip", "-4" if family == "v4" else "-6", *rule.split())
    far.ip(f"route add {behind} dev tun0 src {own} table 7")
    eventually(lambda: gets_through(senders[behind], server, exits))
    far.ip(f"route delete {behind} table 7")
    time.sleep(ROUTE_LIFE)
    waiting(server)
    assert not gets_through(senders[behind], server, exits)

    near.add_address(neighbour, "tun0")  # nor does it help to claim the address
    entry.wait_for("the exit refuses this entry's address")
    assert not gets_through(senders[neighbour], server, exits)


def test_an_exit_cannot_send_as_a_host_on_the_entrys_network(network, key):
    near, far, entry, _ = start_both(network, key)
    lan = network.link(near, network.host())
    near.ip(f"route add default via {lan.far.v4}", f"route add default via {lan.far.v6}")
    cases = ("10.9.0.2", lan.far.v4, "198.51.100.7"), ("fd09::2", lan.far.v6, "2001:db8::7")
    for entrys, neighbour, distant in cases:
        server = near.udp(entrys, 9)
        far.add_address(neighbour)
        far.add_address(distant)
        far.udp(neighbour).sendto(b"forged", (entrys, 9))
        entry.wait_for(f"refusing the address {neighbour} from the exit", 10)
        assert waiting(server) == []
        eventually(partial(gets_through, far.udp(distant), server, entrys))


def test_tcp_between_hosts_with_a_larger_mtu_needs_no_icmp(network, key):
    near, far, entry, exit_ = start_both(network, key)
    lans = [network.link(network.host(), router) for router in (near, far)]
    for lan, other in lans, lans[::-1]:
        router = lan.far.host
        router.sysctl("ipv4.ip_forward", 1)
        router.sysctl("ipv6.conf.all.forwarding", 1)
        router.ip(f"route add {other.near.v4} dev tun0", f"route add {other.near.v6} dev tun0")
        lan.near.host.ip(f"route add default via {lan.far.v4}", f"route add default via {lan.far.v6}")
        lan.near.host.nft(NO_ICMP)
    client, server = (lan.near for lan in lans)
    data = random.Random(0).randbytes(100_000)
    for family, address, headers in (socket.AF_INET, server.v4, 40), (socket.AF_INET6, server.v6, 60):
        with server.host.entered():
            listener = socket.create_server((address, 9), family=family)
        with client.host.entered():
            caller = socket.create_connection((address, 9), timeout=20)
        with listener, caller, listener.accept()[0] as called:
            called.settimeout(20)
            for sender, receiver in (caller, called), (called, caller):
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, len(data))
                sender.sendall(data)
                with receiver.makefile("rb") as stream:
                    assert stream.read(len(data)) == data
                segment = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
                assert segment == MTU - headers - TIMESTAMPS
    assert "refusing" not in entry.stderr + exit_.stderr


def test_a_healthy_start_warns_of_nothing(network, key):
    *_, entry, exit_ = start_both(network, key)
    assert "warning" not in entry.stderr + exit_.stderr


def test_a_device_that_goes_down_and_up_gets_its_addresses_back(network, key):
    near, far, entry, exit_ = start_both(network, key)
    for host in near, far:
        host.ip("link set tun0 down")
    for node in entry, exit_:
        node.wait_for("tun0 is down", 10)
    for host in near, far:
        host.ip("link set tun0 up")
    eventually(lambda: pings(near, "fd09::1") and pings(near, "10.9.0.1"))


def test_a_device_that_was_made_beforehand_keeps_ipv6_under_a_small_mtu(network, key):
    link = network.link(network.host(), network.host())
    near = link.near.host
    near.ip("tuntap add tun0 mode tun", "link set tun0 up", "address add fd09::2/64 dev tun0")
    ready(start_exit(link.far.host, key), start_entry(link, key, "10.9.0.2", "--mtu", 1200))
    assert "fd09::2/64" in near.run("ip", "address", "show", "tun0")
    eventually(lambda: pings(near, "-M", "do", "-s", MTU - 48, "fd09::1"))


def test_a_node_stops_with_one_line_when_its_device_is_removed(network, key):
    near, far, entry, exit_ = start_both(network, key)
    for host, node in (near, entry), (far, exit_):
        host.ip("link delete tun0")
        assert ended(node, 1).stderr.count("tun0 has been removed") == 1


def test_a_node_with_no_privilege_waits_for_its_device_and_says_how_to_make_it(network, key):
    link = network.link(network.host(), network.host())
    near = link.near.host
    ready(start_exit(link.far.host, key))
    (early := start_entry(link, key, "10.9.0.2", prefix=NO_PRIVILEGE)).wait_for("have root do so first: ")
    near.run("sh", "-ec", early.stderr.partition("have root do so first: ")[2].splitlines()[0])
    eventually(lambda: pings(near, "10.9.0.1"))
    early.wait_for("tun0 is ready")
    assert early.stop() == 0

    ready(entry := start_entry(link, key, "10.9.0.2", prefix=NO_PRIVILEGE))  # the address is free at once
    eventually(lambda: pings(near, "10.9.0.1"))
    assert entry.stop() == 0
    assert "warning" not in entry.stderr


def test_an_exit_with_no_device_is_named_and_its_server_gets_no_packets(network, key):
    link = network.link(network.host(), network.host())
    server = link.far.host.udp("127.0.0.1", 9)
    ready(link.far.host.serve("exit", at("0.0.0.0"), "--target", 9, *key))
    start_entry(link, key, "10.9.0.2").wait_for("the exit takes no IP packets")
    assert not pings(link.near.host, "10.9.0.1")
    with pytest.raises(BlockingIOError):
        server.recv(99, socket.MSG_DONTWAIT)
