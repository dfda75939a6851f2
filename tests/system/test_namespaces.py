"""Real nodes on hosts made of network namespaces meet what real hosts do to them."""

import ctypes
import json
import os
import re
import signal
import socket
from pathlib import Path

import pytest

from relayd.planning import independent
from tests.daemon.rig import stored, waiting
from tests.system.hosts import PORT, assert_arrives, at, client_of, ready, sample, start_entry, start_exit
from tests.tools_needed import require, unavailable
from tools.netlab.chain import Chain
from tools.netlab.hosts import wait_until
from tools.netlab.probe import TRAIN, probe
from tools.netlab.shaping import Shape, choose_shaper

SYS_PIDFD_GETFD = 438


def add_second_address(link, family):
    """Give the far end an address that its kernel would never choose to reply from."""
    first, peer = getattr(link.far, family), getattr(link.near, family)
    second, options = first[:-1] + "9", "/24" if family == "v4" else "/64 nodad preferred_lft 0"
    link.far.host.ip(f"address add {second}{options} dev {link.far.device}")
    assert f"src {first} " in link.far.host.run("ip", "route", "get", peer)
    return second


@pytest.mark.parametrize(("wildcard", "family"), [("0.0.0.0", "v4"), ("::", "v6"), ("::", "v4")])
def test_a_host_with_two_addresses_answers_from_the_one_contacted(network, key, wildcard, family):
    access, link = network.line(2)
    entry_address, exit_address = (add_second_address(each, family) for each in (access, link))
    exit, server = start_exit(link.far.host, wildcard, key)
    ready(exit, start_entry(link.near.host, exit_address, key, wildcard))
    for address in (entry_address, getattr(access.far, family)):
        trips = client_of(access.near.host, address)
        trips.complete(server)
        assert len(trips.sources) == 1
        while waiting(server, 0.2):  # or the next client would take this one's last requests for its own
            server.recv(999)


def test_a_flow_survives_a_new_port_from_a_nat(network, key):
    inside, outside = network.line(2)

    def map_to(port):
        """Connection tracking knows nothing of another zone's mappings, as if they had expired."""
        inside.far.host.nft(f"""flush ruleset
            table ip nat {{
                chain forget {{ type filter hook prerouting priority raw; ct zone set {port}; }}
                chain translate {{
                    type nat hook postrouting priority srcnat
                    udp dport {PORT} snat to {outside.near.v4}:{port}
                }}
            }}""")
        outside.far.host.nft(f"""flush ruleset
            table ip watch {{
                chain input {{ type filter hook input priority 0; udp sport {port} counter; }}
            }}""")

    map_to(4000)
    exit, server = start_exit(outside.far.host, outside.far.v4, key)
    ready(exit, start_entry(inside.near.host, outside.far.v4, key))
    trips = client_of(inside.near.host)
    trips.complete(server)
    for port in (4001, 4002):
        map_to(port)
        trips.complete(server)
        assert re.search("counter packets [1-9]", outside.far.host.run("nft", "list", "ruleset"))
    assert len(trips.sources) == 1  # the server noticed nothing


@pytest.mark.parametrize("family", ["v4", "v6"])
def test_nodes_start_before_their_addresses_and_routes(network, key, family):
    link = network.link(network.host(), network.host(), up=False)
    address = getattr(link.far, family)
    exit, server = start_exit(link.far.host, address, key)
    entry = start_entry(link.near.host, address, key)
    ready(exit, entry)
    exit.wait_for(f"this host has no address {address}")
    entry.wait_for(f"cannot reach {at(address)}")
    trips = client_of(link.near.host)
    trips.send()
    link.bring_up()
    trips.complete(server)


def test_a_node_follows_a_change_of_its_own_address(network, key):
    (link,) = network.line(1)
    exit, server = start_exit(link.far.host, link.far.v4, key)
    ready(exit, start_entry(link.near.host, link.far.v4, key))
    trips = client_of(link.near.host)
    trips.complete(server)
    device = f"/24 dev {link.near.device}"
    link.near.host.ip(f"address delete {link.near.v4}{device}", f"address add {link.near.v4}0{device}")
    trips.complete(server)
    assert len(trips.sources) == 1


def test_hops_mix_ipv4_and_ipv6(network, key):
    first, second, third = network.line(3)
    exit, server = start_exit(third.far.host, third.far.v4, key, target="::1")
    nodes = (
        exit,
        second.far.host.serve("relay", at(second.far.v6), "--next", at(third.far.v4), *key),
        first.far.host.serve("relay", at(first.far.v4), "--next", at(second.far.v6), *key),
        start_entry(first.near.host, first.far.v4, key),
    )
    ready(*nodes)
    client_of(first.near.host, size=20_000).complete(server)  # so that the wire's packets are full
    assert not any("MTU" in node.stderr for node in nodes)


