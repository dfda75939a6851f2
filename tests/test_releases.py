"""What users stored with any release still opens. Add fixtures with tools/capture.py; edit none."""

import hashlib
import json
import os
import shutil
import stat
from pathlib import Path

import pytest

from relayd.daemon import config, keyfile
from relayd.lab.channel import Impairment
from relayd.planning import independent
from relayd.protocol.settings import SourceSettings
from tests.daemon.rig import contents, stored, tree
from tests.daemon.store.disk_chain import DiskChain
from tests.daemon.store.uploads import begin, close, put, whole
from tests.protocol.helpers import run_for
from tools.capture import DARK, ONE_WAY, ONE_WAY_JOBS, PRIVATE_LINKS, PRIVATE_MODES, SAVED_SIZE, saved_source

FIXTURES = Path(__file__).parent / "fixtures"


def each(pattern):
    paths = sorted(FIXTURES.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


def pass_that_falls_short(source, inbox, settings=ONE_WAY[1]):
    chain = DiskChain(inbox, [DARK], ONE_WAY[0], settings, seed=1, one_way=True)
    chain.links[0].set(Impairment(independent(0.45)), DARK)
    chain.carry(source)
    run_for(chain, 15)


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


@each("saved-one-way*")
def test_a_one_way_pass_that_an_old_receiver_saved_adds_to_the_next(path, tmp_path):
    (sources := tmp_path / "sources").mkdir()
    source = ONE_WAY_JOBS[path.name](sources)
    kept = shutil.copytree(path, tmp_path / "kept", copy_function=shutil.copy)
    for inbox in (empty := tmp_path / "empty", kept):
        pass_that_falls_short(source, inbox)
    assert not any(stored(empty).values())
    assert stored(kept) == tree(sources)


def test_rows_that_were_saved_at_the_old_default_mtu_outlast_a_pass_at_the_new_and_add_to_one_at_1400(
    tmp_path,
):
    old = contents(path := FIXTURES / "0.2.0/saved-at-default-mtu")
    kept, source = shutil.copytree(path, tmp_path / "kept", copy_function=shutil.copy), saved_source(tmp_path)
    pass_that_falls_short(source, kept, SourceSettings(hops=1))
    assert stored(kept) == {}
    assert old.items() < contents(kept).items()
    for inbox in (empty := tmp_path / "empty", kept):
        pass_that_falls_short(source, inbox, SourceSettings(hops=1, mtu=1400, blind_mtu=1400))
    assert stored(empty) == {}
    assert contents(kept) == {source.name: source.read_bytes()}


@each("saved-one-way-private-tree")
def test_files_that_an_old_receivers_rows_complete_get_their_modes_and_links(path, tmp_path, usual_umask):
    source = ONE_WAY_JOBS[path.name](tmp_path)
    inbox = shutil.copytree(path, tmp_path / "in", copy_function=shutil.copy)
    pass_that_falls_short(source, inbox)
    top = inbox / source.name
    modes = {name: stat.S_IMODE((top / name).stat().st_mode) for name in PRIVATE_MODES}
    assert modes == PRIVATE_MODES | {"run": 0o600}  # the receiver has no --allow-execute
    assert {name: os.readlink(top / name) for name in PRIVATE_LINKS} == PRIVATE_LINKS
    assert list(inbox.iterdir()) == [top]


def test_the_part_that_an_old_receiver_decoded_of_a_lone_one_way_file_is_used(inbox, tmp_path):
    """Its key has the first 8 bytes of the file's own key in place of the time."""
    source, half = saved_source(tmp_path), SAVED_SIZE // 2
    own = hashlib.sha256(b"0 %d %d saved.bin" % (SAVED_SIZE, 10**18)).digest()
    key = hashlib.sha256(b"0 %d %d saved.bin" % (SAVED_SIZE, int.from_bytes(own[:8], signed=True)))
    state = {"version": 1, "generation": "00", "ranges": [[0, half]], "size": 0, "sha256": ""}
    inbox.mkdir()
    (inbox / f".relayd-partial-{key.hexdigest()[:24]}.data").write_bytes(source.read_bytes()[:half])
    (inbox / f".relayd-partial-{key.hexdigest()[:24]}.state").write_text(json.dumps(state))
    last = whole(0, b"saved.bin", source.read_bytes(), stamp=10**18)
    put(upload := begin(inbox, one_way=True), last._replace(offset=half, data=last.data[half:]))
    close(upload)
    assert contents(inbox) == {"saved.bin": source.read_bytes()}
