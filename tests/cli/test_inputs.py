"""Inputs that are huge, endless or slow, and paths with a tilde."""

import json
import os
import resource
import subprocess
import sys
import threading

import click
import pytest

from relayd import text
from relayd.cli import check, demo, keygen, plan, progress, relay, run, send, simulate
from tests.cli.test_commands import invoke
from tests.daemon.rig import eventually

RELAY = 'role = "relay"\nlisten = 9000\nnext = 9001\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def capped(*arguments):
    """Start relayd with 2 GB of address space."""
    return subprocess.Popen(
        [sys.executable, "-m", "relayd", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2),
    )


@pytest.mark.parametrize("file", ["5GB", "/dev/zero"])
@pytest.mark.parametrize(
    ("arguments", "code", "limit"),
    [
        ("check", 78, "1 MiB"),
        ("relay --listen 9000 --next 9001 --key-file", 78, "1 MiB"),
        ("plan --trace", 2, "256 MiB"),
        ("plan --table", 2, "64 MiB"),
    ],
)
def test_a_huge_or_endless_file_is_refused_with_its_limit(file, arguments, code, limit):
    with open("5GB", "wb") as sparse:
        sparse.truncate(5 * 10**9)
    process = capped(*arguments.split(), file)
    stdout, stderr = process.communicate()
    assert (process.returncode, stdout, "Traceback" in stderr) == (code, "", False)
    assert f"{file}: is larger than the limit of {limit}" in stderr


def test_a_pipe_with_a_slow_writer_is_read_to_its_end():
    reader, writer = os.pipe()
    with open(reader), open(writer, "w") as file:
        threading.Timer(0.1, lambda: (file.write(RELAY), file.close())).start()
        assert text.read_text(f"/dev/fd/{reader}") == RELAY


@pytest.mark.parametrize(
    ("module", "arguments", "code", "words"),
    [
        (plan, ["--loss", "20%"] * 5000, 2, "5,000 times; give at most 1,024"),
        (plan, ["--trace", os.devnull] * 1025, 2, "at most 1,024"),
        (plan, ["--loss", "20%", "--field", 10**4000 + 1], 2, "limit of 2^2048"),
        (plan, ["--loss", "20%", "--ranks", "1," * 40_000], 2, "at most 65,536"),
        (simulate, ["--loss", "20%"] * 5000, 2, "at most 1,024"),
        (simulate, ["--loss", "0%"] * 65, 1, "at most 64 links"),
        (relay, ["--rate", "1" * 100_000], 2, "at most 4,096"),
    ],
)
def test_an_argument_past_its_limit_is_refused(module, arguments, code, words):
    result = invoke(module, *arguments)
    assert (result.exit_code, words in result.stderr, len(result.stderr) < 400) == (code, True, True)


def test_a_trace_of_15_megabytes_is_fitted(folder):
    (folder / "trace").write_text(("0\n" * 16 + "1\n" * 4) * 375_000)
    result = invoke(plan, "--trace", "trace", "--ranks", "0,1", "--json")
    assert json.loads(result.stdout)["loss"] == "gemodel 6.25% 25%"


@pytest.mark.parametrize(
    ("arguments", "stage"),
    [
        ("plan --loss 20% --hops 256 --batch-size 1024", " of 256"),
        ("simulate --batches 50000 --batch-size 128 --mtu 9000", "of the file has arrived"),
    ],
)
def test_the_largest_runs_fit_in_memory_and_show_progress(arguments, stage):
    with capped(*arguments.split()) as process:
        line = process.stderr.readline()
        process.kill()
    assert line.startswith("working, ")
    assert stage in line


def test_progress_shows_the_latest_stage_on_stderr_alone(capsys):
    seen = []
    with progress.reporting("first", "", quiet=0) as report:
        report("second")
        eventually(lambda: seen.append(capsys.readouterr()) or "second" in seen[-1].err)
    assert not any(each.out for each in seen)


def test_running_out_of_memory_names_the_stage_and_the_mend():
    with (
        pytest.raises(click.ClickException, match=r"out of memory \(link 3\); use fewer"),
        progress.reporting("link 3", "use fewer"),
    ):
        bytearray(2**60)


@pytest.fixture
def home(folder, monkeypatch):
    (folder / "home").mkdir()
    monkeypatch.setenv("HOME", str(folder / "home"))
    return folder / "home"


@pytest.mark.parametrize(
    ("module", "arguments", "name"),
    [
        (check, "~/f", "file"),
        (run, "~/f", "file"),
        (keygen, "~/f", "file"),
        (demo, "~/f", "argument"),
        (demo, "--file=~/f", "file"),
        (plan, "--trace=~/f", "traces"),
        (plan, "--table=~/f", "table_file"),
        (plan, "--plot=~/f", "plot"),
        (send, "--next=9 ~/f", "files"),
        (send, "--next=9 --key-file=~/f x", "key_file"),
        (send, "--next=9 --next-key-file=~/f x", "next_key_file"),
    ],
)
def test_a_tilde_in_any_path_is_the_home_folder(home, module, arguments, name):
    (home / "f").touch()
    value = module.command.make_context("relayd", arguments.split()).params[name]
    assert str(value[0] if isinstance(value, tuple) else value) == str(home / "f")


def test_a_file_whose_own_name_starts_with_a_tilde_is_sent_as_it_is(home, folder):
    names = ("~", "~root", "~$report.docx")
    for name in names:
        (folder / name).touch()
    assert send.command.make_context("relayd", ["--next=9", *names]).params["files"] == names
