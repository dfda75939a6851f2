"""Neither end exits 0 for a job that is not whole."""

import mmap
import os
import signal
import subprocess
from unittest.mock import Mock

import pytest

from relayd.daemon.send import SendService
from tests.daemon.rig import alive, ended, eventually, make_file, make_tree, stored
from tests.tools_needed import require


@pytest.mark.parametrize("how", ["mmap", "time put back"])
def test_a_file_that_is_rewritten_unseen_during_the_send_is_not_stored(
    running, receive, inbox, tmp_path, how
):
    file, size = make_file(tmp_path / "file", 6_000_000), 6_000_000
    receive()
    with open(file, "r+b") as opened, mmap.mmap(opened.fileno(), 0) as mapped:
        mapped[:] = b"old" * (size // 3)  # later writes to pages that are dirty change no time
        before = file.stat()
        sender = running.start("send", file, "--next", receive.address, "--rate", "20mbit")
        eventually(lambda: any(inbox.glob("*.state")))
        if how == "mmap":
            mapped[:] = b"new" * (size // 3)
        else:
            os.pwrite(opened.fileno(), b"new" * (size // 3), 0)
            os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert "changed while it was being sent" in ended(sender, 1).stderr
    assert stored(inbox) == {}
    ended(running.start("send", file, "--next", receive.address))
    assert stored(inbox) == {"file": b"new" * (size // 3)}


def test_a_commands_output_is_stored_if_it_succeeds(running, receive, inbox, tmp_path):
    require("tar", "gzip")
    make_tree(tmp_path / "photos", {"a": 300_000})
    receiver, command = receive("--once"), f"tar c -C {tmp_path} photos | gzip"
    ended(running.start("send", "--exec", command, "--name", "backup.tgz", "--next", receive.address))
    ended(receiver)
    assert (
        subprocess.check_output(["tar", "xOzf", inbox / "backup.tgz"]) == (tmp_path / "photos/a").read_bytes()
    )


@pytest.mark.parametrize(
    ("command", "why"),
    [
        ("head -c 300000 /dev/zero; exit 2", "exit code 2"),
        ("echo half; kill -KILL $$", "killed"),
        ("(echo half; exit 3) | cat", "exit code 3"),
        ("(echo half; exit 4) | cat; echo done >&2", "exit code 4"),
        ("cd no-such-folder; echo the wrong one", "exit code 1"),
        ("no-such-program", "exit code 127"),
    ],
)
def test_the_output_of_a_command_that_fails_is_not_stored(running, receive, inbox, command, why):
    receiver = receive("--once")
    sender = running.start("send", "--exec", command, "--name", "backup.tar", "--next", receive.address)
    assert why in ended(sender, 1).stderr
    ended(receiver, 1)
    assert stored(inbox) == {}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP], ids=lambda each: each.name)
def test_a_sender_that_is_stopped_ends_all_that_its_command_runs(running, receive, inbox, tmp_path, number):
    """These sleep, so no broken pipe ends them."""
    receive()
    (pids := tmp_path / "pids").touch()
    sleeper = f"sh -c 'echo $$ >> {pids}; exec sleep 100'"
    command = f"echo $$ >> {pids}; echo half; ({sleeper}; :) | {sleeper} || :; touch {tmp_path}/went-on"
    sender = running.start("send", "--exec", command, "--name", "dump", "--next", receive.address)
    eventually(lambda: len(pids.read_text().split()) == 3)
    sender.popen.send_signal(number)
    ended(sender, 1)
    eventually(lambda: not any(map(alive, pids.read_text().split())))
    assert (stored(inbox), (tmp_path / "went-on").exists()) == ({}, False)


def test_a_link_to_a_name_that_an_earlier_file_has_fails(running, receive, inbox, tmp_path):
    receive()
    for side in "ab":
        (folder := tmp_path / side / "d").mkdir(parents=True)
        (folder / "data").write_text(side)
        (folder / side).symlink_to("data")
    sender = running.start("send", tmp_path / "a/d", tmp_path / "b/d", "--next", receive.address)
    assert "b/d/b: cannot read it: it is a symbolic link to a name that" in ended(sender, 1).stderr
    found = {path.name: path.read_text() for path in (inbox / "d").iterdir()}
    assert found == {
        "a": "a",
        "data": "a",
        "data.1": "b",
    }


def test_a_job_that_fails_after_its_last_result_says_why(caplog):
    """As when a receiver comes back with another folder, just in time for the last file."""
    service = Mock(_label="job")
    service.node.bundle.ledger.unsettled.return_value = []
    SendService._give_up(service, "the receiver came back without job/a")
    assert (caplog.messages, service._summary.ok) == (["job: the receiver came back without job/a"], False)


def test_paths_to_two_receivers_fail_the_send(running, receive, tmp_path):
    receive()
    running.serve("receive", other := running.address(), "--output", tmp_path / "other")
    running.ready()
    file = make_file(tmp_path / "file", 100)
    sender = ended(running.start("send", file, "--next", receive.address, "--next", other, "--json"), 1)
    assert "lead to different receivers" in sender.stderr
    assert '"ok": false' in sender.stdout


@pytest.mark.parametrize("has_sender", [False, True], ids=["before any sender", "in mid-file"])
def test_a_receiver_that_is_stopped_before_its_one_job_is_whole_fails(
    running, receive, inbox, tmp_path, has_sender
):
    receiver = receive("--once")
    if has_sender:
        running.start(
            "send", make_file(tmp_path / "file", 3_000_000), "--next", receive.address, "--rate", "2mbit"
        )
        eventually(lambda: os.listdir(inbox))
    receiver.popen.terminate()
    ended(receiver, 1)


def test_a_receiver_fails_its_one_job_if_the_sender_could_not_list_a_folder(running, receive, tmp_path):
    require("setpriv")
    (make_tree(tmp_path / "top", {"a": 1, "shut/inside": 1}) / "shut").chmod(0)
    powerless = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    receiver = receive("--once")
    ended(running.start("send", tmp_path / "top", "--next", receive.address, prefix=powerless), 1)
    assert "the sender left out 1" in ended(receiver, 1).stderr
