import signal
import subprocess
import sys

from relayd.lab import children

SLEEP = "print(flush=True); import time; time.sleep(30)"


def sleeping(first=""):
    child = children.start([sys.executable, "-c", first + SLEEP], stdout=subprocess.PIPE)
    child.stdout.readline()
    return child


def test_a_child_is_asked_to_end():
    with sleeping() as child:
        assert children.stop(child) == -signal.SIGTERM


def test_a_child_that_will_not_end_is_killed():
    with sleeping("import signal; signal.signal(signal.SIGTERM, signal.SIG_IGN); ") as child:
        assert children.stop(child, patience=0.2) == -signal.SIGKILL
        assert child.wait(10) == -signal.SIGKILL


def test_stopping_returns_though_an_exit_left_the_lock_held():
    with sleeping() as child:
        with child._waitpid_lock:
            children.stop(child, patience=0.2)
        assert child.wait(10) == -signal.SIGTERM
