"""Received files on disk."""

import errno
import hashlib
import os
import shutil

import pytest

from relayd.daemon.storage import Folder
from tests.daemon.rig import PATIENCE, contents, eventually


def store(folder, name, data, digest=None, size=None):
    upload = Folder(str(folder)).begin(name, size or len(data))
    upload.append(memoryview(data))
    upload.finish(digest or hashlib.sha256(data).digest())
    upload.join(PATIENCE)
    return upload.outcome


def test_a_different_file_gets_the_next_free_name_and_the_same_file_is_kept_once(tmp_path):
    names = [store(tmp_path, "a", data).text for data in (b"1", b"2", b"3", b"1", b"2")]
    assert names == ["a", "a.1", "a.2", "a", "a.1"]
    assert contents(tmp_path) == {"a": b"1", "a.1": b"2", "a.2": b"3"}


def test_the_longest_name_makes_room_for_its_number_between_characters(tmp_path):
    name = "é" * 127 + "x"
    assert [store(tmp_path, name, data).text for data in (b"1", b"2")] == [name, "é" * 126 + ".1"]


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo, lambda path: os.symlink("../outside", path)])
def test_whatever_has_the_name_is_left_alone(tmp_path, make):
    (tmp_path / "in").mkdir()
    make(tmp_path / "in" / "a")
    assert store(tmp_path / "in", "a", b"data") == (True, "a.1")
    assert os.listdir(tmp_path) == ["in"]


def test_a_file_named_like_a_partial_one_survives_the_next_start(tmp_path):
    stored = store(tmp_path, ".relayd-partial-00", b"data").text
    Folder(str(tmp_path))
    assert contents(tmp_path) == {stored: b"data"}


def test_a_second_receiver_leaves_the_firsts_partial_file_alone(tmp_path):
    upload = Folder(str(tmp_path)).begin("a", 1)
    upload.append(memoryview(b"x"))
    eventually(lambda: upload.written)
    Folder(str(tmp_path))
    upload.finish(hashlib.sha256(b"x").digest())
    assert eventually(lambda: upload.outcome).ok
    assert contents(tmp_path) == {"a": b"x"}


def test_nothing_is_kept_of_a_file_with_the_wrong_hash(tmp_path):
    outcome = store(tmp_path, "a", b"data", digest=bytes(32))
    assert (outcome.ok, "hash" in outcome.text, contents(tmp_path)) == (False, True, {})


def test_a_file_larger_than_the_disk_is_refused_at_once(tmp_path):
    outcome = store(tmp_path, "a", b"", size=shutil.disk_usage(tmp_path).total + 1)
    assert (outcome.ok, "disk is full" in outcome.text, contents(tmp_path)) == (False, True, {})


def test_nothing_is_kept_of_a_file_that_could_not_be_synced(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    outcome = store(tmp_path, "a", b"data")
    assert (outcome.ok, "disk is full" in outcome.text, contents(tmp_path)) == (False, True, {})
