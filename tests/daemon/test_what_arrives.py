"""When `send` exits 0, the receiver holds what was sent: its names, modes, times and links."""

import json
import os
import re
import stat

import pytest

from tests.daemon.rig import contents, ended, eventually, make_file, make_tree, metric, tree


@pytest.fixture
def send(running, receive):
    def run(*arguments, code=0, **options):
        return ended(running.start("send", *arguments, "--next", receive.address, **options), code)

    return run


def modes(folder):
    return {name: stat.S_IMODE((folder / name).stat().st_mode) for name in tree(folder)}


def bytes_read(process):
    with open(f"/proc/{process.popen.pid}/io") as counts:
        return int(re.search(r"rchar: (\d+)", counts.read())[1])


def test_after_a_log_is_rotated_each_name_has_the_senders_file(receive, send, inbox, tmp_path):
    logs = make_tree(tmp_path / "logs", {"a.log": 5000})
    old = (logs / "a.log").read_bytes()
    receive()
    send(logs)
    (logs / "a.log").rename(logs / "a.log.1")
    (logs / "a.log").write_bytes(b"new")
    send(logs)
    assert contents(inbox / "logs") == {"a.log": b"new", "a.log.1": old, "a.log.~1~": old}


@pytest.mark.parametrize("ending", [".~{}~", ".{}"])
def test_a_send_does_not_read_through_the_old_versions(receive, send, inbox, tmp_path, ending):
    size, receiver = 300_000, receive()
    send(make_file(tmp_path / "warm-up", size))
    for name in ("data", *(f"data{ending.format(number)}" for number in range(1, 101))):
        (inbox / name).write_bytes(name.encode().ljust(size))
    before = bytes_read(receiver)
    send(file := make_file(tmp_path / "data", size))
    assert (inbox / "data").read_bytes() == file.read_bytes()
    assert bytes_read(receiver) - before < 8 * size


def test_a_version_that_is_stored_under_a_number_takes_the_name_without_crossing(
    receive, send, inbox, tmp_path
):
    receive()
    file = make_file(tmp_path / "data", 1_000_000)
    there = {"data": b"first", "data.1": b"second", "data.2": file.read_bytes()}
    for name, data in there.items():
        (inbox / name).write_bytes(data)
    send(file)
    assert contents(inbox) == there | {"data": file.read_bytes(), "data.~1~": b"first"}
    assert metric(receive.address, "packets_received_total") < 10


@pytest.mark.parametrize(("flags", "script"), [((), 0o640), (("--allow-execute",), 0o750)])
def test_modes_are_the_sources_under_the_receivers_umask(receive, send, inbox, tmp_path, flags, script):
    given = {"private": 0o600, "shared": 0o664, "read-only": 0o444, "script": 0o6777}
    wanted = {"private": 0o600, "shared": 0o640, "read-only": 0o440, "script": script}
    sizes = {
        f"{folder}/{name}": size for folder, size in (("small", 9), ("large", 400_000)) for name in given
    }
    source = make_tree(tmp_path / "top", sizes)
    for name in sizes:
        (source / name).chmod(given[os.path.basename(name)])
    for name, mode in (("small", 0o700), ("large", 0o775), (".", 0o710)):
        (source / name).chmod(mode)
    receive(*flags, umask=0o027)
    send(source, source / "large/private", source / "small/shared")
    expected = {f"top/{name}": wanted[os.path.basename(name)] for name in sizes}
    expected |= {"top": 0o710, "top/small": 0o700, "top/large": 0o750, "private": 0o600, "shared": 0o640}
    assert modes(inbox) == expected


def test_what_is_there_already_can_become_more_private_and_never_less(receive, send, inbox, tmp_path):
    sizes = {"opened/file": 1000, "closed/file": 1000}
    source, there = make_tree(tmp_path / "top", sizes), make_tree(inbox / "top", sizes)
    for folder in (source / "closed", there / "opened"):
        folder.chmod(0o700)
        (folder / "file").chmod(0o600)
    receive(umask=0o022)
    send(source)
    assert modes(there) == {"opened": 0o700, "opened/file": 0o600, "closed": 0o700, "closed/file": 0o600}


