"""What users stored with any release still opens. Add fixtures with tools/capture.py; edit none."""

import shutil
from pathlib import Path

import pytest

from relayd.daemon import config, keyfile
from relayd.lab.channel import Impairment
from relayd.planning import independent
from tests.daemon.rig import contents, stored
from tests.daemon.store.disk_chain import DiskChain
from tools.capture import DARK, ONE_WAY, SAVED_SIZE, saved_source

FIXTURES = Path(__file__).parent / "fixtures"


def each(pattern):
    paths = sorted(FIXTURES.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


@each("*.toml")
def test_an_old_config_and_its_key_load(path):
    loaded = config.load(str(path))
    assert loaded.role == path.stem
    assert loaded.listen_link.keys == keyfile.load(path.parent / "link.key")


@each("saved-cut")
def test_a_transfer_that_an_old_receiver_saved_goes_on(path, tmp_path):
    inbox, source = shutil.copytree(path, tmp_path / "in", copy_function=shutil.copy), saved_source(tmp_path)
    outcome, wire_bytes = DiskChain(inbox, [Impairment(delay=0.005)]).carry(source)
    assert (outcome.ok, contents(inbox)) == (True, {source.name: source.read_bytes()})
    assert wire_bytes < 0.7 * SAVED_SIZE


@each("saved-one-way")
def test_a_one_way_pass_that_an_old_receiver_saved_adds_to_the_next(path, tmp_path):
    source = saved_source(tmp_path)
    kept = shutil.copytree(path, tmp_path / "kept", copy_function=shutil.copy)
    for inbox, expected in ((tmp_path / "empty", {}), (kept, {source.name: source.read_bytes()})):
        chain = DiskChain(inbox, [DARK], *ONE_WAY, seed=1, one_way=True)
        chain.links[0].set(Impairment(independent(0.45)), DARK)
        chain.carry(source)
        chain.network.run(3600)
        assert stored(inbox) == expected
