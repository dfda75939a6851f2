"""An application's datagrams through real entry, relay and exit processes."""

import os
import random
import signal
import time
from functools import partial
from types import SimpleNamespace

import pytest

from relayd.lab.processes import Path
from relayd.protocol.tunnel.clients import CROWDED_TIMEOUT, MAX_CLIENTS
from tests.daemon.rig import (
    alive,
    children,
    echo,
    ended,
    eventually,
    key_file,
    metric,
    name_of,
    udp_socket,
    waiting,
)
from tests.tools_needed import unavailable


@pytest.fixture
def tunnel(running, udp):
    """Starts an entry, a relay and an exit, with more flags by role."""

    def start(every=(), **flags):
        server, at = udp(), {role: running.address() for role in ("entry", "relay", "exit")}
        onward = {
            "entry": ("--next", at["relay"]),
            "relay": ("--next", at["exit"]),
            "exit": ("--target", name_of(server)),
        }

        def serve(role):
            return running.serve(role, at[role], *onward[role], *every, *flags.get(role, ()))

        nodes = {role: serve(role) for role in at}
        running.ready()
        return SimpleNamespace(server=server, at=at, nodes=nodes, serve=serve, client=udp(at["entry"]))

    return start


def test_each_client_has_its_own_address_at_the_server_and_gets_its_own_replies(tunnel, udp):
    chain = tunnel()
    clients, sources = [udp(chain.at["entry"]) for _ in range(100)], []
    for _ in range(2):
        for number, client in enumerate(clients):
            client.send(b"%d" % number)
        sources.append(dict(chain.server.recvfrom(99) for _ in clients))
        for request, source in sources[-1].items():
            chain.server.sendto(b"for " + request, source)
        assert [client.recv(99) for client in clients] == [b"for %d" % number for number in range(100)]
    assert sources[0] == sources[1]
    assert len(set(sources[0].values())) == metric(chain.at["entry"], "flows") == 100
    assert metric(chain.at["exit"], "datagrams_delivered_total") == 200


@pytest.mark.parametrize("mtu", [512, 1400])
def test_datagrams_of_any_size_cross_in_packets_that_fit_the_mtu(running, udp, tmp_path, mtu):
    server, entry, exit_ = udp(), running.address(), running.address()
    key = "--key-file", key_file(tmp_path / "key", b"a")
    running.serve("exit", exit_, "--target", name_of(server), *key)
    path = Path(running, exit_, [[], []], key)
    running.serve("entry", entry, "--next", path.entrance, "--mtu", mtu, "--latency", "1s", *key)
    running.ready()
    client, rng = udp(entry), random.Random(0)
    for size in (0, 1, *range(mtu - 90, mtu - 60), mtu, 9000, 65506, 65507, 0):
        echo(client, server, rng.randbytes(size))
    largest = [counts["largest"] for link in path.links for counts in link.counts().values()]
    assert all(mtu - 30 < size <= mtu for size in largest), largest
    assert not waiting(server)


def test_datagrams_lost_on_the_links_are_recovered_and_none_comes_twice(running, udp):
    server, entry, exit_ = udp(), running.address(), running.address()
    running.serve("exit", exit_, "--target", name_of(server))
    path = Path(running, exit_, [["--loss", "20%", "--duplicate", "5%"]] * 2)
    running.serve("entry", entry, "--next", path.entrance, "--latency", "500ms")
    running.ready()
    client, arrived = udp(entry), []
    for number in range(500):
        client.send(b"%d" % number)
        while waiting(server, 1.5 if number == 499 else 0.002):
            arrived.append(int(server.recv(99)))
    assert len(set(arrived)) == len(arrived) >= 475  # with no coding, 320 would
    assert metric(entry, "top_up_packets_sent_total") > 50


@pytest.mark.parametrize("role", ["entry", "relay", "exit"])
def test_a_node_that_is_stopped_and_continued_loses_nothing(tunnel, role):
    chain, rng = tunnel(every=["--loss", "0%"]), random.Random(0)
    node, sent, answered = chain.nodes[role].popen, 0, []

    def talk(seconds):
        nonlocal sent
        for _ in range(round(seconds / 0.01) + 1):
            chain.client.send(b"%d" % sent)
            sent += 1
            time.sleep(0.01 * rng.random())
            echo_waiting()

    def echo_waiting():
        while waiting(chain.server):
            chain.server.sendto(*chain.server.recvfrom(99))
        while waiting(chain.client):
            answered.append(int(chain.client.recv(99)))
        return len(answered) >= sent

    echo(chain.client, chain.server)
    try:
        for _ in range(6):
            talk(0.1)
            node.send_signal(signal.SIGSTOP)
            talk(rng.uniform(0.7, 1.2))
            node.send_signal(signal.SIGCONT)
    finally:
        node.send_signal(signal.SIGCONT)
    eventually(echo_waiting)
    assert sorted(answered) == list(range(sent))


