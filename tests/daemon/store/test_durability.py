"""What the receiver has vouched for outlasts a power cut, and saved state outlasts a jump of the clock."""

import os
import time

import pytest

from relayd.daemon.store import disk
from relayd.protocol.wire.records import Entry, Record
from relayd.protocol.wire.replies import Verdict
from tests.daemon.rig import contents, tree
from tests.daemon.store.disk_chain import PowerSupply
from tests.daemon.store.uploads import WEEK, begin, close, open_folder, put, whole

DAY = 86400


def after_a_cut(power, folder, into):
    power.cut(folder, into, names_survive=False)
    power.close()
    return tree(into, with_folders=False)


@pytest.mark.parametrize("asks", [False, True], ids=["sent again", "asked about"])
def test_a_file_that_is_there_already_is_synced_before_the_receiver_says_so(
    inbox, tmp_path, monkeypatch, asks
):
    (inbox / "a/b").mkdir(parents=True)
    (inbox / "a/b/file").write_bytes(b"data")  # as a receiver that was killed before its sync leaves it
    power, record = PowerSupply(monkeypatch), whole(0, b"a/b/file", b"data")
    (result,) = put(begin(inbox), record._replace(data=b"", asks=True) if asks else record)
    assert result.verdict == Verdict.PRESENT
    assert after_a_cut(power, inbox, tmp_path / "after") == {"a/b/file": b"data"}


def test_a_new_output_folder_outlasts_a_power_cut(tmp_path, monkeypatch):
    (root := tmp_path / "root").mkdir()
    power = PowerSupply(monkeypatch)
    put(begin(root / "new/inbox"), whole(0, b"file", b"data"))
    assert after_a_cut(power, root, tmp_path / "after") == {"new/inbox/file": b"data"}


@pytest.fixture
def host(monkeypatch):
    """Lets its uptime pass, or starts it again."""

    class Host:
        uptime, boot = 100.0, 0

    monkeypatch.setattr(time, "clock_gettime", lambda clock: {time.CLOCK_BOOTTIME: Host.uptime}[clock])
    monkeypatch.setattr(disk, "boot_id", lambda: str(Host.boot))
    return Host


def half_a_file(inbox):
    upload = begin(inbox)
    put(upload, Record(Entry(0, b"file", 2), 0, b"1"))
    return upload


def is_saved(inbox):
    return any(inbox.glob("*.data")) and any(inbox.glob("*.state"))


@pytest.mark.parametrize("years", [-30, 30])
def test_saved_state_expires_by_the_hosts_running_time_whatever_its_clock_says(inbox, host, years):
    close(half_a_file(inbox))
    for path in inbox.iterdir():
        os.utime(path, (0, time.time() + years * 365 * DAY))
    open_folder(inbox)
    for _ in range(3):  # each time a new receiver, after two days' running since a new boot
        host.boot, host.uptime = host.boot + 1, 2 * DAY
        open_folder(inbox)
        assert is_saved(inbox)
    host.uptime += 1.1 * DAY
    open_folder(inbox)
    assert contents(inbox) == {}


def test_saved_state_that_grows_starts_its_time_again(inbox, host):
    close(half_a_file(inbox))
    folder = open_folder(inbox)
    host.uptime += 0.9 * WEEK
    os.utime(next(inbox.glob("*.state")), (0, 1))
    folder.sweep()
    host.uptime += 0.9 * WEEK
    folder.sweep()
    assert is_saved(inbox)


def test_the_state_of_an_upload_that_is_only_pausing_never_expires(inbox, host):
    upload, folder = half_a_file(inbox), open_folder(inbox)
    host.uptime += 2 * WEEK
    folder.sweep()
    assert is_saved(inbox)
    close(upload)
