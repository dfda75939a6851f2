"""Ordinary uses of UDP: a port for each query, groups and broadcasts, and marks."""

import re
import signal
import socket
import struct
import time

import pytest

from tests.daemon.rig import waiting
from tests.round_trips import RoundTrips
from tests.system.hosts import (
    ENTRY_PORT,
    PORT,
    SERVER_PORT,
    at,
    client_of,
    drops,
    ready,
    start_entry,
    start_exit,
    tunnel_over,
)
from tests.tools_needed import require

GROUPS = {"v4": "239.77.0.1", "v6": "ff15::77"}


def query(host, server, number):
    """One round trip from a new socket, and from an address of its own so that no two are alike."""
    with host.entered(), socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(10)
        client.bind((f"127.1.{number // 200}.{number % 200 + 1}", 0))
        client.sendto(b"%d" % number, ("127.0.0.1", ENTRY_PORT))
        server.sendto(*server.recvfrom(99))
        assert client.recv(99) == b"%d" % number


@pytest.mark.parametrize(("limit", "queries"), [("none", 4300), ("descriptors", 600), ("ports", 600)])
def test_new_clients_keep_coming_and_a_long_lived_one_keeps_its_port(network, key, limit, queries):
    require("prlimit")
    host = network.host()
    server = host.udp("127.0.0.1", SERVER_PORT)
    server.settimeout(10)
    if limit == "ports":
        host.sysctl("ipv4.ip_local_port_range", "40000 40199")
    prefix = ("prlimit", "--nofile=256:256") if limit == "descriptors" else ()
    exit = host.serve("exit", at("127.0.0.1"), "--target", SERVER_PORT, *key, prefix=prefix)
    ready(exit, start_entry(host, "127.0.0.1", key))
    trips = client_of(host)
    trips.complete(server)
    time.sleep(0.2)
    while waiting(server):
        server.recv(999)
    for number in range(queries):
        query(host, server, number)
    trips.complete(server)
    assert len(trips.sources) == 1
    assert drops(host, exit)["too_many_clients"] == drops(host, exit)["send_error"] == 0


def test_an_exit_with_no_room_says_where_the_clients_come_from(network, key):
    require("prlimit")
    host = network.host()
    host.udp("127.0.0.1", SERVER_PORT)
    exit = host.serve("exit", at("127.0.0.1"), "--target", SERVER_PORT, *key, prefix=("prlimit", "-n40:40"))
    ready(exit, entry := start_entry(host, "127.0.0.1", key))
    entry.popen.send_signal(signal.SIGSTOP)  # so that they all come at once
    for _ in range(200):
        host.udp("127.0.0.1", 0).sendto(b"x", ("127.0.0.1", ENTRY_PORT))
    entry.popen.send_signal(signal.SIGCONT)
    exit.wait_for("refusing new clients behind the previous node at 127.0.0.1:")


def join(host, end, group):
    sock = host.udp(group, SERVER_PORT)
    with host.entered():
        index = socket.if_nametoindex(end.device)
    if ":" in group:
        request = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        request = socket.inet_aton(group) + bytes(4) + struct.pack("I", index)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return sock


def route_groups(end):
    end.host.ip(
        f"route replace 239.0.0.0/8 dev {end.device}",
        f"route replace multicast ff15::/16 dev {end.device} table local",
    )


class Caller:
    """A client that sends to many, and takes answers from anyone."""

    def __init__(self, host, address):
        self._sock, self._to = host.udp("::" if ":" in address else "0.0.0.0"), (address, ENTRY_PORT)
        self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self.fileno, self.recvfrom = self._sock.fileno, self._sock.recvfrom

    def send(self, datagram):
        self._sock.sendto(datagram, self._to)