@pytest.mark.parametrize(
    ("narrow", "family", "headers"),
    [("its own link", "v4", 20 + 8), ("a link beyond a router", "v6", 40 + 8)],
)
def test_a_smaller_mtu_is_named_and_the_file_arrives(network, key, tmp_path, narrow, family, headers):
    mtu, links = 1300, network.line(2 if narrow == "its own link" else 3)
    first, last = links[0], links[-1]
    for end in (last.near, last.far):
        end.host.ip(f"link set {end.device} mtu {mtu}")
    file, output, sink = sample(tmp_path, 200_000), tmp_path / "out", at(getattr(last.far, family))
    relay = first.far.host.serve("relay", at(first.far.v4), "--next", sink, *key)
    ready(relay, last.far.host.serve("receive", sink, "--output", output, *key))
    assert_arrives(first.near.host.relayd("send", file, "--next", at(first.far.v4), *key), file, output)
    assert re.findall(r"packets above (\w+)", relay.stderr) == [str(mtu - headers)]
    assert "fragments" not in relay.stderr


def test_one_way_packets_that_are_too_big_go_in_fragments_and_the_mend_is_named(network, key, tmp_path):
    link = network.link(network.host(), network.host(), mtu=1300)
    file, output, sink = sample(tmp_path, 50_000), tmp_path / "out", at(link.far.v4)
    ready(receiver := link.far.host.serve("receive", sink, "--output", output, "--one-way", "--once", *key))
    flags = "--one-way", "--loss", "0%", "--hops", 1, "--mtu", 1400, *key
    sender = link.near.host.relayd("send", file, "--next", sink, *flags)
    assert_arrives(receiver, file, output)
    assert re.findall(r"--mtu (\w+)", sender.stderr) == [str(1300 - 20 - 8)]


def test_a_smaller_mtu_on_the_way_back_is_named_and_datagrams_arrive(network, key):
    link = network.link(network.host(), network.host(), mtu=1300)
    exit, server = start_exit(link.far.host, link.far.v4, key)
    ready(exit, start_entry(link.near.host, link.far.v4, key))
    client_of(link.near.host, size=20_000).complete(server)
    assert re.findall(r"packets above (\w+)", exit.stderr) == [str(1300 - 20 - 8)]


def test_a_file_crosses_links_that_lose_whole_gso_trains(network, tmp_path):
    links, shaper = network.line(2), choose_shaper(network)
    for link in links:
        shaper.apply(link, Shape(independent(0.2), whole_trains=True))
    assert probe(links[0].near, links[0].far).mean_run >= TRAIN
    file = sample(tmp_path, 2_000_000)
    Chain(links, tmp_path, ["--gso", "on"]).transfer(file, timeout=120)
    assert (tmp_path / "received" / file.name).read_bytes() == file.read_bytes()


def start_receiver_on_small_disk(link, folder, key, size):
    """Return the receiver, and its output folder as seen from outside its mount namespace."""
    require("unshare", "mount")
    output = folder / "disk"
    output.mkdir()
    mount = "unshare", "--mount", "sh", "-c", f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"', output
    receiver = link.far.host.serve("receive", at(link.far.v4), "--output", output, *key, prefix=mount)
    ready(receiver)
    return receiver, Path(f"/proc/{receiver.popen.pid}/root{output}")


def assert_fails_for_space(sender, receiver):
    assert sender.popen.wait(60) == 1
    assert "sample.bin" in sender.stderr
    assert "disk is full" in sender.stderr
    receiver.wait_for("disk is full")


def test_a_file_larger_than_the_disk_is_refused(network, key, tmp_path):
    (link,) = network.line(1)
    receiver, disk = start_receiver_on_small_disk(link, tmp_path, key, 1_000_000)
    sender = link.near.host.relayd("send", sample(tmp_path, 2_000_000), "--next", at(link.far.v4), *key)
    assert_fails_for_space(sender, receiver)
    assert list(disk.iterdir()) == []


