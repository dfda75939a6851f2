"""A job of several files, of which the receiver has stored some."""

import stat

import pytest

from relayd.daemon.sources import Sources
from relayd.daemon.store import disk
from relayd.lab.channel import Impairment
from tests.daemon.rig import make_tree, stored, tree
from tests.daemon.store.disk_chain import DiskChain

PATH = [Impairment(delay=0.01, rate=5e5, queue=0.05)]
SMALL, LARGE = 1000, 4_000_000


def begun(chain, *paths):
    chain.begin(Sources(list(map(str, paths)), None).listing)
    assert chain.finish(5) is None
    return chain


@pytest.mark.parametrize("change", ["none", "a reboot", "the file is taken away"])
def test_it_goes_on_when_the_receiver_restarts_with_the_same_folder(inbox, tmp_path, monkeypatch, change):
    job = make_tree(tmp_path / "job", {"a": SMALL, "z": LARGE})
    chain, expected = begun(DiskChain(inbox, PATH), job), tree(job)
    if change == "a reboot":
        monkeypatch.setattr(disk, "boot_id", lambda: "another")
    elif change == "the file is taken away":
        (inbox / "job/a").unlink()
        del expected["a"]
    chain.restart_receiver()
    assert (chain.finish(60).ok, tree(inbox / "job")) == (True, expected)


def test_it_fails_when_the_receiver_restarts_with_another_folder(inbox, tmp_path):
    job = make_tree(tmp_path / "job", {"a": SMALL, "z": LARGE})
    chain = begun(DiskChain(inbox, PATH), job)
    chain.inbox = tmp_path / "other"
    chain.restart_receiver()
    assert chain.finish(60) == (False, "the receiver came back without job/a, which it had stored")
    assert (chain.carry(job)[0].ok, tree(chain.inbox / "job")) == (True, tree(job))


def test_after_a_restart_a_file_does_not_displace_its_namesake_in_the_same_job(inbox, tmp_path):
    make_tree(tmp_path, {"a/x": SMALL, "b/x": LARGE})
    first, second = tmp_path / "a/x", tmp_path / "b/x"
    chain = begun(DiskChain(inbox, PATH), first, second)
    chain.restart_receiver()
    assert chain.finish(60).ok
    assert stored(inbox) == {"x": first.read_bytes(), "x.1": second.read_bytes()}


def test_a_folder_that_has_become_private_is_so_before_anything_is_added_to_it(inbox, tmp_path):
    job, chain = make_tree(tmp_path / "job", {"a": SMALL}), DiskChain(inbox, PATH)
    job.chmod(0o755)
    assert chain.carry(job)[0].ok
    (inbox / "job").chmod(0o755)
    make_tree(job, {"secret": SMALL, "z": LARGE}).chmod(0o700)
    begun(chain, job)
    assert ((inbox / "job/secret").exists(), stat.S_IMODE((inbox / "job").stat().st_mode)) == (True, 0o700)
