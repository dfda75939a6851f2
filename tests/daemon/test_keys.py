"""Keyed links between real processes, and what a node does with datagrams that fail its checks."""

import re
import select
import signal

import pytest

from relayd.lab.processes import Path
from relayd.protocol.ports.handshake import ANSWER, CALL, NO_KEY, ONE_WAY, signed
from tests.daemon.rig import (
    PATIENCE,
    call,
    contents,
    dropped,
    echo,
    ended,
    eventually,
    key_file,
    make_file,
    metric,
    name_of,
    waiting,
)


def test_a_file_crosses_a_keyed_chain_that_changes_and_repeats_datagrams(running, tmp_path):
    first, second = key_file(tmp_path / "first", b"a"), key_file(tmp_path / "second", b"b")
    file, sink = make_file(tmp_path / "file", 2_000_000), running.address()
    receiver = running.serve("receive", sink, "--output", tmp_path / "in", "--key-file", second)
    links = [["--corrupt", "5%", "--duplicate", "5%"]] * 2
    path = Path(running, sink, links, ["--key-file", first, "--next-key-file", second])
    running.ready()
    ended(running.start("send", file, "--next", path.entrance, "--key-file", first, "--rate", "30mbit"))
    assert contents(tmp_path / "in") == {"file": file.read_bytes()}
    for node, link in zip((*path.relays, receiver), path.links, strict=True):
        drops, offered = node.status()["traffic"]["forward"]["drops"], link.counts()["forward"]["packets"]
        assert drops["damaged"] == pytest.approx(0.05 * offered, rel=0.5)
        assert drops["replayed"] == pytest.approx(0.05 * offered, rel=0.5)
        assert "wrong key" not in node.stderr


def test_a_wrong_or_missing_key_is_named_and_never_answered(running, tmp_path):
    file, sink = make_file(tmp_path / "file", 10), running.address()
    key = key_file(tmp_path / "right", b"a")
    receiver = running.serve("receive", sink, "--output", tmp_path / "in", "--key-file", key)
    path = Path(running, sink, [[]])
    running.ready()
    for flags, words in (
        (["--key-file", key_file(tmp_path / "wrong", b"b")], "fails the check"),
        (["--insecure"], "no key"),
    ):
        before = dropped(sink, "wrong_key")
        sender = running.start("send", file, "--next", path.entrance, "--timeout", "1s", *flags)
        assert "no receiver answered" in ended(sender, 1).stderr
        receiver.wait_for(words)
        assert dropped(sink, "wrong_key") > before
    assert receiver.stderr.count("wrong key") == 2
    assert len(re.findall(r"wrong key: .* at 127\.0\.0\.1:\d+ ", receiver.stderr)) == 2
    assert path.links[0].counts()["return"]["packets"] == metric(sink, "peers") == 0


def test_a_keyed_link_hides_its_content_and_refuses_a_replay_from_anywhere(running, udp, tmp_path):
    key, tap, stranger, server = key_file(tmp_path / "key", b"a"), udp(), udp(), udp()
    entry, exit_ = running.address(), running.address()
    running.serve("entry", entry, "--next", name_of(tap), "--key-file", key, "--one-way", "--loss", "10%")
    running.serve("exit", exit_, "--target", name_of(server), "--key-file", key, "--one-way")
    running.ready()
    udp(entry).send(b"secret" * 100)
    captured = [tap.recv(2000)]
    while len(captured[-1]) < 600:
        captured.append(tap.recv(2000))
    assert b"secret" not in b"".join(captured)
    for sock in (udp(), stranger):
        for datagram in captured:
            sock.sendto(datagram, ("127.0.0.1", int(exit_.rpartition(":")[2])))
    assert server.recv(2000) == b"secret" * 100
    packets = [each for each in captured if not each.startswith(ONE_WAY)]  # announcements are meant to repeat
    eventually(lambda: dropped(exit_, "replayed") >= len(packets))
    assert not waiting(server)
    assert not waiting(stranger)


