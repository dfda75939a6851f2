"""Real nodes of an earlier release, built from this repository's history, work in one chain with today's."""

import json
import os
import re
import select
import subprocess
import sys

import pytest

from tests.daemon.rig import (
    contents,
    ended,
    eventually,
    key_file,
    make_file,
    make_tree,
    name_of,
    tree,
    udp_socket,
)
from tests.round_trips import RoundTrips
from tests.tools_needed import require, unavailable
from tools import revisions

# From the source to the sink: o is the old release, and n is today's. The last two join two relays.
CHAINS = "onn", "non", "nno", "noo", "ono", "oon", "nono", "onon"
MISREAD = "short", "unknown_version", "damaged", "wrong_key", "malformed"


@pytest.fixture(scope="module", params=revisions.RELEASES)
def environments(request):
    require("git", "cc")
    if not revisions.in_history(revisions.RELEASES[request.param]):
        unavailable("a clone with the project's history")
    tree = revisions.build(revisions.RELEASES[request.param])
    old = revisions.environment(tree)
    where = "import relayd.native.packets as c, relayd; print(relayd.__version__, c.__file__)"
    version, library = subprocess.check_output(
        [sys.executable, "-P", "-c", where], env=old, text=True
    ).split()
    assert (version, library.startswith(str(tree))) == (request.param, True)
    return {"o": old, "n": None}


def start_chain(running, environments, chain, flags, *sink):
    """Start all but the source, behind links that lose 10% each way. Returns the nodes and the way in."""
    nodes, role = [], sink
    for release in reversed(chain[1:]):
        listen, entrance = running.address(), running.address()
        nodes.append(running.serve(role[0], listen, *role[1:], *flags, env=environments[release]))
        running.serve("link", entrance, "--next", listen, "--loss", "10%", "--delay", "1ms")
        role = "relay", "--next", entrance
    return nodes, entrance


def assert_understood(nodes):
    for node in nodes:
        assert "Traceback" not in node.stderr
        for traffic in node.status()["traffic"].values():
            assert {reason: traffic["drops"][reason] for reason in MISREAD} == dict.fromkeys(MISREAD, 0)


@pytest.mark.parametrize("chain", CHAINS)
def test_a_file_and_a_tunnel_cross_a_mixed_chain(running, environments, tmp_path, chain):
    key, output = ("--key-file", key_file(tmp_path / "key", b"a")), tmp_path / "out"
    file, entry, source = make_file(tmp_path / "file", 500_000), running.address(), environments[chain[0]]
    with udp_socket() as server, udp_socket(entry) as client:
        sink = "exit", "--target", name_of(server), "--output", output
        nodes, entrance = start_chain(running, environments, chain, key, *sink)
        nodes.append(
            running.serve("entry", entry, "--next", entrance, "--latency", "500ms", *key, env=source)
        )
        running.ready()
        sender = running.start("send", file, "--next", entrance, *key, env=source)
        trips = RoundTrips(client, size=3000)
        trips.complete(server, count=50, timeout=40)
    ended(sender)
    assert contents(output) == {"file": file.read_bytes()}
    assert len(trips.sources) == 1
    assert sum(node.status()["traffic"]["forward"]["datagrams_recovered"] for node in nodes) > 0
    assert_understood(nodes)


@pytest.mark.parametrize("chain", ["ono", "non"])
def test_a_one_way_file_with_a_fixed_budget_and_no_key_crosses_a_mixed_chain(
    running, environments, tmp_path, chain
):
    flags, output = ("--loss", "10%", "--budget", 18), tmp_path / "out"
    file = make_file(tmp_path / "file", 500_000)
    nodes, entrance = start_chain(running, environments, chain, flags, "receive", "--output", output)
    running.ready()
    one_way = "--one-way", "--hops", 2, *flags
    ended(running.start("send", file, "--next", entrance, *one_way, env=environments[chain[0]]))
    eventually(lambda: "verified" in nodes[0].stdout)
    assert contents(output) == {"file": file.read_bytes()}
    assert_understood(nodes)


