"""Received files on disk."""

import errno
import fcntl
import hashlib
import os
import shutil
import time

import pytest

from relayd.daemon.store import naming, renaming
from tests.daemon.rig import contents
from tests.daemon.store.uploads import OneFile, open_folder, store


@pytest.fixture(autouse=True, params=[False, True], ids=["in one record", "in pieces"])
def _both_ways_to_the_disk(request, monkeypatch):
    monkeypatch.setattr(OneFile, "in_pieces", request.param)


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture
def refusing(monkeypatch):
    """Make a file system with only plain renames, which answers `code` for the names that `refuses` picks."""

    def install(code, refuses):
        real_open = os.open

        def picky_open(path, *rest, **more):
            return failing(code)() if refuses(os.path.basename(path)) else real_open(path, *rest, **more)

        monkeypatch.setattr(renaming, "rename_atomically", lambda *_: False)
        monkeypatch.setattr(renaming, "exchange", lambda *_: False)
        monkeypatch.setattr(os, "open", picky_open)

    return install


@pytest.fixture(params=["exchange", "links", "plain renames"])
def _any_file_system(request, monkeypatch):
    if request.param != "exchange":
        monkeypatch.setattr(renaming, "_rename", lambda *_: False)
    if request.param == "plain renames":
        monkeypatch.setattr(os, "link", lambda *_, **__: failing(errno.EPERM)())


@pytest.mark.usefixtures("_any_file_system")
def test_the_newest_version_takes_the_name_and_each_one_that_it_displaces_is_kept(tmp_path):
    assert {store(tmp_path, "a", data) for data in (b"A", b"B", b"B", b"A")} == {(True, "a")}
    assert contents(tmp_path) == {"a": b"A", "a.~1~": b"A", "a.~2~": b"B"}


def test_versions_count_on_from_the_highest_even_if_early_ones_were_removed(tmp_path):
    for name in ("a", "a.~9~", "a.~10~"):
        (tmp_path / name).write_text(name)
    store(tmp_path, "a", b"new")
    assert contents(tmp_path) == {"a": b"new", "a.~9~": b"a.~9~", "a.~10~": b"a.~10~", "a.~11~": b"a"}


@pytest.mark.usefixtures("_any_file_system")
def test_uploads_that_race_for_a_name_all_keep_their_files(tmp_path):
    files = [b"%d" % number for number in range(14)]
    uploads = [OneFile(tmp_path, "a", len(data)) for data in files]
    for upload, data in zip(uploads, files, strict=True):
        upload.finish(hashlib.sha256(data).digest(), data)
    assert {upload.outcome() for upload in uploads} == {(True, "a")}
    assert sorted(contents(tmp_path).values()) == sorted(files)


def test_the_longest_name_makes_room_for_its_number_between_characters(tmp_path):
    name = "é" * 127 + "x"
    assert [store(tmp_path, name, data).text for data in (b"1", b"2")] == [name, name]
    assert contents(tmp_path) == {name: b"2", "é" * 125 + ".~1~": b"1"}


@pytest.mark.usefixtures("_any_file_system")
@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo, lambda path: os.symlink("../outside", path)])
def test_whatever_has_the_name_is_moved_aside_as_it_is(tmp_path, make):
    (tmp_path / "in").mkdir()
    make(tmp_path / "in" / "a")
    before = (tmp_path / "in" / "a").lstat()
    assert store(tmp_path / "in", "a", b"data") == (True, "a")
    assert os.path.samestat((tmp_path / "in" / "a.~1~").lstat(), before)
    assert ((tmp_path / "in" / "a").read_bytes(), os.listdir(tmp_path)) == (b"data", ["in"])


def test_a_version_that_cannot_be_moved_fails_the_new_one_and_both_are_kept(tmp_path, monkeypatch):
    upload = OneFile(tmp_path, "a", 3)
    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(renaming, "exchange", failing(errno.EBUSY))
    upload.finish(hashlib.sha256(b"new").digest(), b"new")
    outcome = upload.outcome()
    assert not outcome.ok
    assert contents(tmp_path) == {"a": b"old", outcome.text.partition("kept as ")[2]: b"new"}


def test_a_file_named_like_a_partial_one_survives_the_next_start(tmp_path):
    stored = store(tmp_path, ".relayd-partial-00", b"data").text
    open_folder(tmp_path)
    assert contents(tmp_path) == {stored: b"data"}


def test_a_second_receiver_leaves_the_firsts_partial_file_alone(tmp_path):
    upload = OneFile(tmp_path, "a", 1)
    upload.put(b"x")
    open_folder(tmp_path)
    upload.finish(hashlib.sha256(b"x").digest())
    assert upload.outcome().ok
    assert contents(tmp_path) == {"a": b"x"}


def test_nothing_is_kept_of_a_file_with_the_wrong_hash(tmp_path):
    outcome = store(tmp_path, "a", b"data", digest=bytes(32))
    assert (outcome.ok, "hash" in outcome.text, contents(tmp_path)) == (False, True, {})


def test_a_file_larger_than_the_disk_is_refused_at_once(tmp_path):
    outcome = store(tmp_path, "a", b"", size=shutil.disk_usage(tmp_path).total + 1)
    assert (outcome.ok, "disk is full" in outcome.text, contents(tmp_path)) == (False, True, {})


