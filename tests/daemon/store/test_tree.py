"""A path from the network never leaves the output folder, and loses nothing that is there."""

import os

import pytest

from relayd.protocol.wire.records import Entry, EntryKind, Record
from relayd.protocol.wire.replies import Verdict
from tests.daemon.rig import tree
from tests.daemon.store.uploads import begin, close, put, whole


@pytest.fixture
def outside(tmp_path):
    (folder := tmp_path / "outside").mkdir()
    (folder / "secret").write_bytes(b"secret")
    before = folder.stat().st_mtime_ns
    yield folder
    assert (tree(folder), folder.stat().st_mtime_ns) == ({"secret": b"secret"}, before)
    assert sorted(os.listdir(tmp_path)) == ["inbox", "outside"]


@pytest.mark.parametrize(
    ("path", "stored_as"),
    [
        (b"../outside/x", "__/outside/x"),
        (b"a/../../outside/secret", "a/__/__/outside/secret"),
        (b"/x", "_/x"),
        (b"a//./b/", "a/_/_/b/_"),
        (b"caf\xe9/\xe8", "caf%E9/%E8"),
        (b"a\0/\x1b[2J", "a_/_[2J"),
        (b".RELAYD-partial-1/.relayd-partial-2", "_RELAYD-partial-1/_relayd-partial-2"),
        (b".ssh/authorized_keys", "_ssh/authorized_keys"),
        (b".profile", "_profile"),
        (b"a/.profile", "a/.profile"),
        (b"/".join([b"d" * 255] * 15), "/".join(["d" * 255] * 15)),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_each_name_in_a_path_is_made_plain(inbox, outside, path, stored_as):
    (result,) = put(begin(inbox), whole(0, path, b"data"))
    assert (result.verdict, result.text) == (Verdict.STORED, stored_as)
    assert tree(inbox, with_folders=False) == {stored_as: b"data"}


def test_a_link_that_is_there_is_moved_aside_and_never_followed(inbox, outside):
    (inbox / "a").mkdir(parents=True)
    links = {"link": outside, "a/link": outside, "a/file": outside / "secret", "a/new": outside / "new"}
    for name, target in links.items():
        (inbox / name).symlink_to(target)
    paths = b"link/secret", b"a/link/x", b"a/file", b"a/new"
    records = [whole(number, path, b"secret") for number, path in enumerate(paths)]
    upload = begin(inbox)
    questions = [record._replace(data=b"", asks=True) for record in records]
    assert [result.verdict for result in put(upload, *questions)] == [Verdict.WANTED] * 4
    results = put(upload, *records, Record(Entry(4, b"link", 0, 0, EntryKind.FOLDER)))
    stored_as = ["link/secret", "a/link/x", "a/file", "a/new", "link"]
    assert [result.text for result in results] == stored_as
    assert {name: (inbox / f"{name}.~1~").readlink() for name in links} == links


def test_a_folder_that_becomes_a_link_in_mid_file_is_not_followed(inbox, outside):
    upload, record = begin(inbox), whole(0, b"a/file", b"12")
    put(upload, Record(record.entry, 0, b"1"))
    (inbox / "a").rmdir()
    (inbox / "a").symlink_to(outside)
    assert [result.text for result in put(upload, record._replace(offset=1, data=b"2"))] == ["a.1/file"]


def test_a_link_in_place_of_saved_state_is_not_written_through(inbox, outside):
    upload, record = begin(inbox), whole(0, b"file", b"12")
    for ending in (".data", ".state", ".state.new"):
        (inbox / f".relayd-partial-{record.entry.key.hex()}{ending}").symlink_to(outside / "secret")
    assert [result.verdict for result in put(upload, Record(record.entry, 0, b"1"))] == [Verdict.FAILED]
    close(upload)


def link(number, path, target):
    return whole(number, path, target, kind=EntryKind.LINK)


@pytest.mark.parametrize(
    ("path", "target"),
    [
        (b"l", b"outside"),
        (b"a/l", b".."),
        (b"a/l", b"/etc"),
        (b"a/b/l", b"../../../outside"),
        (b"a/b/l", b"up/.."),  # where `up` is a link to `..`
        (b"a/l", b"./..//a"),
        (b"a/l", b""),
    ],
)
def test_a_link_that_could_lead_out_of_its_folder_is_refused(inbox, outside, path, target):
    (result,) = put(begin(inbox), link(0, path, target))
    assert (result.verdict, os.listdir(inbox)) == (Verdict.FAILED, [])


def test_a_link_that_was_received_is_not_followed_by_later_files(inbox):
    put(begin(inbox), whole(0, b"a/real/x", b"1"), link(1, b"a/l", b"real"))
    put(begin(inbox), whole(0, b"a/l/x", b"2"))
    assert tree(inbox, with_folders=False) == {"a/real/x": b"1", "a/l/x": b"2"}
    assert os.readlink(inbox / "a/l.~1~") == "real"


def test_a_links_target_is_respelled_as_the_file_that_it_names_is(inbox):
    put(begin(inbox), whole(0, b"a/caf\xe9", b"1"), link(1, b"a/b/l", b"../caf\xe9"))
    assert (inbox / "a/b/l").read_bytes() == b"1"


def test_a_file_and_a_folder_of_one_name_in_one_job_are_both_kept(inbox):
    put(
        begin(inbox),
        whole(0, b"a", b"1"),
        whole(1, b"a/b", b"2"),
        whole(2, b"c/d", b"3"),
        whole(3, b"c", b"4"),
    )
    assert tree(inbox, with_folders=False) == {"a": b"1", "a.1/b": b"2", "c/d": b"3", "c.1": b"4"}


def test_a_folder_keeps_its_time_whatever_comes_after_it(inbox):
    upload, time = begin(inbox), 1_000_000_000 * 10**9
    put(upload, Record(Entry(0, b"a", 0, time, EntryKind.FOLDER)), whole(1, b"a/new/b", b"1"))
    put(upload, *(whole(2 + n, b"a/%d/c" % n, b"2") for n in range(40)), whole(42, b"a/d", b"3"))
    assert (inbox / "a").stat().st_mtime_ns == time


def test_a_job_leaves_no_descriptor_open(inbox):
    before, upload = len(os.listdir("/proc/self/fd")), begin(inbox)
    halves = [Record(Entry(number, b"%d/half" % number, 2), 0, b"1") for number in range(40)]
    put(upload, *halves, *(whole(40 + n, b"%d/deep/er" % n, b"2") for n in range(40)))
    assert len(os.listdir("/proc/self/fd")) <= before + 8
    close(upload)
    assert len(os.listdir("/proc/self/fd")) <= before
