"""`relayd send` and `relayd receive`, as real processes."""

import os
import pty
import random
import re
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from relayd.lab.processes import Path
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.files import File
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.wire.limits import payload_size
from tests.daemon.rig import (
    PATIENCE,
    contents,
    ended,
    eventually,
    make_file,
    metric,
    name_of,
    stored,
    tree,
    waiting,
)

RELAYD = sys.executable, "-m", "relayd"


@pytest.fixture
def under_way(running, receive, inbox, tmp_path):
    """Starts a transfer that takes seconds, and returns when some of it is saved."""

    def start(*flags):
        file = make_file(tmp_path / "slow", 1_500_000)
        sender = running.start("send", file, "--next", receive.address, "--rate", "5mbit", *flags)
        eventually(lambda: any(inbox.glob("*.state")))
        return sender, file

    return start


def test_files_of_awkward_sizes_and_names_cross_a_lossy_chain(running, receive, inbox, tmp_path):
    packet = payload_size(1400, 16, 256)
    sizes = {
        "empty": 0,
        "one": 1,
        "batch": 16 * packet,
        "block": 1022 * packet,
        "Résumé 2 (最終).pdf": 99_999,
    }
    files = [make_file(tmp_path / name, size) for name, size in sizes.items()]
    path = Path(running, receive.address, [["--loss", "20%"]] * 2)
    receiver = receive("--once")
    running.ready()
    sender = ended(running.start("send", *files, "--next", path.entrance, "--batch-size", 16))
    assert contents(inbox) == {file.name: file.read_bytes() for file in files}
    assert re.findall(r"^sent .*/(.*): .* verified", sender.stdout, re.M) == list(sizes)
    assert re.findall(r"^received (.*): .* verified", ended(receiver).stdout, re.M) == list(sizes)


def test_an_existing_file_is_kept_beside_the_new_one(running, receive, inbox, tmp_path):
    receive()
    (inbox / "notes").write_bytes(b"mine")
    file = make_file(tmp_path / "notes", 4)
    assert "stored as notes\n" in ended(running.start("send", file, "--next", receive.address)).stdout
    assert contents(inbox) == {"notes.~1~": b"mine", "notes": file.read_bytes()}


def send_as(name, sock, size=3):
    """Send a file under a name that no file could have, which takes the protocol's own sender."""
    sender = FileSender(random.Random(name), LinkSettings(), SourceSettings(), timeout=PATIENCE)
    sender.start(File(name, size, lambda _, length: bytes(length)), time.monotonic())
    while sender.outcome is None:
        for _, _, datagrams in sender.poll_transmit(time.monotonic()):
            for datagram in datagrams:
                sock.send(datagram)
        if waiting(sock, 0.005):
            sender.handle_datagrams(sender.paths[0], b"", [sock.recv(2000)], time.monotonic())
    return sender.outcome


def test_a_hostile_name_stays_plain_in_the_folder_and_the_log(receive, udp, inbox, tmp_path):
    names = [b"../up", os.fsencode(tmp_path / "absolute"), b"..", b".", b"", b"a/b", b"nul\0", b"\xff\xfe"]
    names += [b"\x1b[2Jclear", b"two\nlines\r", "\x9b1m\u202egpj.exe".encode(), b"%s{0}[bold]", b"x" * 255]
    receiver, sock = receive("--insecure"), udp(receive.address)
    for size, name in enumerate(names):
        outcome = send_as(name, sock, size)
        assert outcome.ok, outcome
        assert tree(inbox)[outcome.text] == bytes(size)
    assert not send_as(b"huge\x1b[2J\nerror: forged", sock, size=2 * 10**13).ok
    receiver.wait_for("forged")
    assert os.listdir(tmp_path) == ["inbox"]
    assert sorted(tree(inbox, with_folders=False).values()) == list(map(bytes, range(len(names))))
    lines = receiver.stdout.split("\n")[:-1], receiver.stderr.split("\n")[:-1]
    assert [len(each) for each in lines] == [len(names), 2]
    assert all(text.isprintable() for text in (*tree(inbox), *lines[0], *lines[1]))


@pytest.mark.parametrize(("loss", "code"), [("20%", 0), ("70%", 1)], ids=["as planned", "far worse"])
def test_one_way_only_the_receiver_knows_whether_it_all_came(running, receive, inbox, tmp_path, loss, code):
    file = make_file(tmp_path / "file", 200_000)
    path = Path(running, receive.address, [["--loss", loss, "--return-loss", "100%"]])
    receiver = receive("--once", "--one-way")
    running.ready()
    sender = running.start("send", file, "--next", path.entrance, "--one-way", "--loss", "20%", "--hops", 1)
    assert "not confirmed" in ended(sender).stdout
    assert bool(re.search(r"file: incomplete, \d+% arrived", ended(receiver, code).stderr)) == bool(code)
    assert stored(inbox) == ({} if code else {"file": file.read_bytes()})


def test_with_no_receiver_send_gives_up_and_says_why(running, udp, tmp_path):
    file = make_file(tmp_path / "file", 10)
    refused = running.start("send", file, file, "--next", running.address(), "--timeout", "1s")
    ignored = running.start("send", file, "--next", name_of(udp()), "--timeout", "1s")
    assert re.search("no receiver answered for 1 s.*refused.*1 more", ended(refused, 1).stderr)
    assert "no receiver answered for 1 s" in ended(ignored, 1).stderr
    assert refused.stdout == ignored.stdout == ""