def test_nothing_is_kept_of_a_file_that_could_not_be_synced(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    outcome = store(tmp_path, "a", b"data")
    assert (outcome.ok, "disk is full" in outcome.text, contents(tmp_path)) == (False, True, {})


@pytest.mark.parametrize("name", ["log-12:00.txt", "aux.txt", "what? ", "end.", "a..."])
def test_a_name_that_the_file_system_takes_is_not_changed(tmp_path, caplog, name):
    assert store(tmp_path, name, b"data") == (True, name)
    assert (contents(tmp_path), caplog.messages) == ({name: b"data"}, [])


@pytest.mark.parametrize(
    ("code", "refuses", "name", "stored"),
    [
        (errno.EINVAL, lambda name: "\\" in name, "a\\b:c", "a_b:c"),
        (errno.EILSEQ, lambda name: max(name) > "\uffff", "é😀.txt", "é_.txt"),
        (errno.ENOENT, lambda name: name.endswith(".exe"), "a.exe", "relayd-"),
        (errno.ENAMETOOLONG, lambda name: len(name.encode()) > 143, "é" * 99 + ".txt", "é" * 69 + ".txt"),
    ],
    ids=["SMB", "a narrow character set", "a veto", "eCryptfs"],
)
def test_only_what_is_refused_is_changed_and_the_log_says_so(
    tmp_path, caplog, refusing, code, refuses, name, stored
):
    refusing(code, refuses)
    first, second = (store(tmp_path, name, data).text for data in (b"1", b"2"))
    assert first.startswith(stored)
    assert (second, contents(tmp_path)[first], sorted(contents(tmp_path).values())) == (
        first,
        b"2",
        [b"1", b"2"],
    )
    assert (
        caplog.messages[0]
        == f"{name}: the file system refuses the name ({os.strerror(code)}); stored as {first}"
    )


def test_a_file_that_cannot_be_named_is_kept_even_past_a_restart(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(renaming, "rename_atomically", lambda *_: False)
    monkeypatch.setattr(os, "rename", failing(errno.EIO))
    outcome = store(tmp_path, "a", b"data")
    kept = outcome.text.partition("kept as ")[2]
    open_folder(tmp_path)
    assert (outcome.ok, contents(tmp_path)) == (False, {kept: b"data"})
    assert f"{kept} arrived in full" in caplog.text


def test_a_file_whose_partial_name_was_removed_is_still_stored(tmp_path):
    upload = OneFile(tmp_path, "a", 4)
    upload.put(b"data")
    for path in list(tmp_path.iterdir()):
        path.unlink()
    upload.finish(hashlib.sha256(b"data").digest())
    assert upload.outcome() == (True, "a")
    assert contents(tmp_path) == {"a": b"data"}


def test_an_empty_file_is_not_taken_for_a_copy_of_a_placeholder(tmp_path, monkeypatch):
    real_rename, rivals = os.rename, []

    def rename_beside_a_rival(source, final):
        if final.name == "a" and not rivals:
            rivals.append(rival := OneFile(tmp_path, "a", 0))
            rival.finish(hashlib.sha256(b"").digest())
            time.sleep(0.1)
        return real_rename(source, final)

    monkeypatch.setattr(renaming, "_rename", lambda *_: False)
    monkeypatch.setattr(renaming, "rename_atomically", lambda *_: False)
    monkeypatch.setattr(os, "rename", rename_beside_a_rival)
    assert (store(tmp_path, "a", b"data"), rivals[0].outcome()) == ((True, "a"), (True, "a"))
    assert contents(tmp_path) == {"a.~1~": b"data", "a": b""}


def test_an_empty_file_is_otherwise_kept_once(tmp_path):
    assert [store(tmp_path, "a", b"").text for _ in range(2)] == ["a", "a"]


@pytest.mark.parametrize(
    ("module", "call", "code"),
    [
        (os, "fsync", errno.EINVAL),
        (os, "fsync", errno.EOPNOTSUPP),
        (os, "statvfs", errno.ENOSYS),
        (os, "lseek", errno.ESPIPE),
        (fcntl, "flock", errno.ENOLCK),
    ],
)
def test_a_call_that_the_file_system_lacks_is_done_without(tmp_path, monkeypatch, module, call, code):
    monkeypatch.setattr(module, call, failing(code))
    assert store(tmp_path, "a", b"data") == (True, "a")
    assert contents(tmp_path) == {"a": b"data"}


def test_a_folder_that_fails_to_sync_fails_the_upload_but_keeps_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: os.path.isdir(descriptor) and failing(errno.EIO)())
    outcome = store(tmp_path, "a", b"data")
    assert (outcome.ok, "may lose a" in outcome.text, contents(tmp_path)) == (False, True, {"a": b"data"})


def test_without_locks_only_old_partial_files_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
    for name, days in ((".relayd-partial-01-9", 0.5), (".relayd-partial-02-9", 3)):
        (tmp_path / name).write_text("half")
        os.utime(tmp_path / name, (0, time.time() - days * 86400))
    open_folder(tmp_path)
    assert os.listdir(tmp_path) == [".relayd-partial-01-9"]


def test_a_file_past_the_file_systems_largest_is_refused_before_any_data(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "statvfs", failing(errno.ENOSYS))
    monkeypatch.setattr(os, "lseek", lambda _, offset, __: offset > 0xFFFFFFFF and failing(errno.EINVAL)())
    upload = OneFile(tmp_path, "a", 4 << 30)
    upload.put(b"")
    outcome = upload.outcome()
    assert (outcome.ok, "4 GiB" in outcome.text, contents(tmp_path)) == (False, True, {})


def test_a_fault_of_ours_is_logged_fails_the_upload_and_keeps_a_verified_file(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(naming.Namer, "publish", lambda *_: 1 / 0)
    outcome = store(tmp_path, "a", b"data")
    assert (outcome.ok, "ZeroDivisionError" in outcome.text) == (False, True)
    assert "Traceback" in caplog.text
    rest = {name: data for name, data in contents(tmp_path).items() if not name.endswith((".data", ".state"))}
    assert list(rest.values()) == [b"data"]  # beside the saved state
