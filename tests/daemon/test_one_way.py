"""Real nodes on links with no way back, and what they keep on disk about those."""

import itertools
import time
from functools import partial

import pytest

from relayd.daemon.values import address
from tests.daemon.rig import contents, dropped, ended, eventually, make_file, metric, name_of, waiting

ONE_WAY = "--one-way", "--loss", "0%"


def test_a_listener_without_the_flag_refuses_and_says_why(running, receive, inbox, tmp_path):
    receiver, file = receive(), make_file(tmp_path / "file", 10_000)
    ended(running.start("send", file, "--next", receive.address, *ONE_WAY, "--hops", 1))
    receiver.wait_for("only with --one-way")
    assert receiver.stderr.count("--one-way") == 1
    assert metric(receive.address, "peers") == metric(receive.address, "sent_bytes_total") == 0
    assert not inbox.exists() or not contents(inbox)


def test_a_node_that_cannot_keep_its_state_does_not_start(running, udp, tmp_path):
    prefix = "env", f"XDG_STATE_HOME={make_file(tmp_path / 'no folder', 0)}"
    flags = "--next", name_of(udp()), "--one-way", "--insecure", "--workers", 4
    (line,) = ended(running.serve("relay", running.address(), *flags, prefix=prefix), 78).stderr.splitlines()
    assert str(tmp_path / "no folder") in line


def test_a_receiver_that_restarts_refuses_a_recording_and_takes_the_next_file(
    running, receive, udp, inbox, tmp_path
):
    receiver, tap, file = receive("--one-way"), udp(), make_file(tmp_path / "file", 10_000)
    ended(running.start("send", file, "--next", name_of(tap), *ONE_WAY, "--hops", 1))
    recording, player = [], udp(receive.address)
    while waiting(tap):
        recording.append(tap.recv(2000))

    def play():
        for datagram in recording:
            player.send(datagram)
            time.sleep(0.01)  # as between a sender's first announcements

    play()
    eventually(lambda: metric(receive.address, "files_total", result="done"))
    assert (inbox / "file").read_bytes() == file.read_bytes()
    (inbox / "file").unlink()

    receiver.popen.kill()
    receiver.popen.wait()
    receive("--one-way")
    play()
    eventually(lambda: metric(receive.address, "packets_dropped_total") == len(recording))
    assert dropped(receive.address, "replayed")
    assert not (inbox / "file").exists()

    ended(running.start("send", file, "--next", receive.address, *ONE_WAY, "--hops", 1))
    eventually(lambda: metric(receive.address, "files_total", result="done"))
    assert (inbox / "file").read_bytes() == file.read_bytes()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stream_goes_on_after_each_node_restarts_and_nothing_comes_twice(running, udp, workers):
    server, at = udp(), {role: running.address() for role in ("exit", "relay", "entry")}
    flags = {
        "exit": ("--target", name_of(server), "--one-way", "--workers", workers),
        "relay": ("--next", at["exit"], *ONE_WAY),
        "entry": ("--next", at["relay"], *ONE_WAY),
    }
    nodes = {role: running.serve(role, at[role], *flags[role]) for role in at}
    running.ready()
    client, numbers, arrived = udp(), itertools.count(), []

    def flows(since):
        client.sendto(b"%d" % next(numbers), address(at["entry"]))
        while waiting(server):
            arrived.append(int(server.recv(99)))
        return sum(number >= since for number in arrived) >= 5

    for role, node in nodes.items():
        eventually(partial(flows, next(numbers)))
        assert node.stop() == 0
        running.serve(role, at[role], *flags[role]).wait_for("listening on")
    eventually(partial(flows, next(numbers)))
    assert len(set(arrived)) == len(arrived)
