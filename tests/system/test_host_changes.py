"""Addresses, routes, interfaces and firewalls change under running nodes, and traffic goes on."""

import re
import time

import pytest

from tests.daemon.rig import eventually, waiting
from tests.system.hosts import (
    ENTRY_PORT,
    PORT,
    SERVER_PORT,
    at,
    client_of,
    ready,
    sample,
    start_entry,
    start_exit,
    tunnel_over,
)
from tests.tools_needed import unavailable

FAMILIES = pytest.mark.parametrize("family", ["v4", "v6"])
FAR_AWAY = {"v4": "10.77.200.1", "v6": "fd77:200::1"}


def two_uplinks(network, family):
    """Two links between two hosts. The far one has FAR_AWAY too, and the default route is by the first."""
    near, far = network.host(), network.host()
    first, second = network.link(near, far), network.link(near, far)
    far.add_address(FAR_AWAY[family])
    near.ip(f"route add default via {getattr(first.far, family)}")

    def fail_over():
        for end in (first.near, first.far):
            rule = f"type filter hook input priority 0; iifname {end.device} drop;"
            end.host.nft(f"table inet dark {{ chain input {{ {rule} }}; }}")
        near.ip(f"route replace default via {getattr(second.far, family)}")

    return near, far, second, fail_over


@FAMILIES
def test_an_entry_follows_the_default_route_to_another_uplink(network, key, family):
    near, far, second, fail_over = two_uplinks(network, family)
    exit, server = start_exit(far, FAR_AWAY[family], key)
    entry = start_entry(near, FAR_AWAY[family], key)
    ready(exit, entry)
    trips = client_of(near)
    trips.complete(server)
    fail_over()
    trips.complete(server)
    assert len(trips.sources) == 1
    assert f"now starts from {getattr(second.near, family)}" in entry.stderr


@FAMILIES
def test_an_exit_follows_the_route_to_its_server(network, key, family):
    near, far, second, fail_over = two_uplinks(network, family)
    server = far.udp(FAR_AWAY[family], SERVER_PORT)
    exit = near.serve("exit", at("127.0.0.1"), "--target", at(FAR_AWAY[family], SERVER_PORT), *key)
    ready(exit, start_entry(near, "127.0.0.1", key))
    trips = client_of(near)
    trips.complete(server)
    fail_over()
    trips.complete(server)
    assert getattr(second.near, family) in {source[0] for source in trips.sources}


def test_entries_leave_the_dead_one_of_a_routes_several_next_hops(network, key):
    near, far, second, fail_over = two_uplinks(network, "v4")
    first = f"10.77.{second.far.link - 1}.2"
    try:
        near.sysctl("ipv4.fib_multipath_hash_policy", 1)
    except FileNotFoundError:
        unavailable("multipath routes")
    near.ip(f"route replace default nexthop via {first} nexthop via {second.far.v4}")
    exit, server = start_exit(far, FAR_AWAY["v4"], key)
    addresses = [f"127.0.0.{number}" for number in range(1, 5)]  # each socket draws a next hop of its own
    ready(
        exit,
        *(
            near.relayd("entry", "--listen", at(each, ENTRY_PORT), "--next", at(FAR_AWAY["v4"]), *key)
            for each in addresses
        ),
    )
    fail_over()
    for address in addresses:
        client_of(near, address).complete(server)
        while waiting(server, 0.3):  # its stragglers must not pass for the next client's
            server.recv(70_000)


def test_a_new_temporary_ipv6_address_moves_no_client(network, key):
    (link,) = network.line(1)
    near, server = link.near.host, link.far.host.udp(link.far.v6, SERVER_PORT)
    exit = near.serve("exit", at("127.0.0.1"), "--target", at(link.far.v6, SERVER_PORT), *key)
    ready(exit, start_entry(near, "127.0.0.1", key))
    trips = client_of(near)
    trips.complete(server)
    near.ip(
        f"address add {link.near.v6}0/64 dev {link.near.device} nodad",
        f"address change {link.near.v6}/64 dev {link.near.device} nodad preferred_lft 0",
    )
    assert f"src {link.near.v6}0 " in near.run("ip", "route", "get", link.far.v6)
    trips.complete(server, count=75)  # three checks of the route
    assert len(trips.sources) == 1


