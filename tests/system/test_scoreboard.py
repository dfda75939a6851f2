"""The scoreboard's rig for real processes measures the link that it is given, and leaves nothing behind."""

import os
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pytest

from relayd.lab.shapes import Series
from tests.daemon.rig import eventually
from tests.namespaces_needed import require_wires
from tests.pages import ROOT
from tools.netlab.hosts import LabError
from tools.scoreboard import real
from tools.scoreboard.model import Bulk, Carrier, Live, Run
from tools.scoreboard.paths import MBIT, link, path
from tools.scoreboard.real.rig import Rig, rig_for


@pytest.fixture(autouse=True)
def wires():
    require_wires()


def test_each_carrier_meets_the_same_recording_from_the_start_of_its_load(monkeypatch):
    monkeypatch.setattr(Rig, "check_not_starved", lambda _: None)  # these bounds hold on a busy machine too
    # The rate falls to a tenth after a second. A recording that began with the processes would be past that.
    falling = path(link(None, 10, capacity=Series(1.0, (4 * MBIT,) + (0.4 * MBIT,) * 99)), hops=2)
    dark_later = path(link(None, 10, blackouts=Series(1.0, (0,) + (1,) * 99)), hops=2)
    runs = [Run((dark_later,), Live(100, 200, 1.5), each, 0) for each in (Carrier.UDP, Carrier.TUNNEL)]
    runs += [Run((falling,), Bulk(None, 2), each, 0) for each in (Carrier.CUBIC, Carrier.TUN)]
    runs += [Run((falling,), Bulk(1_000_000, 2), Carrier.FILE, 0)]
    results = real.measure_all(runs)
    assert [result.failure for result in results] == [""] * len(runs)
    for result in results[:2]:
        arrived = [delay for delay in result.delays if delay is not None]
        assert (len(result.delays), result.faults) == (150, 0)
        assert 70 < len(arrived) <= 100
        assert 0.02 <= statistics.median(arrived) < 0.1
    for result in results[2:]:
        assert 2 * 0.4 * MBIT < result.delivered < 4.4 * MBIT
        assert result.delivered < result.traffic.forward_bytes


def test_a_run_whose_wires_were_held_up_is_refused():
    with rig_for(Run((path(link(None, 200)),), Live(1, 4, 1), Carrier.UDP, 0)) as rig:
        rig.wires.start_clock()
        rig.check_not_starved()
        client = rig.near.udp("0.0.0.0")
        eventually(
            lambda: client.sendto(b"ping", (rig.far_address, 9)) and rig.wires.traffic().forward_packets
        )
        os.kill(rig.wires._process.pid, signal.SIGSTOP)
        time.sleep(0.4)
        os.kill(rig.wires._process.pid, signal.SIGCONT)
        with pytest.raises(LabError, match="the wires ran late"):
            rig.check_not_starved()


LONG_RUNS = """
from tools.scoreboard import real, rows
from tools.scoreboard.model import Carrier, Draw
real.measure_all([rows.MADE_UP["narrow-voice"](Draw(0, 0)).run(Carrier.TUNNEL, 0)])
"""


def descendants(pid):
    children = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    return [each for child in children for each in (child, *descendants(child))]


def test_ctrl_c_leaves_no_process_or_file(tmp_path):
    command, env = [sys.executable, "-c", LONG_RUNS], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, cwd=ROOT, env=env, process_group=0, stderr=subprocess.DEVNULL) as tool:
        try:
            eventually(lambda: len(descendants(tool.pid)) == 4)  # the run, its wires, an exit and an entry
            started = descendants(tool.pid)
            assert os.listdir(tmp_path)
        finally:
            os.killpg(tool.pid, signal.SIGINT)
    # A node that was just being started is ended by the kernel, as its parent exits.
    eventually(lambda: not any(Path(f"/proc/{pid}").exists() for pid in started))
    assert os.listdir(tmp_path) == []
