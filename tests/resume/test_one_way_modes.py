"""Modes and links of a one-way job, which go where they do not change the bytes of its records."""

import os
import random
import stat

import pytest

from relayd.daemon.sources import Sources
from relayd.daemon.store.naming import Namer
from relayd.lab.channel import Impairment
from relayd.protocol.stats import Files
from relayd.protocol.transfer.ledger import Ledger
from relayd.protocol.transfer.packer import Packer
from relayd.protocol.wire.records import MAX_DEPTH, TRAILER_SYMBOLS, read_block
from tests.daemon.rig import make_tree
from tests.daemon.store.disk_chain import DiskChain
from tools.capture import DARK, ONE_WAY

pytestmark = pytest.mark.usefixtures("usual_umask")

SYMBOL, SYMBOLS = 320, 1000  # about the smallest symbol that --mtu and --batch-size allow


def blocks_of(job):
    listing = Sources([str(job)], None).listing
    packer, blocks = Packer(listing, Ledger(listing.entries, Files()), True, None, SYMBOL), []
    while not packer.drained:
        if block := packer.take(SYMBOLS * SYMBOL, 0.0):
            blocks.append(block.finish(with_checksum=True))
    assert max(map(len, blocks)) <= SYMBOLS * SYMBOL
    return listing, blocks


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_modes_and_links_change_neither_a_jobs_identity_nor_how_its_blocks_begin(tmp_path):
    job = make_tree(tmp_path / "job", {f"{number % 7}/{number}": 40 * number for number in range(200)})
    times = {path: path.stat().st_mtime_ns for path in (job, *job.rglob("*"))}
    usual_listing, usual = blocks_of(job)
    (job / "0/0-link").symlink_to("0")
    for path, time in times.items():
        path.chmod(0o700 if path.is_dir() else 0o664)
        os.utime(path, ns=(time, time))
    listing, (*blocks, links) = blocks_of(job)
    assert (listing.identity(), len(usual)) == (usual_listing.identity(), 3)
    for block, bare in zip(blocks, usual, strict=True):
        padded = bare + bytes(-len(bare) % SYMBOL)
        assert block.startswith(padded)
        assert 0 < len(block) - len(padded) <= TRAILER_SYMBOLS * SYMBOL
    read = [(each.entry.path, each.entry.number) for each in read_block(links, 209) if not each.asks]
    assert read == [(b"job/0/0-link", 208)]


@pytest.mark.parametrize("shape", ["wide", "deep"])
def test_each_block_has_its_own_modes_however_many_they_are(tmp_path, shape):
    names = map(str, range(1500)) if shape == "wide" else ["a/" * (MAX_DEPTH - 2) + "a"]
    job, rng = make_tree(tmp_path / "job", dict.fromkeys(names, 1)), random.Random(0)
    for path in (job, *job.rglob("*")):
        path.chmod(rng.randrange(0o1000) | (0o700 if path.is_dir() else 0o400))
    listing, blocks = blocks_of(job)
    records = [record for block in blocks for record in read_block(block, len(listing.entries))]
    assert [record.entry for record in records if not record.asks] == listing.entries
    assert all(entry.mode == mode_of(tmp_path / entry.path.decode()) for entry, *_ in records)


def test_a_folder_is_narrowed_before_a_file_appears_though_its_own_record_never_comes(
    inbox, tmp_path, monkeypatch
):
    job = make_tree(tmp_path / "job", {"inner/a": 1000, "z": 3_000_000})
    there = make_tree(inbox / "job", {"inner": None})
    job.chmod(0o700)
    (job / "inner/a").chmod(0o640)
    seen, synced, publish, fsync = [], set(), Namer.publish, os.fsync

    def watched_publish(namer, draft, *rest):
        seen.append((mode_of(draft), mode_of(there), (there.stat().st_ino, mode_of(there)) in synced))
        return publish(namer, draft, *rest)

    def watched_fsync(descriptor):
        status = os.fstat(descriptor)
        synced.add((status.st_ino, stat.S_IMODE(status.st_mode)))
        fsync(descriptor)

    monkeypatch.setattr(Namer, "publish", watched_publish)
    monkeypatch.setattr(os, "fsync", watched_fsync)
    chain = DiskChain(inbox, [DARK], *ONE_WAY, one_way=True)
    chain.links[0].set(Impairment(), DARK)
    chain.begin(job)
    chain.network.run(2)
    chain.links[0].set(DARK, DARK)
    chain.network.run(30)
    assert seen == [(0o640, 0o700, True)]
