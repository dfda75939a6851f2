"""The benchmarks run, and report what they measured. Nothing here depends on speed."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from relayd.lab.processes import ProcessError
from tests.namespaces_needed import require_wires
from tests.tools_needed import require
from tools.bench import transfer
from tools.bench.report import Options, Section
from tools.bench.rig import Rig
from tools.scoreboard.real.file import random_file


def bench(tmp_path, section, *cases):
    require("cc")
    results = tmp_path / "results.json"
    only = f"^({'|'.join(cases)})$"
    command = [sys.executable, "-m", "tools.bench", section, "--quick", "--only", only, "--json", results]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
    data = json.loads(results.read_text())
    assert data["hardware"]["cpu"] in done.stdout
    (table,) = data["sections"][section]["tables"]
    assert all(f"| {case} " in done.stdout for case in table["rows"])
    return table["rows"]


def test_a_relay_and_the_floor_both_carry_the_whole_load(tmp_path):
    rows = bench(tmp_path, "relay", "C forwarder", "relayd, key")
    floor, relay = rows["C forwarder"], rows["relayd, key"]
    assert floor["out/in"] == 1
    assert relay["out/in"] == pytest.approx(1, abs=0.05)
    assert relay["mean rank"] > 15.5
    assert relay["× C"] == pytest.approx(relay["µs a packet"] / floor["µs a packet"])


def test_plain_forwarding_delivers_what_four_lossy_links_leave(tmp_path):
    require_wires()
    rows = bench(tmp_path, "tunnel", "20% loss, 1 ms a hop: plain forwarding")
    assert rows["plain forwarding"]["delivered %"] == pytest.approx(100 * 0.8**4, abs=6)


@pytest.mark.parametrize(("tunnel", "program"), [("relayd --tun", "iperf3"), ("Nebula", "nebula")])
def test_tcp_crosses_a_tunnel_on_a_veth(tmp_path, tunnel, program):
    require_wires()
    require("iperf3", "ping", program)
    (row,) = bench(tmp_path, "ip", f"{tunnel}, Cubic").values()
    assert min(row["Mbit/s"], row["CPU s a GB"]) > 0


def test_a_throttled_relay_gets_only_part_of_a_core(tmp_path):
    (row,) = bench(tmp_path, "overload", "4000 a second, default").values()
    assert 0 < row["% of a core"] < 90


def test_each_node_of_a_file_is_weighed(tmp_path):
    (row,) = bench(tmp_path, "file", "relayd, 4 MB").values()
    assert all(row[f"{node} MiB"] > 1 for node in ("sender", "relay", "receiver"))


def test_a_files_goodput_lies_between_what_the_clock_and_its_rate_limit_allow(tmp_path):
    file, output = random_file(tmp_path, 1_000_000), tmp_path / "out"
    with Rig() as rig:
        sink = rig.address()
        rig.serve("receive", sink, "--output", output)
        rig.ready()
        started = time.monotonic()
        done = transfer.send(rig, file, output, "--next", sink, "--rate", "8mbit")
        assert 8 / (time.monotonic() - started) < done.megabits < 8


def test_a_copy_that_differs_is_refused(tmp_path):
    original, copy = random_file(tmp_path, 1000), tmp_path / "copy"
    copy.write_bytes(original.read_bytes()[::-1])
    with pytest.raises(ProcessError, match="different file"):
        transfer.verify_and_remove(original, copy)


def test_a_report_names_misses_skips_and_failures():
    def broken():
        raise ProcessError("it fell over")

    section, samples = Section(Options(rounds=3)), iter([9.0, 1.0, 2.0])
    rows = section.medians({"sound": lambda: {"µs": next(samples)}, "broken": broken})
    assert rows == {"sound": {"µs": 2.0}}
    section.at_most("small", 2.0, 2.5)
    section.at_least("large", 2.0, 2.5)
    section.at_most("not measured", None, 1)
    assert not section.has("no-such-peer", "its package")
    assert [(each["name"], each["met"]) for each in section.targets] == [("small", True), ("large", False)]
    for text in ("MISSED", "Skipped no-such-peer: install its package", "FAILED broken: it fell over"):
        assert text in section.markdown()