@pytest.mark.parametrize(
    ("listen", "sent_to", "target", "workers"),
    [
        (GROUPS["v4"], GROUPS["v4"], GROUPS["v4"], 1),
        (GROUPS["v6"], GROUPS["v6"], GROUPS["v6"], 2),
        ("10.77.1.255", "10.77.1.255", "10.77.3.255", 1),
        ("::", "10.77.1.255", "10.77.3.255", 2),
    ],
    ids=["IPv4 group", "IPv6 group", "broadcast", "broadcast to a wildcard"],
)
def test_groups_and_broadcasts_cross_once_and_are_answered(network, key, listen, sent_to, target, workers):
    access, link, lan = network.line(3)
    for end in (access.near, access.far, lan.near):
        route_groups(end)
    is_group = target in GROUPS.values()
    server = join(lan.far.host, lan.far, target) if is_group else lan.far.host.udp("0.0.0.0", SERVER_PORT)
    exit = link.far.host.serve("exit", at(link.far.v4), "--target", at(target, SERVER_PORT), *key)
    entry = start_entry(link.near.host, link.far.v4, (*key, "--workers", workers), listen)
    ready(exit, entry)
    RoundTrips(Caller(access.near.host, sent_to)).complete(server, count=20)
    assert drops(link.near.host, entry)["socket_overflow"] == 0


@pytest.mark.parametrize("family", ["v4", "v6"])
def test_an_entry_joins_its_group_wherever_the_route_to_it_leads(network, key, family):
    host = network.host()
    exit, server = start_exit(host, "127.0.0.1", key)
    entry = start_entry(host, "127.0.0.1", key, GROUPS[family])
    ready(exit, entry)
    entry.wait_for(f"cannot join {GROUPS[family]}")
    for _ in range(2):
        link = network.link(network.host(), host)
        for end in (link.near, link.far):
            route_groups(end)
        RoundTrips(Caller(link.near.host, GROUPS[family])).complete(server)


def count(host, hook, **matches):
    rules = "".join(f'{match} counter comment "{name}"; ' for name, match in matches.items())
    host.nft(f"table inet count {{ chain counted {{ type filter hook {hook} priority 0; {rules}}}; }}")

    def read():
        found = re.findall(r'packets (\d+) bytes \d+ comment "(\w+)"', host.run("nft", "list", "ruleset"))
        return {name: int(packets) for packets, name in found}

    return read


@pytest.mark.parametrize(("family", "ip"), [("v4", "ip"), ("v6", "ip6")])
def test_links_carry_both_marks_and_applications_the_dscp_alone(network, key, family, ip):
    (link,) = network.line(1)
    *_, trips, server = tunnel_over(link, (*key, "--dscp", "af41", "--fwmark", "0xca6c"), family)
    marked = f"{ip} dscp 34 meta mark 0xca6c"
    near = count(
        link.near.host, "output", link=f"udp dport {PORT}", marked=f"udp dport {PORT} {marked}",
        client=f"udp sport {ENTRY_PORT} ip dscp 34 meta mark 0",
    )  # fmt: skip
    far = count(
        link.far.host, "output", link=f"udp sport {PORT}", marked=f"udp sport {PORT} {marked}",
        server=f"udp dport {SERVER_PORT} ip dscp 34 meta mark 0",
    )  # fmt: skip
    trips.complete(server)
    for counts in (near(), far()):
        assert counts["link"] == counts["marked"]
        assert min(counts.values()) >= 10


def test_a_reload_changes_the_marks_and_so_the_route(network, key, tmp_path):
    (link,) = network.line(1)
    near, file = link.near.host, tmp_path / "entry.toml"
    near.ip(f"rule add not fwmark 7 to {link.far.v4} unreachable")
    settings = f'role = "entry"\nlisten = {ENTRY_PORT}\nnext = "{at(link.far.v4)}"\nkey-file = "{key[1]}"\n'
    file.write_text(settings + "dscp = 10")
    exit, server = start_exit(link.far.host, link.far.v4, key)
    entry = near.relayd("run", file)
    ready(exit, entry)
    entry.wait_for("cannot reach")
    file.write_text(settings + "fwmark = 7")
    entry.popen.send_signal(signal.SIGHUP)
    entry.wait_for("reloaded")
    unmarked = count(near, "output", replies=f"udp sport {ENTRY_PORT} ip dscp 0")
    client_of(near).complete(server)
    assert unmarked()["replies"] >= 10


def test_a_fwmark_without_the_capability_is_refused_with_the_mend(network):
    require("setpriv")
    plain = "setpriv", "--bounding-set=-all", "--inh-caps=-all"
    node = network.host().serve("relay", at("127.0.0.1"), "--next", 7001, "--fwmark", 1, prefix=plain)
    assert node.popen.wait(40) == 78
    assert "AmbientCapabilities" in node.stderr
