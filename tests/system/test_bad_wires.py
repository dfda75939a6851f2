"""Links that damage packets below UDP, or drop large ones and say nothing."""

import os
import random

import pytest

from tests.system.hosts import (
    assert_arrives,
    at,
    client_of,
    drops,
    ready,
    require_tun,
    sample,
    start_entry,
    start_exit,
    tunnel_over,
)
from tools.netlab.wire import FAR, Wire


@pytest.fixture
def hosts(network):
    require_tun()
    return network.host(), network.host()


@pytest.mark.parametrize("family", ["v4", "v6"])
def test_a_bad_udp_checksum_is_damage_and_not_overload(hosts, key, tmp_path, family):
    (near, far), rng, damaged = hosts, random.Random(0), []

    def flip_a_bit(packet):
        if len(packet) < 1000 or rng.random() > 0.01:
            return packet
        damaged.append(at := rng.randrange(48, len(packet)))
        return packet[:at] + bytes([packet[at] ^ 1 << rng.randrange(8)]) + packet[at + 1 :]

    file, output, sink = sample(tmp_path, 3_000_000), tmp_path / "out", at(FAR[family])
    with Wire(near, far, flip_a_bit):
        receiver = far.serve("receive", sink, "--output", output, *key)
        ready(receiver)
        assert_arrives(near.relayd("send", file, "--next", sink, "--rate", "20mbit", *key), file, output)
    counted = drops(far, receiver)
    assert (counted["damaged"], counted["socket_overflow"]) == (len(damaged), 0)
    assert len(damaged) > 10


def black_hole(packet):
    return packet if len(packet) <= 1280 else None


def test_a_tunnel_finds_an_mtu_that_no_icmp_tells_of(hosts, key):
    near, far = hosts
    with Wire(near, far, black_hole):
        exit, server = start_exit(far, FAR["v6"], key)
        entry = start_entry(near, FAR["v6"], key)
        ready(exit, entry)
        client_of(near, size=1300).complete(server, timeout=30)
        for host, node, direction in ((near, entry, "forward"), (far, exit, "return")):
            node.wait_for("drops packets above")
            assert 1232 - 8 <= host.status(node)["links"][direction]["mtu"] <= 1280 - 48


def test_a_file_finds_it_too_and_a_receiver_run_once_succeeds(hosts, key, tmp_path):
    near, far = hosts
    file, output, sink = sample(tmp_path, 500_000), tmp_path / "out", at(FAR["v4"])
    with Wire(near, far, black_hole):
        receiver = far.serve("receive", sink, "--output", output, "--once", *key)
        relay = near.serve("relay", at("127.0.0.1"), "--next", sink, *key)
        ready(receiver, relay)
        assert_arrives(near.relayd("send", file, "--next", at("127.0.0.1"), *key), file, output)
        assert receiver.popen.wait(30) == 0, receiver.stderr
    assert os.listdir(output) == [file.name]


def test_a_tunnel_sends_no_fragments_and_finds_the_mtu_that_the_kernel_tells_of(network, key):
    link = network.link(network.host(), network.host(), mtu=1300)
    entry, _, _, server = tunnel_over(link, key)
    near, trips = link.near.host, client_of(link.near.host, size=1300)

    def fragments():
        names, values = (line.split() for line in near.run("grep", "^Ip:", "/proc/net/snmp").splitlines())
        return int(values[names.index("FragCreates")])

    trips.complete(server)
    assert fragments() == 0
    assert near.status(entry)["links"]["forward"]["mtu"] == 1300 - 28
