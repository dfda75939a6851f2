"""`relayd demo`."""

import os
import re
import signal

import pytest

from tests.daemon.rig import alive, children, ended, eventually, make_file


@pytest.fixture
def demo(running, tmp_path):
    (tmp_path / "scratch").mkdir()
    return lambda *flags: running.start(
        "demo", *flags, env=os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    )


def test_it_sends_your_file_over_your_path_and_leaves_nothing_behind(demo, tmp_path):
    process, started = demo(make_file(tmp_path / "my film", 1_000_000), "--hops", 2, "--loss", "10%"), set()
    for _ in range(4):  # each scheme has its own processes, and its own share of patience
        lines = process.stdout.count("verified")
        eventually(
            lambda lines=lines: (
                started.update(children(process))
                or process.stdout.count("verified") > lines
                or process.popen.poll() is not None
            )
        )
    text = ended(process).stdout
    assert "my film (1,000,000 bytes) over 2 hops of 10% loss" in text
    for scheme in ("plain forwarding", "baseline recoding", "adaptive recoding"):
        assert 0.4 < float(re.search(rf"^{scheme} +([\d.]+) .* verified", text, re.M)[1]) < 0.9
    hop, *ranks = map(float, text.splitlines()[-1].split())
    assert hop == 2
    assert ranks[-1] == 12.96  # 16 packets, and 90% of them twice
    assert ranks[0::2] == pytest.approx(ranks[1::2], abs=1)
    assert started
    assert not any(map(alive, started))
    assert os.listdir(tmp_path / "scratch") == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_no_process_outlives_an_interrupted_demo(demo, tmp_path, number):
    process = demo("--hops", 1)
    started = eventually(lambda: len(found := children(process)) == 3 and found)
    process.popen.send_signal(number)
    assert process.popen.wait() != 0
    eventually(lambda: not any(map(alive, started)))
    assert "Traceback" not in process.stderr
    assert number == signal.SIGKILL or os.listdir(tmp_path / "scratch") == []


def test_it_names_a_file_that_it_cannot_read(demo, tmp_path):
    assert f"cannot read {tmp_path / 'gone'}: No such file" in ended(demo(tmp_path / "gone"), 1).stderr
