"""A signal ends a program wherever its handler happens to run."""

import subprocess
import sys

import pytest

from tests.pages import ROOT

PROGRAM = """
import os, signal, sys, time, weakref

def trouble(*_):
    {trouble}

class Plain: pass
class Finalized:
    __del__ = trouble

def work(**_):
    {place}
    time.sleep({lingers})
    print("went on")

{start}
"""
PLACES = {
    "finalizer": "Finalized()",
    "weak reference": "held = Plain(); reference = weakref.ref(held, trouble); del held",
    "fork hook": "os.register_at_fork(after_in_parent=trouble); os.fork() or os._exit(0)",
}
RELAYD = """
from relayd import cli
signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
cli._relayd = work
cli.main()
"""
TESTBED = "from tools.netlab.hosts import exit_on_signals; exit_on_signals(); work()"


def run(start, place, trouble, lingers=20):
    program = PROGRAM.format(start=start, place=PLACES[place], trouble=trouble, lingers=lingers)
    return subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("start", "code"), [(RELAYD, 3), (TESTBED, 143)], ids=["relayd", "testbed"])
def test_an_exit_is_not_lost(start, code, place):
    result = run(start, place, "signal.raise_signal(signal.SIGTERM)")
    assert (result.returncode, result.stdout, result.stderr) == (code, "", "")


def test_ctrl_c_is_not_lost():
    result = run(RELAYD, "finalizer", "raise KeyboardInterrupt")
    assert result.stdout == ""
    assert result.stderr.endswith("KeyboardInterrupt\n")


def test_another_error_in_a_finalizer_is_only_reported():
    result = run(RELAYD, "finalizer", "raise ValueError('a fault')", lingers=0.1)
    assert (result.returncode, result.stdout) == (0, "went on\n")
    assert "ValueError: a fault" in result.stderr


@pytest.mark.parametrize(("flags", "code"), [([], 0), (["--once"], 1)])
def test_a_receiver_that_is_stopped_as_it_starts_fails_only_if_it_owed_a_file(flags, code, inbox):
    program = """
import signal
from relayd import cli
from relayd.daemon import binding
binding.listeners = lambda _: signal.raise_signal(signal.SIGTERM)
cli.main()
"""
    arguments = "receive", "--listen", "4755", "--output", inbox, "--insecure", *flags
    result = subprocess.run([sys.executable, "-c", program, *arguments], cwd=ROOT, capture_output=True)
    assert (result.returncode, result.stderr) == (code, b"")
