import pytest

from relayd.lab.processes import Processes


@pytest.fixture
def running():
    """Starts real relayd processes, and stops them after the test."""
    with Processes() as processes:
        yield processes


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "inbox"