def test_a_recording_of_a_two_way_link_delivers_nothing_to_its_exit_or_a_fresh_one(running, udp, tmp_path):
    key, tap, server = ("--key-file", key_file(tmp_path / "key", b"a")), udp(), udp()
    entry, first, second = (running.address() for _ in range(3))
    running.serve("entry", entry, "--next", name_of(tap), *key)
    for exit_ in (first, second):
        running.serve("exit", exit_, "--target", name_of(server), *key)
    running.ready()
    onward, recorded = udp(first), []
    udp(entry).send(b"once")
    while server not in (readable := select.select([tap, onward, server], [], [], PATIENCE)[0]):
        if onward in readable:
            tap.sendto(onward.recv(2000), recorded[0][1])
        else:
            recorded.append(tap.recvfrom(2000))
            onward.send(recorded[-1][0])
    assert server.recv(99) == b"once"
    before = metric(first, "packets_dropped_total")
    for player in (onward, udp(first), udp(second)):
        for datagram, _ in recorded:
            player.send(datagram)
    calls = sum(each.startswith(CALL) for each, _ in recorded)
    eventually(lambda: dropped(second, "unproven") + dropped(second, "damaged") == len(recorded) - calls)
    eventually(lambda: metric(first, "packets_dropped_total") - before >= 2 * (len(recorded) - calls))
    assert not waiting(server, 0.5)
    assert 0 < metric(second, "sent_bytes_total") <= 3 * metric(second, "received_bytes_total")


def test_keys_rotate_with_no_datagram_lost_or_refused(running, udp, tmp_path):
    server, addresses = udp(), [running.address() for _ in range(3)]
    keys = [key_file(tmp_path / f"{at}.key", b"a") for at in range(3)]
    onward = (
        ("entry", "--next", addresses[1]),
        ("relay", "--next", addresses[2]),
        ("exit", "--target", name_of(server)),
    )
    nodes = [
        running.serve(role, address, *flags, "--key-file", key)
        for (role, *flags), address, key in zip(onward, addresses, keys, strict=True)
    ]
    running.ready()
    client = udp(addresses[0])
    for step, held in enumerate([(b"a", b"b"), (b"b", b"a"), (b"b",)], 1):
        for node, key in zip(nodes, keys, strict=True):
            key_file(key, *held)
            node.popen.send_signal(signal.SIGHUP)
            eventually(
                lambda node=node, step=step: echo(client, server) and node.stderr.count("reloaded") == step
            )
            echo(client, server)
    assert [dropped(address, reason) for address in addresses for reason in ("wrong_key", "damaged")] == [
        0
    ] * 6
    key_file(keys[0], b"a")  # the old key has really gone
    nodes[0].popen.send_signal(signal.SIGHUP)
    eventually(lambda: client.send(b"x") and dropped(addresses[1], "wrong_key"))


def test_each_bad_datagram_is_counted_under_its_reason_and_goes_no_further(running, udp):
    listen, beyond = running.address(), udp()
    relay = running.serve("relay", listen, "--next", name_of(beyond), "--insecure")
    good, other = call(NO_KEY), call(b"a" * 32)
    bad = {
        "short": [b"", b"x", good[:10]],
        "unknown_version": [b"\x10" + good[1:], b"\xff" * 65507],
        "unproven": [b"\x20" + good[1:]],
        "too_big": [b"\x20" * 65507],
        "damaged": [good[:-1], good + b"\0", other, other],  # the first few with a wrong key count here
        "wrong_key": [other] * 100,
        "malformed": [signed(good[:-9] + bytes([good[-9] ^ 1]), NO_KEY)],
        "replayed": [signed(ANSWER + good[1:-8], NO_KEY)],  # an answer, where a call should come
    }
    running.ready()
    sock = udp(listen)
    for reason, datagrams in bad.items():
        for datagram in datagrams:
            sock.send(datagram)
        eventually(lambda reason=reason: dropped(listen, reason) == len(bad[reason]))
    assert metric(listen, "packets_dropped_total") == sum(map(len, bad.values()))
    assert not waiting(beyond)
    _, old_format, wrong_key, _ = relay.stderr.splitlines()
    assert ("upgrade relayd there" in old_format, "wrong key" in wrong_key) == (True, True)
    assert relay.stderr.endswith(f"{name_of(sock)} has the right key\n")


def test_a_peer_with_no_key_gets_nothing_once_a_reload_has_added_one(running, udp, tmp_path):
    server, entry, exit_, file = udp(), running.address(), running.address(), tmp_path / "exit.toml"
    file.write_text(f'role = "exit"\nlisten = "{exit_}"\nmetrics = "{exit_}"\ntarget = "{name_of(server)}"\n')
    file.write_text(file.read_text() + "insecure = true\n")
    node = running.start("run", file)
    running.serve("entry", entry, "--next", exit_, "--insecure")
    running.ready()
    node.wait_for("listening on")
    source = echo(client := udp(entry), server)
    file.write_text(file.read_text() + f'key-file = "{key_file(tmp_path / "key", b"a")}"')
    node.popen.send_signal(signal.SIGHUP)
    node.wait_for("reloaded")
    server.sendto(b"secret", source)
    client.send(b"request")
    node.wait_for("uses no key")
    assert not waiting(client)
    assert not waiting(server)