def test_until_a_folder_has_all_come_it_and_its_partial_files_are_private(running, receive, inbox, tmp_path):
    source = make_tree(tmp_path / "top", {"a": 10, "b": 3_000_000})
    receive(umask=0)
    running.start("send", source, "--next", receive.address, "--rate", "2mbit")
    eventually(lambda: any(inbox.glob("*.state")))
    paths = [inbox / "top", *inbox.glob("*.state"), *inbox.glob("*.data")]
    assert [path.stat().st_mode & 0o077 for path in paths] == [0, 0, 0]


@pytest.mark.parametrize(("umask", "mode"), [(0o077, 0o600), (0o022, 0o644)])
def test_a_commands_output_gets_the_mode_that_it_would_have_had_on_its_own_host(
    receive, send, inbox, umask, mode
):
    receive(umask=0o022)
    send("--exec", "echo secret", "--name", "dump", umask=umask)
    assert modes(inbox) == {"dump": mode}


@pytest.mark.parametrize("size", [10, 500_000])
def test_a_lone_file_keeps_its_time(receive, send, inbox, tmp_path, size):
    os.utime(file := make_file(tmp_path / "file", size), ns=(0, 10**18))
    receive()
    send(file)
    assert (inbox / "file").stat().st_mtime_ns == 10**18


def test_links_that_stay_inside_are_carried_and_a_changed_one_takes_the_name(receive, send, inbox, tmp_path):
    source = make_tree(tmp_path / "top", {"v1/file": 5, "v2/file": 6})
    targets = {"current": "v1", "v2/old": "../v1/file", "dangling": "later", "loop": "loop"}
    for name, target in (targets | {"absolute": source / "v2/file", "detour": "../top/v2"}).items():
        (source / name).symlink_to(target)
    receive()
    send(source)
    (source / "current").unlink()
    (source / "current").symlink_to("v2")
    send(source)
    links = {
        str(path.relative_to(inbox / "top")): os.readlink(path)
        for path in inbox.rglob("*")
        if path.is_symlink()
    }
    assert links == targets | {"absolute": "v2/file", "detour": "v2", "current": "v2", "current.~1~": "v1"}


@pytest.mark.parametrize("target", ["/etc/hostname", "../elsewhere", "inner/../.."])
def test_a_link_that_leads_outside_fails_both_ends(receive, send, tmp_path, target):
    (make_tree(tmp_path / "top", {"inner": None}) / "link").symlink_to(target)
    receiver = receive("--once")
    result = json.loads(send(tmp_path / "top", "--json", code=1).stdout)
    assert (result["ok"], result["status"]) == (False, "skipped")
    assert "the sender left out 1" in ended(receiver, 1).stderr


def test_a_receivers_working_files_are_not_forwarded(receive, send, inbox, tmp_path):
    state = ".relayd-partial-" + "0a" * 12
    sizes = {
        "file": 9,
        f"{state}.data": 9,
        f"{state}.state": 9,
        ".relayd-partial-0123456789abcdef.scratch/0": 9,
    }
    source = make_tree(tmp_path / "middle", sizes)
    receive()
    send(source)
    make_file(source / ".relayd-partial-0123456789abcdef-9", 9)  # someone's data, which got no name
    assert "rename or remove it" in send(source, code=1).stderr
    assert os.listdir(inbox / "middle") == ["file"]


def test_a_dot_name_at_the_top_is_respelled(receive, send, inbox, tmp_path):
    home = make_tree(tmp_path / "home", {".ssh/authorized_keys": 9, ".profile": 9})
    receive()
    assert "stored as _ssh" in send(home / ".ssh", home / ".profile").stdout
    assert sorted(tree(inbox)) == ["_profile", "_ssh", "_ssh/authorized_keys"]


@pytest.mark.parametrize("mode", [0o700, 0o2770], ids=oct)
def test_an_output_folder_that_is_removed_is_made_again_as_it_was(receive, send, inbox, tmp_path, mode):
    inbox.mkdir()
    inbox.chmod(mode)
    receive(umask=0o022)
    for size in (10, 500_000):
        for path in inbox.iterdir():
            path.unlink()
        inbox.rmdir()
        send(file := make_file(tmp_path / "file", size))
        assert (contents(inbox), stat.S_IMODE(inbox.stat().st_mode)) == ({"file": file.read_bytes()}, mode)