def test_a_disk_that_fills_fails_the_sender_and_not_the_receiver(running, receive, inbox, tmp_path):
    receiver = receive()
    resource.prlimit(receiver.popen.pid, resource.RLIMIT_FSIZE, (50_000, 50_000))
    large, small = make_file(tmp_path / "large", 100_000), make_file(tmp_path / "small", 10)
    sender = running.start("send", large, "--next", receive.address)
    assert "cannot store it: File too large" in ended(sender, 1).stderr
    ended(running.start("send", small, "--next", receive.address))
    assert os.listdir(inbox) == ["small"]


def test_a_killed_receiver_leaves_no_part_under_the_name_and_its_successor_finishes(
    receive, under_way, inbox
):
    receiver = receive()
    sender, file = under_way()
    receiver.popen.kill()
    receiver.popen.wait()
    assert stored(inbox) == {} != contents(inbox)
    receive()
    assert "the receiver restarted" in ended(sender).stderr
    assert contents(inbox) == {"slow": file.read_bytes()}


@pytest.mark.parametrize(
    ("number", "code", "why"),
    [(signal.SIGKILL, -9, "nothing came from the sender"), (signal.SIGINT, 1, "gave up")],
)
def test_the_same_command_goes_on_from_a_sender_that_stopped(
    running, receive, under_way, inbox, number, code, why
):
    receiver = receive("--once")
    sender, file = under_way("--timeout", "2s")
    eventually(lambda: metric(receive.address, "packets_received_total") > 700)
    sender.popen.send_signal(number)
    ended(sender, code)
    assert re.search(f"slow: incomplete.*{why}.*; what came is saved", ended(receiver, 1).stderr)
    assert stored(inbox) == {}
    receive()
    ended(running.start("send", file, "--next", receive.address))
    assert contents(inbox) == {"slow": file.read_bytes()}
    assert metric(receive.address, "packets_received_total") < 550  # of 1133


def test_a_stopped_receivers_sender_fails_and_what_it_saved_expires(receive, under_way, inbox):
    receiver = receive()
    sender, _ = under_way("--timeout", "2s")
    receiver.popen.terminate()
    ended(receiver)
    assert stored(inbox) == {} != contents(inbox)
    assert re.search("the receiver stopped answering.*the same command goes on", ended(sender, 1).stderr)
    receive("--keep-partial", "4s")
    eventually(lambda: not os.listdir(inbox))


def test_a_file_that_changes_while_it_is_sent_is_not_stored(running, receive, inbox, tmp_path):
    file = make_file(tmp_path / "file", 1000)
    sender = running.start("send", file, "--next", receive.address, "--timeout", "60s")
    sender.wait_for("cannot reach")  # it has opened the file, and waits for a receiver
    file.write_bytes(bytes(1001))
    receive()
    assert "changed while it was being sent" in ended(sender, 1).stderr
    eventually(lambda: not os.listdir(inbox))


def test_a_terminal_gets_a_progress_bar(receive, tmp_path):
    receive()
    file, (screen, terminal) = make_file(tmp_path / "[bold]film", 1_000_000), pty.openpty()
    command = *RELAYD, "send", file.name, "--next", receive.address, "--rate", "8mbit"
    options = {"cwd": tmp_path, "env": os.environ | {"TERM": "xterm", "COLUMNS": "100"}}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, **options) as sender:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # the far end has closed
            while more := os.read(screen, 65536):
                shown += more
    os.close(screen)
    text = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", shown.decode())
    assert sender.returncode == 0, text
    assert len(set(re.findall(r"\[bold\]film .*? ([\d.]+)/1\.0 MB", text))) > 1
    assert "sent [bold]film: 1.0 MB" in text


@pytest.mark.parametrize("trouble", ["reader has gone", "full disk", "ASCII only"])
def test_a_summary_that_cannot_be_printed_hangs_neither_end(running, inbox, tmp_path, trouble):
    address, file = running.address(), make_file(tmp_path / "é", 10)
    reader, writer = os.pipe()
    os.close(reader)
    output = {"reader has gone": f">&{writer}", "full disk": ">/dev/full", "ASCII only": ""}[trouble]
    options = {
        "prefix": [
            "bash",
            "-c",
            f'PYTHONIOENCODING={"utf-8" if output else "ascii"} exec "$@" {output}',
            "bash",
        ],
        "pass_fds": [writer],
    }
    receiver = running.start("receive", "--listen", address, "--output", inbox, "--once", **options)
    running.ready()
    sender = running.start("send", file, "--next", address, **options)
    os.close(writer)
    for process in (sender, receiver):
        process.popen.wait(PATIENCE)
        assert "Traceback" not in process.stderr
    assert contents(inbox) == {"é": file.read_bytes()}


def test_a_file_that_did_not_have_to_cross_is_given_no_rate(running, receive, tmp_path):
    receiver, folder = receive(), tmp_path / "top"
    folder.mkdir()
    files = make_file(tmp_path / "file", 150_000), make_file(folder / "inner", 2000).parent
    for _ in range(2):
        ended(sender := running.start("send", *files, "--next", receive.address))
    assert sender.stdout.splitlines() == [
        f"sent {files[0]}: 150.0 kB; verified and stored as file; it was there already",
        f"sent {folder}: 1 file, 2.0 kB; verified and stored as top; 1 there already",
    ]
    eventually(lambda: len(receiver.stdout.splitlines()) == 4)
    assert all("bit/s; verified" in line for line in receiver.stdout.splitlines()[:2])
    assert receiver.stdout.splitlines()[2:] == [
        "received file: 150.0 kB, there already; verified",
        "received top: 1 file, 2.0 kB, there already; verified",
    ]
