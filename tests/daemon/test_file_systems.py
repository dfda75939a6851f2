"""Received files on real exFAT and NTFS, mounted through FUSE from image files."""

import hashlib
import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.daemon.rig import contents, ended, make_file, make_tree, tree
from tests.daemon.store.uploads import OneFile, store
from tests.tools_needed import require, unavailable


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@contextmanager
def mounted(folder, make, mount):
    require(make[0], mount[0], "losetup", "umount", root=True)
    for device in ("/dev/fuse", "/dev/loop-control"):
        if not os.path.exists(device):
            unavailable(device)
    image, point = folder / "image", folder / "mounted"
    point.mkdir()
    image.touch()
    os.truncate(image, 16 << 20)
    run(*make, image)
    device = run("losetup", "--find", "--show", image)
    try:
        run(*mount, device, point)
    finally:
        run("losetup", "--detach", device)  # which takes effect once it is unmounted
    try:
        yield point
    finally:
        run("umount", "--lazy", point)


@pytest.fixture
def exfat(tmp_path):
    with mounted(tmp_path, ["mkfs.exfat"], ["mount.exfat-fuse"]) as point:
        yield point


@pytest.fixture
def ntfs(tmp_path):
    with mounted(tmp_path, ["mkntfs", "--fast", "--force"], ["ntfs-3g", "-o", "windows_names"]) as point:
        yield point


def test_a_file_crosses_to_exfat_and_both_ends_say_its_new_name(exfat, running, tmp_path):
    file, listen = make_file(tmp_path / "log-12:00.txt", 100_000), running.address()
    receiver = running.serve("receive", listen, "--output", exfat, "--once")
    running.ready()
    assert "stored as log-12_00.txt" in ended(running.start("send", file, "--next", listen)).stdout
    assert "log-12:00.txt: the file system refuses the name" in ended(receiver).stderr
    assert contents(exfat) == {"log-12_00.txt": file.read_bytes()}


def test_exfat_keeps_every_version_in_either_case_of_a_name(exfat):
    files = [("a", b"1"), ("a", b"2"), ("A", b"3"), ("a", b"2"), ("b_", b"4"), ("b?", b"5")]
    assert [store(exfat, *file).text for file in files] == ["a", "a", "A", "a", "b_", "b_"]
    assert contents(exfat) == {
        "a": b"2",
        "a.~1~": b"1",
        "A.~2~": b"2",
        "a.~3~": b"3",
        "b_": b"5",
        "b_.~1~": b"4",
    }


def test_receivers_that_race_for_a_name_on_exfat_all_keep_their_files(exfat):
    files = [b"x" * size for size in range(24)]
    uploads = [OneFile(exfat, "nN"[len(data) % 2], len(data)) for data in files]
    for upload, data in zip(uploads, files, strict=True):
        upload.put(data)
    for upload, data in zip(uploads[::-1], files[::-1], strict=True):
        upload.finish(hashlib.sha256(data).digest())
    assert all(upload.outcome().ok for upload in uploads)
    assert sorted(contents(exfat).values()) == files


def test_ntfs_gets_names_that_windows_can_open(ntfs):
    names = {'a"*:<>?\\|é+.txt': "a________é+.txt", "end. ": "end__", "aux.txt": "_aux.txt", "a...": "a___"}
    assert {name: store(ntfs, name, b"data").text for name in names} == names
    assert contents(ntfs) == dict.fromkeys(names.values(), b"data")


def test_a_tree_whose_names_differ_only_in_case_is_all_kept_on_exfat(exfat, running, tmp_path):
    sizes = {"Dir/a": 1, "Dir/A": 2, "dir/a": 3, "dir/b": 200_000, "DIR": 4, "what?/c": 5}
    source, listen = make_tree(tmp_path / "top", sizes), running.address()
    running.serve("receive", listen, "--output", exfat)
    running.ready()
    sender = ended(running.start("send", source, "--next", listen, "--json"))
    results = [json.loads(line) for line in sender.stdout.splitlines()]
    assert len(results) == len(sizes) == len(tree(exfat, with_folders=False))
    for result in results:
        assert (exfat / result["stored_as"]).read_bytes() == Path(result["path"]).read_bytes()
