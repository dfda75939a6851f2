"""Folders, pipes and --json, through real processes."""

import hashlib
import json
import os
import re
import subprocess

import pytest

from relayd.lab.processes import Path
from tests.daemon.rig import contents, ended, make_file, make_tree, metric, tree
from tests.tools_needed import require

SIZES = {"empty": 0, "a/b/c/deep": 1, "a/Résumé (最終).pdf": 99_999, "large": 2_000_000, "no/files": None}
ONE_WAY = "--one-way", "--loss", "10%", "--hops", 2


def times(folder):
    return {name: (folder / name).stat().st_mtime_ns for name in (".", *tree(folder))}


def results(sender):
    return {each["path"]: each for each in map(json.loads, sender.stdout.splitlines())}


@pytest.mark.parametrize("flags", [(), ONE_WAY], ids=["both ways", "one way"])
def test_a_tree_and_a_pipe_cross_a_lossy_chain(running, receive, inbox, tmp_path, flags):
    source = make_tree(tmp_path / "top", SIZES | {f"many/{n}": 37 * n for n in range(300)})
    for number, name in enumerate(times(source)):
        os.utime(source / name, ns=(0, 10**18 + 1001 * number))
    back = "--return-loss", "100%" if flags else "10%"
    path = Path(running, receive.address, [["--loss", "10%", *back]] * 2, flags[:3])
    receiver = receive("--once", *flags[:1])
    running.ready()
    with subprocess.Popen(["cat", source / "large"], stdout=subprocess.PIPE) as cat:
        arguments = f"{source}/", "-", "--name", "piped", "--next", path.entrance, *flags
        sender = ended(running.start("send", *arguments, stdin=cat.stdout))
    assert re.search(r"^received top: 304 files, 3.8 MB .* verified$", ended(receiver).stdout, re.M)
    assert re.fullmatch(r"sent .*/top/: 304 files, 3.8 MB .*\nsent -: 2.0 MB .*\n", sender.stdout)
    assert sorted(os.listdir(inbox)) == ["piped", "top"]
    assert (tree(inbox / "top"), times(inbox / "top")) == (tree(source), times(source))
    assert (inbox / "piped").read_bytes() == (source / "large").read_bytes()


@pytest.mark.parametrize("as_json", [False, True], ids=["summary", "json"])
def test_what_cannot_be_sent_is_named_and_the_rest_goes(running, receive, inbox, tmp_path, as_json):
    source = make_tree(tmp_path / "top", {"a": 1000, "locked": 1000, "shut/inside": 1, "z": 0})
    (source / "link").symlink_to("../elsewhere")
    os.mkfifo(source / "fifo")
    for name in ("locked", "shut"):
        (source / name).chmod(0)
    require("setpriv")
    powerless = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    receive()
    arguments = source, "--next", receive.address, *["--json"] * as_json
    sender = ended(running.start("send", *arguments, prefix=powerless), 1)
    assert contents(inbox / "top") == {"a": (source / "a").read_bytes(), "z": b""}
    assert sorted(sender.stderr.splitlines()) == [
        f"error: {source}/fifo: left out, since it is a special file",
        f"error: {source}/link: left out, since it is a symbolic link that leads out of the folder",
        f"error: {source}/locked: cannot read it: Permission denied",
        f"error: {source}/shut: cannot read it: Permission denied",
    ]
    if as_json:
        statuses = {os.path.basename(path): each["status"] for path, each in results(sender).items()}
        expected = {"a": "stored", "z": "stored", "locked": "failed", "shut": "failed"}
        assert statuses == expected | {"link": "skipped", "fifo": "skipped"}
        assert sum(each["ok"] for each in results(sender).values()) == 2
    else:
        assert re.fullmatch(r"sent .*: 2 files, 1.0 kB .*as top; 2 LEFT OUT; 2 FAILED\n", sender.stdout)


def test_a_file_that_is_there_already_does_not_cross_again(running, receive, tmp_path):
    file = make_file(tmp_path / "file", 1_000_000)
    receive()
    command = "send", file, "--name", "copy", "--next", receive.address, "--json"
    expected = {"path": str(file), "ok": True, "size": 1_000_000, "stored_as": "copy", "error": None}
    expected["sha256"] = hashlib.sha256(file.read_bytes()).hexdigest()
    assert json.loads(ended(running.start(*command)).stdout) == expected | {"status": "stored"}
    before = metric(receive.address, "packets_received_total")
    assert json.loads(ended(running.start(*command)).stdout) == expected | {"status": "unchanged"}
    assert metric(receive.address, "packets_received_total") - before < 5


def test_a_file_that_gets_another_name_or_cannot_be_opened_is_named(running, receive, inbox, tmp_path):
    source = make_tree(tmp_path / "top", {"a\tlog": 10, "same": 1000})
    make_tree(inbox / "top", {"same": 1000})
    (tmp_path / "dangling").symlink_to("nowhere")
    receive()
    sender = ended(running.start("send", tmp_path / "dangling", source, "--next", receive.address), 1)
    assert sender.stderr.splitlines() == [
        f"error: {tmp_path}/dangling: cannot read it: No such file or directory",
        f"warning: '{source}/a\\tlog' is stored as top/a_log",
    ]
    assert sender.stdout.endswith("as top; 1 there already; 1 under other names\n")


def test_with_no_receiver_every_file_has_a_failed_result(running, tmp_path):
    source = make_tree(tmp_path / "top", {"a": 1, "b/c": 2})
    sender = ended(running.start("send", source, "--next", running.address(), "--timeout", "1s", "--json"), 1)
    assert {path: each["ok"] for path, each in results(sender).items()} == {
        f"{source}/a": False,
        f"{source}/b/c": False,
    }
    assert sender.stderr.count("no receiver answered") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-"], "give one, as in --name"),
        (["-", "-", "--name", "a"], "only once"),
        (["-", "--name", "../a"], "no slash"),
        ([".", "..", "--name", "a"], "there are several"),
        (["--exec", "true"], "give one, as in --name"),
        (["--exec", " ", "--name", "a"], "--exec is empty"),
        (["-", "--exec", "true", "--name", "a"], "remove the -"),
        (["--name", "a"], "Missing argument"),
        ([".", "--one-way", "--loss", "1%", "--next", "9"], "--one-way takes one --next"),
        (["/"], "give one with --name"),
        (["/dev/null"], "relayd send - --name NAME"),
    ],
)
def test_a_job_that_makes_no_sense_is_refused_with_the_mend(running, arguments, message):
    sender = running.start("send", *arguments, "--next", running.address())
    assert sender.popen.wait(40) in (1, 2)
    assert message in sender.stderr