@pytest.mark.parametrize("chain", ["onn", "non", "oon"])
def test_todays_exit_keeps_two_clients_in_order_whatever_comes_before_it(running, environments, chain):
    entry, got = running.address(), []
    with udp_socket() as server, udp_socket(entry) as first, udp_socket(entry) as second:
        nodes, entrance = start_chain(running, environments, chain, (), "exit", "--target", name_of(server))
        running.serve("entry", entry, "--next", entrance, "--latency", "500ms", env=environments[chain[0]])
        running.ready()
        for number in range(400):
            (first, second)[number % 2].send(number.to_bytes(2))
            while select.select([server], [], [], 0.002 if number < 399 else 1.5)[0]:
                got.append(int.from_bytes(server.recv(64)))
    assert len(got) >= 396
    for client in (0, 1):
        own = [number for number in got if number % 2 == client]
        assert own == sorted(own)
    assert_understood(nodes)


def test_a_host_with_no_aes_instructions_uses_chacha_only_towards_a_node_that_knows_it(
    running, environments, tmp_path
):
    key, entry = ("--key-file", key_file(tmp_path / "key", b"a")), running.address()
    hosts = environments | {"s": os.environ | {"RELAYD_CIPHER": "chacha20-poly1305"}}
    with udp_socket() as server, udp_socket(entry) as client:
        nodes, entrance = start_chain(running, hosts, "nso", key, "exit", "--target", name_of(server))
        nodes.append(running.serve("entry", entry, "--next", entrance, "--latency", "500ms", *key))
        running.ready()
        RoundTrips(client).complete(server, count=50, timeout=40)
    ciphers = [link["cipher"] for node in nodes[1:] for link in node.status()["links"].values()]
    assert ciphers == ["aes-256-gcm", "chacha20-poly1305", "chacha20-poly1305"]
    assert_understood(nodes)


def test_an_old_receiver_takes_the_files_and_send_says_what_it_cannot(running, environments, tmp_path):
    output, folder = tmp_path / "out", make_tree(tmp_path / "folder", {"inside": 1})
    files = [make_file(tmp_path / name, size) for name, size in (("a", 100_000), ("b", 0), ("c", 5))]
    nodes, entrance = start_chain(running, environments, "no", (), "receive", "--output", output)
    running.ready()
    assert "cannot resume" in ended(running.start("send", *files[:2], "--next", entrance)).stderr
    sender = ended(running.start("send", folder, "-", files[2], "--name", "pipe", "--next", entrance), 1)
    refused = re.findall(
        r"^error: (.*): the receiver is release 0.1.0, which takes only single", sender.stderr, re.M
    )
    assert refused == [str(folder), "-"]
    assert contents(output) == {file.name: file.read_bytes() for file in files}
    assert "folder (needs relayd 0.2)" in nodes[0].stderr


def test_a_folder_crosses_old_relays(running, environments, tmp_path):
    output, folder = tmp_path / "out", make_tree(tmp_path / "top", {f"a/{n}": 99 * n for n in range(100)})
    nodes, entrance = start_chain(running, environments, "noon", (), "receive", "--output", output)
    running.ready()
    ended(running.start("send", folder, "--next", entrance))
    assert tree(output / "top") == tree(folder)
    assert_understood(nodes)


@pytest.mark.parametrize(("chain", "sink"), [("nonn", "exit"), ("nnoo", "exit"), ("nno", "receive")])
def test_a_trace_counts_an_old_node_as_a_hop_with_no_detail(running, environments, tmp_path, chain, sink):
    flags = ("--target", running.address()) if sink == "exit" else ("--output", tmp_path / "out")
    nodes, entrance = start_chain(running, environments, chain, (), sink, *flags)
    running.ready()
    hops = json.loads(ended(running.start("trace", "--next", entrance, "--json", "--time", "4s")).stdout)[
        "hops"
    ]
    assert [hop["detail"] for hop in hops] == [release == "n" for release in chain[1:]]
    assert (hops[-1]["role"], hops[0]["loss"]) == (sink, pytest.approx(0.1, abs=0.06))
    assert nodes[0].status()["totals"]["files"]["failed"] == 0
    assert_understood(nodes)