@pytest.mark.parametrize("pause", [0.005, 0.25], ids=["steady", "in bursts"])
def test_heavy_traffic_with_no_way_back_is_not_taken_for_a_loop(running, udp, pause):
    server, entry, exit_ = udp(), running.address(), running.address()
    running.serve("exit", exit_, "--target", name_of(server), "--one-way")
    node = running.serve("entry", entry, "--next", exit_, "--one-way", "--loss", "0%")
    running.ready()
    client, sent = udp(entry), 0
    for _ in range(round(2.5 / pause)):
        for _ in range(round(2000 * pause)):
            client.send(b"x")
            sent += 1
        time.sleep(pause)
    eventually(lambda: metric(entry, "datagrams_accepted_total") == sent)
    assert "loop" not in node.stderr


def test_a_sender_with_a_window_and_another_way_back_is_not_taken_for_a_loop(running, udp):
    server, entry, exit_ = udp(), running.address(), running.address()
    running.serve("exit", exit_, "--target", name_of(server), "--one-way")
    node = running.serve("entry", entry, "--next", exit_, "--one-way", "--loss", "0%")
    running.ready()
    client, end = udp(entry), time.monotonic() + 2.5
    while time.monotonic() < end:  # it stops when the entry holds its datagrams, as a loop would
        for _ in range(50):
            client.send(b"x")
        for _ in range(50):
            server.recv(99)
    assert "loop" not in node.stderr


def test_sigterm_before_the_first_answer_loses_nothing(running, udp, tmp_path):
    server, entry, exit_ = udp(), running.address(), running.address()
    key = "--key-file", key_file(tmp_path / "key", b"a")
    running.serve("exit", exit_, "--target", name_of(server), *key)
    node = running.serve(
        "entry", entry, "--next", Path(running, exit_, [["--delay", "400ms"]]).entrance, *key
    )
    running.ready()
    udp(entry).send(b"last words")
    eventually(lambda: metric(entry, "datagrams_accepted_total"))
    node.popen.terminate()
    ended(node)
    assert server.recv(99) == b"last words"


def test_an_idle_client_is_forgotten_at_both_ends_and_can_come_back(tunnel):
    chain = tunnel(entry=["--client-timeout", "1s"], exit=["--client-timeout", "1s"])
    descriptors = f"/proc/{chain.nodes['exit'].popen.pid}/fd"
    idle = len(os.listdir(descriptors))
    echo(chain.client, chain.server)
    assert len(os.listdir(descriptors)) == idle + 1
    eventually(lambda: metric(chain.at["entry"], "flows") == 0 and len(os.listdir(descriptors)) == idle)
    echo(chain.client, chain.server)


def test_the_clients_of_a_dead_entry_give_way_at_a_full_exit(tunnel, udp):
    chain = tunnel()
    for number in range(MAX_CLIENTS):
        with udp_socket(chain.at["entry"], host=f"127.1.{number // 200}.{number % 200 + 1}") as client:
            client.send(b"old")
        assert chain.server.recv(99) == b"old"
    chain.nodes["entry"].popen.kill()
    chain.nodes["entry"].popen.wait()
    chain.serve("entry").wait_for(" listening on ")
    time.sleep(CROWDED_TIMEOUT)
    echo(udp(chain.at["entry"]), chain.server)


def test_hops_may_mix_ipv6_and_ipv4(running, udp):
    try:
        server = udp(host="::1")
    except OSError:
        unavailable("IPv6 on loopback")
    entry, relay = (running.address().replace("127.0.0.1", "[::1]") for _ in range(2))
    exit_ = running.address()
    running.serve("entry", entry, "--next", relay)
    running.serve("relay", relay, "--next", exit_)
    running.serve("exit", exit_, "--target", name_of(server))
    running.ready()
    assert echo(udp(entry, host="::1"), server, bytes(range(256)) * 20)[0] == "::1"