def test_a_disk_that_fills_in_mid_transfer_fails_it_and_takes_it_later(network, key, tmp_path):
    (link,) = network.line(1)
    receiver, disk = start_receiver_on_small_disk(link, tmp_path, key, 4_000_000)
    file = sample(tmp_path, 2_000_000)
    # The link holds the transfer up, so that it cannot end before the disk has filled.
    link.far.host.nft("""table ip gate {
            chain input { type filter hook input priority 0; udp length > 500 quota over 500 kbytes drop; }
        }""")
    sender = link.near.host.relayd("send", file, "--next", at(link.far.v4), *key)
    wait_until(lambda: list(disk.iterdir()), "a partial file")
    (disk / "ballast").write_bytes(bytes(3_000_000))
    link.far.host.nft("flush ruleset")
    assert_fails_for_space(sender, receiver)
    assert list(stored(disk)) == ["ballast"]

    (disk / "ballast").unlink()
    assert_arrives(link.near.host.relayd("send", file, "--next", at(link.far.v4), *key), file, disk)
    wait_until(lambda: [each.name for each in disk.iterdir()] == [file.name], "the saved state to go")


def shrink_buffers(node, size):
    """Do what a low net.core.rmem_max and wmem_max would. Those two belong to the whole machine."""
    pid, shrunk = node.popen.pid, 0
    process = os.pidfd_open(pid)
    for entry in Path(f"/proc/{pid}/fd").iterdir():
        if os.readlink(entry).startswith("socket:"):
            copy = ctypes.CDLL(None).syscall(SYS_PIDFD_GETFD, process, int(entry.name), 0)
            if copy < 0:
                unavailable("pidfd_getfd")
            with socket.socket(fileno=copy) as sock:
                if sock.proto == socket.IPPROTO_UDP:
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
                    shrunk += 1
    os.close(process)
    return shrunk


def kernel_drops(node):
    sockets = Path(f"/proc/{node.popen.pid}/net/udp").read_text().splitlines()[1:]
    return sum(int(line.split()[-1]) for line in sockets)


def test_unprivileged_nodes_with_small_socket_buffers_deliver_and_count_overflows(network, key, tmp_path):
    require("setpriv")
    first, second = network.line(2)
    for link in (first, second):  # a queue in the device is what fills a send buffer
        choose_shaper(network).apply(link, Shape(rate=200e6 / 8))
    file, output = sample(tmp_path, 400_000), tmp_path / "out"
    plain = {"prefix": ("setpriv", "--bounding-set=-all", "--inh-caps=-all")}
    relay = first.far.host.serve("relay", at(first.far.v4), "--next", at(second.far.v4), *key, **plain)
    receiver = second.far.host.serve("receive", at(second.far.v4), "--output", output, *key, **plain)
    ready(relay, receiver)
    assert re.search(r"CapEff:\s0+\n", Path(f"/proc/{relay.popen.pid}/status").read_text())
    assert [shrink_buffers(node, 4096) for node in (relay, receiver)] == [2, 1]
    relay.popen.send_signal(signal.SIGSTOP)  # the transfer alone overflows them often, but not always
    wait_until(lambda: "stopped" in Path(f"/proc/{relay.popen.pid}/status").read_text(), "the relay to pause")
    stray = first.near.host.udp(first.near.v4)
    for _ in range(30):
        stray.sendto(bytes(1000), (first.far.v4, PORT))
    wait_until(lambda: kernel_drops(relay), "an overflow")
    relay.popen.send_signal(signal.SIGCONT)
    sender = first.near.host.relayd("send", file, "--next", at(first.far.v4), *key, **plain)
    assert_arrives(sender, file, output)
    counted = first.far.host.status(relay)["traffic"]["forward"]["drops"]["socket_overflow"]
    assert 0 < counted <= kernel_drops(relay)


def test_a_bottleneck_in_mid_path_is_not_flooded(network, key, tmp_path):
    first, _, narrow, last = network.line(4)  # it lies between two routers, so no socket feels it
    router, device = narrow.near.host, narrow.near.device
    router.run(*f"tc qdisc add dev {device} root tbf rate 10mbit burst 1600 latency 50ms".split())
    file, output = sample(tmp_path, 2_000_000), tmp_path / "out"
    ready(
        first.far.host.serve("relay", at(first.far.v4), "--next", at(last.far.v4), *key),
        last.far.host.serve("receive", at(last.far.v4), "--output", output, *key),
    )
    assert_arrives(first.near.host.relayd("send", file, "--next", at(first.far.v4), *key), file, output)
    (queue,) = json.loads(router.run("tc", "-s", "-j", "qdisc", "show", "dev", device))
    assert queue["overlimits"] > 0
    assert queue["drops"] < queue["packets"] / 4