def replace_interface(link):
    link.near.host.ip(f"link delete {link.near.device}")
    names = (f"name {end.device} address {end.mac}" for end in (link.near, link.far))
    link.near.host.ip("link add {} type veth peer {} netns {}".format(*names, link.far.host.path))
    link.bring_up()


def take_down_and_up(link):
    for end in (link.near, link.far):
        end.host.ip(f"address flush dev {end.device}", f"link set {end.device} down")
    time.sleep(0.7)  # long enough for a check of the route to fail
    link.bring_up()


@FAMILIES
@pytest.mark.parametrize("change", [replace_interface, take_down_and_up])
def test_both_ends_outlast_their_interface(network, key, family, change):
    (link,) = network.line(1)
    *_, trips, server = tunnel_over(link, key, family)
    change(link)
    trips.complete(server)
    assert len(trips.sources) == 1


@pytest.mark.parametrize("workers", [1, 2])
def test_link_local_addresses_outlast_their_interface(network, key, workers):
    (link,) = network.line(1)

    def add_addresses():
        for end in (link.near, link.far):
            end.host.ip(f"address add fe80::{end.side}/64 dev {end.device} nodad")

    add_addresses()
    address = f"fe80::2%{link.far.device}"
    exit, server = start_exit(link.far.host, address, (*key, "--workers", workers))
    ready(exit, start_entry(link.near.host, address, key))
    trips = client_of(link.near.host)
    trips.complete(server)
    replace_interface(link)
    add_addresses()
    trips.complete(server)


def refuse(host, match):
    host.nft(
        f"table inet wall {{ chain output {{ type filter hook output priority 0; {match} counter drop; }}; }}"
    )


def refused(host):
    return int(re.search(r"counter packets (\d+)", host.run("nft", "list", "ruleset"))[1])


def test_a_firewall_that_refuses_some_datagrams_moves_no_port_and_counts_as_loss(network, key):
    (link,) = network.line(1)
    near, far = link.near.host, link.far.host
    entry, _, trips, server = tunnel_over(link, key)
    sockets = near.run("ss", "-Hun")
    refuse(near, f"udp dport {PORT} numgen random mod 100 < 20")
    refuse(far, f"udp dport {SERVER_PORT} numgen random mod 100 < 5")
    for _ in range(30):
        for _ in range(30):
            trips.send()
        trips.complete(server, count=3)
    assert refused(far) > 0
    assert len(trips.sources) == 1
    assert near.run("ss", "-Hun").split()[2::4] == sockets.split()[2::4]
    status = near.status(entry)
    assert status["links"]["forward"]["loss"] == pytest.approx(0.2, abs=0.08)
    assert status["traffic"]["forward"]["drops"]["send_error"] == pytest.approx(refused(near), rel=0.05)
    assert "cannot reach" not in entry.stderr


@pytest.mark.parametrize(("percent", "code"), [(20, 0), (100, 1)])
def test_a_one_way_send_fails_only_if_the_firewall_lets_nothing_out(network, key, tmp_path, percent, code):
    (link,) = network.line(1)
    file, output = sample(tmp_path, 600_000), tmp_path / "out"
    receiver = link.far.host.serve("receive", at(link.far.v4), "--output", output, "--one-way", *key)
    ready(receiver)
    refuse(link.near.host, f"udp dport {PORT} numgen random mod 101 <= {percent}")
    flags = "--one-way", "--loss", "25%", "--hops", 1, "--rate", "5mbit", *key
    sender = link.near.host.relayd("send", file, "--next", at(link.far.v4), *flags)
    assert sender.popen.wait(60) == code, sender.stderr
    if code:
        assert "firewall" in sender.stderr
    else:
        eventually(lambda: "verified" in receiver.stdout)