def test_traffic_flows_again_after_each_node_is_killed_and_nothing_comes_twice(tunnel, tmp_path):
    chain = tunnel(every=["--key-file", key_file(tmp_path / "key", b"a")])
    sent, requests, replies = [], [], []

    def answered(since):
        sent.append(b"%d" % len(sent))
        chain.client.send(sent[-1])
        while waiting(chain.server, 0.02):
            request, source = chain.server.recvfrom(99)
            requests.append(request)
            chain.server.sendto(request, source)
        while waiting(chain.client):
            replies.append(chain.client.recv(99))
        return len(set(replies) & set(sent[since:])) >= 5

    for role in ("relay", "exit", "entry"):
        eventually(partial(answered, len(sent)))
        chain.nodes[role].popen.kill()
        chain.nodes[role].popen.wait()
        if role != "entry":
            answered(0)  # into the gap
        chain.serve(role).wait_for("listening on")
    eventually(partial(answered, len(sent)))
    assert len(set(requests)) == len(requests)
    assert len(set(replies)) == len(replies)


def test_sigterm_sends_what_open_batches_hold_and_exits_0(tunnel):
    # Random recoding passes nothing on until a batch closes, and this latency keeps it open.
    flags = "--recoding", "random", "--loss", "0%", "--budget", 64
    chain = tunnel(entry=["--latency", "30s", *flags], relay=flags)
    for datagram in (b"one", b"two"):
        chain.client.send(datagram)
    eventually(lambda: metric(chain.at["entry"], "datagrams_accepted_total") == 2)
    assert metric(chain.at["entry"], "packets_sent_total") == 0
    chain.nodes["entry"].popen.terminate()
    ended(chain.nodes["entry"])
    assert {chain.server.recv(99), chain.server.recv(99)} == {b"one", b"two"}


def test_sigterm_makes_a_relay_send_the_batch_that_it_is_collecting(tunnel):
    chain = tunnel(entry=["--latency", "30s"], relay=["--recoding", "random", "--loss", "0%", "--budget", 64])
    chain.client.send(b"held")
    eventually(lambda: metric(chain.at["relay"], "packets_received_total"))
    assert metric(chain.at["relay"], "packets_sent_total") == 0
    for role in ("relay", "exit"):
        chain.nodes[role].popen.terminate()
        ended(chain.nodes[role])
    assert waiting(chain.server)
    assert chain.server.recv(99) == b"held"


def test_workers_share_the_traffic_and_add_up_as_one_node(tunnel, udp):
    chain = tunnel(every=["--workers", 2])
    clients = [udp(chain.at["entry"]) for _ in range(40)]
    for client in clients:
        echo(client, chain.server)
    entry, relay, exit_ = chain.at.values()
    assert [metric(node, "workers") for node in (entry, relay, exit_)] == [2, 2, 2]
    assert metric(relay, "flows") == 2  # each of the entry's workers has had clients
    assert metric(entry, "flows") == metric(entry, "datagrams_accepted_total") == 40
    assert metric(entry, "datagrams_delivered_total") == metric(exit_, "datagrams_delivered_total") == 40
    eventually(
        lambda: (
            metric(entry, "packets_sent_total")
            == metric(relay, "packets_received_total", direction="forward")
        )
    )
    workers = {role: children(node) for role, node in chain.nodes.items()}
    assert [len(each) for each in workers.values()] == [1, 1, 1]

    chain.nodes["entry"].popen.terminate()
    ended(chain.nodes["entry"])
    assert not alive(*workers["entry"])
    os.kill(*workers["relay"], signal.SIGKILL)
    assert "a worker has died" in ended(chain.nodes["relay"], 1).stderr
    chain.nodes["exit"].popen.kill()
    eventually(lambda: not alive(*workers["exit"]))


def test_a_steady_stream_stays_out_of_python_and_whole_across_a_change_of_key(running, udp, tmp_path):
    key, server = key_file(tmp_path / "key", b"a", b"b"), udp()
    at = {role: running.address() for role in ("entry", "relay", "exit")}
    onward = {
        "entry": ("--next", at["relay"]),
        "relay": ("--next", at["exit"]),
        "exit": ("--target", name_of(server)),
    }
    nodes = [running.serve(role, at[role], *onward[role], "--key-file", key) for role in at]
    running.ready()
    client, sent = udp(at["entry"]), [random.Random(n).randbytes(n % 1200 + 1) for n in range(3000)]
    for number, datagram in enumerate(sent):
        if number == 1500:
            key_file(key, b"b", b"a")
            for node in nodes:
                node.popen.send_signal(signal.SIGHUP)
        client.send(datagram)
        request, source = server.recvfrom(2000)
        server.sendto(request, source)
        assert client.recv(2000) == datagram
    for role, node in zip(at, nodes, strict=True):
        assert metric(at[role], "fast_path_packets_total") > len(sent)  # of twice as many, both ways
        assert "reloaded" in node.stderr
    for role, direction in (("exit", "forward"), ("entry", "return")):
        assert metric(at[role], "datagrams_delivered_total", direction=direction) == len(sent)
