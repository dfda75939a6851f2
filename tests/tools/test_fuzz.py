"""A short run of every fuzzer, and proof that a fault would be noticed."""

import os
import random
import re
import subprocess
import sys

import pytest

from tests.tools_needed import require
from tools.fuzz import cases, sanitizers

IN_C = "native:", "engine:"


def python(*arguments, **environment):
    options = {"cwd": sanitizers.ROOT, "env": os.environ | environment, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *arguments], check=False, **options)


def test_a_short_run_of_the_c_under_the_sanitizers_finds_nothing():
    require("gcc")
    names = [name for name, place in cases.TARGETS.items() if place.startswith(IN_C)]
    result = python("-m", "tools.fuzz", *names, "--seconds", "1")
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" cases, 0 failed") == len(names) == 6


def test_a_short_coverage_guided_run_finds_nothing_and_reaches_the_c():
    require("clang")
    result = python("-m", "tools.fuzz.guided", "--seconds", "2")
    assert result.returncode == 0, result.stdout + result.stderr
    edges = [int(count) for count in re.findall(r"DONE +cov: (\d+)", result.stdout)]
    assert len(edges) == 6
    assert min(edges) > 150  # the harness alone has a dozen


@pytest.mark.parametrize(
    "name", [name for name, place in cases.TARGETS.items() if not place.startswith(IN_C)]
)
def test_a_short_run_of_a_parser_or_role_finds_nothing(name, tmp_path):
    with (tmp_path / "progress").open("w") as progress:
        assert cases.run(name, cases.find(name), range(1000), 0.7, progress.fileno()) == 0


def test_the_sanitized_build_stops_at_an_overrun():
    require("gcc")
    script = """
import ctypes
from tools.fuzz import sanitizers
sanitizers.load()
from relayd.native import field
row = ctypes.create_string_buffer(100)
field.combine([(ctypes.c_char * 200).from_address(ctypes.addressof(row))], [bytes(200)], b"\\2", True)
"""
    result = python("-c", script, RELAYD_KERNEL="portable", **sanitizers.prepare())
    assert result.returncode != 0
    assert "heap-buffer-overflow" in result.stderr


def test_a_fault_is_reported_once_with_a_seed_that_repeats_it(tmp_path, capsys):
    def target(rng: random.Random):
        return 1 / rng.randrange(10)

    with (tmp_path / "progress").open("w") as progress:
        assert cases.run("toy", target, range(200), 60, progress.fileno()) == 1
        _, rest = capsys.readouterr().out.split("--seed ")
        assert cases.run("toy", target, range(int(rest.split()[0]), 200), 0, progress.fileno()) == 1
    assert "1 cases, 1 failed" in capsys.readouterr().out
