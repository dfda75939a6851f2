import os
import signal

import pytest

from relayd.lab.processes import Processes, state_folder


def pytest_configure():
    """However a test starts relayd, it has the same user's key, and that is not in the real home."""
    os.environ["XDG_STATE_HOME"] = state_folder().name
    # A shell ignores SIGINT in a job that it starts with `&`. The tests' processes would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_unconfigure():
    state_folder().cleanup()


@pytest.fixture
def running():
    """Starts real relayd processes, and stops them after the test."""
    with Processes() as processes:
        yield processes


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "inbox"


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)
