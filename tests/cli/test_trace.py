"""`relayd trace`, and what a source says of a broken chain, with real processes."""

import json
import signal

import pytest

from relayd.cli import status
from relayd.lab.processes import Path
from tests.cli.test_commands import invoke
from tests.daemon.rig import ended, eventually, key_file, make_file, metric


def traced(running, entrance, *flags, code=0):
    return ended(running.start("trace", "--next", entrance, *flags), code).stdout


def test_it_finds_the_lossy_hop_of_four(running, tmp_path):
    sink, key = running.address(), ("--key-file", key_file(tmp_path / "key", b"a"))
    running.serve("receive", sink, "--output", tmp_path / "in", *key)
    path = Path(running, sink, [["--loss", f"{loss}%", "--delay", "5ms"] for loss in (0, 5, 40, 0)], key)
    running.ready()
    found = json.loads(traced(running, path.entrance, "--json", *key))
    assert (found["ending"], found["problem"], found["hops"][-1]["role"]) == ("end", None, "receive")
    for way in ("loss", "return_loss"):
        assert [hop[way] for hop in found["hops"]] == pytest.approx([0, 0.05, 0.4, 0], abs=0.05)
    assert all(hop["round_trip"] >= 0.009 for hop in found["hops"])


def test_it_names_a_loop_a_dead_node_and_a_wrong_key(running, tmp_path):
    first, second, lone, nobody, keyed = (running.address() for _ in range(5))
    for listen, onward in ((first, second), (second, first), (lone, nobody)):
        running.serve("relay", listen, "--next", onward)
    running.serve("relay", keyed, "--next", nobody, "--key-file", key_file(tmp_path / "key", b"a"))
    running.ready()
    traces = [running.start("trace", "--next", each, "--time", "2s") for each in (first, lone, keyed)]
    texts = [ended(each, 1).stdout for each in traces]
    assert max(len(line) for text in texts for line in text.splitlines()) <= 80
    loop, dead, wrong_key = (" ".join(text.split()) for text in texts)
    assert f"loops: hop 2 ({second}) sends back to hop 1 ({first})" in loop
    assert (
        f"Hop 1 ({lone}) is the last that answers, and gets nothing from {nobody} (Connection refused)"
        in dead
    )
    assert wrong_key.startswith(f"No hop answers: this host gets nothing from {keyed}")
    assert "different keys" in wrong_key


def test_it_watches_until_interrupted(running):
    listen = running.address()
    running.serve("exit", listen, "--target", running.address())
    running.ready()
    watching = running.start("trace", "--next", listen, "--watch", "--json")
    eventually(lambda: watching.stdout.count("\n") >= 2)
    watching.popen.send_signal(signal.SIGINT)
    assert len(json.loads(ended(watching).stdout.splitlines()[-1])["hops"]) == 1


def test_with_no_key_file_and_no_answer_it_says_whose_nodes_it_can_reach(running):
    tracing = running.start("trace", "--next", running.address(), "--time", "1s")
    assert "only with the same user's nodes" in ended(tracing, 1).stderr


def test_it_needs_a_key_to_leave_the_host(running):
    assert "needs a key" in ended(running.start("trace", "--next", "192.0.2.1:4750"), 78).stderr


def test_an_idle_entry_and_a_sender_name_the_break_and_every_log_ends_with_the_mending(running, tmp_path):
    near, first, second, far = (running.address() for _ in range(4))
    running.serve("exit", far, "--target", running.address(), "--output", tmp_path / "in")
    doomed, relay = (running.serve("relay", at, "--next", to) for at, to in ((second, far), (first, second)))
    running.ready()
    entry = running.serve("entry", near, "--next", first)
    running.ready()
    eventually(lambda: entry.status()["far_end"] == {"up": True, "hops": 3, "problem": None})

    doomed.popen.kill()
    sender = running.start("send", make_file(tmp_path / "file", 9), "--next", first, "--timeout", "3s")
    place = f"hop 1 ({first}) is the last that answers, and gets nothing from {second} (Connection refused)"
    entry.wait_for(f"warning: the exit has stopped answering: {place}")
    assert place in ended(sender, 1).stderr.splitlines()[-1]
    assert (metric(near, "far_end_up"), metric(near, "answering_hops")) == (0, 1)
    assert metric(first, "link_state", direction="forward", state="dead") == 1
    assert "far end: NOT ANSWERING" in invoke(status, near).stdout

    running.serve("relay", second, "--next", far)
    eventually(lambda: entry.stderr.endswith("the exit is answering\n"))
    eventually(lambda: [line for line in relay.stderr.splitlines() if second in line][-1].endswith("is good"))
    assert metric(near, "far_end_up") == metric(first, "link_state", direction="forward", state="good") == 1
