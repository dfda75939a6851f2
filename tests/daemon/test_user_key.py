"""Links that are given no key: they work for one user, and for nobody else on the host."""

import os
import pwd
import stat
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from relayd.cli import check
from relayd.daemon import config, keyfile, user_key
from relayd.lab.processes import Path
from tests.cli.test_commands import invoke
from tests.daemon.rig import contents, ended, key_file, make_file, tree
from tests.daemon.store.disk_chain import PowerSupply
from tests.tools_needed import require

STRANGER = 54321  # a user with no entry in passwd
RECEIVER = 'role = "receive"\nlisten = 9000\noutput = "in"\n'


@pytest.fixture
def shared(tmp_path):
    """A stand-in for /tmp."""
    (tmp_path / "tmp").mkdir()
    (tmp_path / "tmp").chmod(0o1777)
    return tmp_path / "tmp"


@pytest.fixture
def home(tmp_path, shared, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_STATE_HOME")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)  # so that the real home is never tried
    monkeypatch.setattr(tempfile, "tempdir", str(shared))
    return tmp_path / "home"


@pytest.fixture
def as_stranger(shared):
    """It may read any file, since the checkout may be in root's home."""
    require("setpriv", root=True)
    user = f"--reuid={STRANGER}", f"--regid={STRANGER}", "--clear-groups"
    reading = "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"
    return "setpriv", *user, *reading, "env", f"TMPDIR={shared}"


@pytest.mark.parametrize("way", ["directly", "through a relay", "through a relay with a next key"])
def test_only_the_same_user_can_store_a_file(running, as_stranger, inbox, tmp_path, way):
    key, sink = key_file(tmp_path / "key", b"a"), running.address()
    is_keyed = "key" in way
    receiver = running.serve("receive", sink, "--output", inbox, *["--key-file", key] * is_keyed)
    path = Path(running, sink, [[]] * (1 if way == "directly" else 2), ["--next-key-file", key] * is_keyed)
    running.ready()
    theirs, ours = make_file(tmp_path / "theirs", 10), make_file(tmp_path / "ours", 20)
    flags = theirs, "--next", path.entrance, "--timeout", "1s"
    plain, waived = (
        running.start("send", *flags, *more, prefix=as_stranger) for more in ([], ["--insecure"])
    )
    assert "only with the same user's nodes" in ended(plain, 1).stderr
    ended(waived, 1)
    first_node = [*path.relays, receiver][0]
    first_node.wait_for("wrong key")
    assert "only with the same user's nodes" in first_node.stderr
    assert "same user" not in ended(running.start("send", ours, "--next", path.entrance)).stderr
    assert contents(inbox) == {"ours": ours.read_bytes()}


def test_a_user_with_no_home_needs_no_flags(running, as_stranger, shared, tmp_path):
    sink, file = running.address(), make_file(tmp_path / "file", 10)
    running.serve("receive", sink, "--output", shared / "in", prefix=as_stranger)
    running.ready()
    ended(running.start("send", file, "--next", sink, prefix=as_stranger))
    assert contents(shared / "in") == {"file": file.read_bytes()}


def test_insecure_at_both_ends_lets_another_user_in(running, receive, as_stranger, inbox, tmp_path):
    receive("--insecure")
    file = make_file(tmp_path / "file", 10)
    ended(running.start("send", file, "--next", receive.address, "--insecure", prefix=as_stranger))
    assert contents(inbox) == {"file": file.read_bytes()}


@pytest.mark.parametrize("end", ['tun = "tun0"', "target = 53"])
def test_an_exit_has_the_users_key_too(home, end):
    (home / "node.toml").write_text(f'role = "exit"\nlisten = 9000\n{end}')
    assert config.load(str(home / "node.toml")).listen_link.keys == user_key.load()[1]


def test_processes_that_start_together_get_one_private_key(home, monkeypatch):
    together, create = threading.Barrier(8), keyfile.create
    monkeypatch.setattr(keyfile, "create", lambda path: (together.wait(30), create(path)))
    with ThreadPoolExecutor(8) as pool:
        ((path, _),) = set(pool.map(lambda _: user_key.load(), range(8)))
    assert list(path.parent.iterdir()) == [path] == [home / ".local/state/relayd/user.key"]
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path, path.parent)] == [0o600, 0o700]


def test_a_new_key_and_the_folders_made_for_it_outlast_a_power_cut(home, tmp_path, monkeypatch):
    power = PowerSupply(monkeypatch)
    path, _ = user_key.load()
    power.cut(home, tmp_path / "after", names_survive=False)
    power.close()
    assert tree(tmp_path / "after", with_folders=False) == {".local/state/relayd/user.key": path.read_bytes()}


@pytest.mark.parametrize("has_key", [False, True])
def test_a_home_that_sudo_kept_is_neither_used_nor_written(home, shared, has_key):
    require(root=True)
    if has_key:
        user_key.load()
    before = [home, *home.rglob("*")]
    for path in before:
        os.chown(path, STRANGER, STRANGER)
    assert user_key.load()[0].parent == shared
    assert [home, *home.rglob("*")] == before


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: os.chown(path, STRANGER, STRANGER), "belongs to another user"),
        (lambda path: path.chmod(0o640), "other users have access"),
        (lambda path: path.symlink_to(path.rename(path.with_name("moved"))), "symbolic link"),
    ],
)
def test_a_node_does_not_start_with_a_key_that_another_user_may_know(home, monkeypatch, spoil, words):
    require(root=True)
    monkeypatch.delenv("HOME")
    spoil(user_key.load()[0])
    (home / "node.toml").write_text(RECEIVER)
    with pytest.raises(config.ConfigError, match=f"{words}.*relayd keygen"):
        config.load(str(home / "node.toml"))


def test_check_says_who_may_send_and_makes_no_key(home, shared, tmp_path):
    (tmp_path / "node.toml").write_text(RECEIVER)
    assert "only with the same user's nodes" in invoke(check, tmp_path / "node.toml").stdout
    assert not [*home.iterdir(), *shared.iterdir()]


def test_the_demo_leaves_the_home_folder_alone(home, tmp_path):
    file = make_file(tmp_path / "file", 10)
    program = f"from relayd.lab import demo; demo.measure('default', demo.FilePath('{file}'), '0%', 1)"
    subprocess.run([sys.executable, "-c", program], check=True)
    assert not list(home.iterdir())
