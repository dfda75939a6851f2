"""Exit codes and messages of the commands that end by themselves."""

import base64
import os
import socket
import stat

import click
import pytest
from click.testing import CliRunner

from relayd.cli import COMMANDS, _relayd, check, demo, keygen, relay, send
from tests.daemon.rig import ended, name_of, udp_socket, waiting


def invoke(module, *arguments):
    return CliRunner().invoke(module.command, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("umask", [0, 0o277])
def test_keygen_makes_a_fresh_key_for_its_owner_alone(tmp_path, umask):
    files, before = [tmp_path / "a", tmp_path / "b"], os.umask(umask)
    try:
        results = [invoke(keygen, file) for file in files]
    finally:
        os.umask(before)
    assert len({file.read_text() for file in files}) == 2
    for file, result in zip(files, results, strict=True):
        assert (result.exit_code, stat.S_IMODE(file.stat().st_mode)) == (0, 0o600)
        assert len(base64.b64decode(file.read_text())) == 32
        assert file.read_text().strip() not in result.output


def test_keygen_overwrites_nothing_and_follows_no_link(tmp_path):
    (tmp_path / "old").write_text("precious")
    (tmp_path / "link").symlink_to("elsewhere")
    for name, words in (("old", "never overwritten"), ("link", "exists"), ("no/folder", "No such file")):
        result = invoke(keygen, tmp_path / name)
        assert (result.exit_code, words in result.stderr) == (1, True)
    assert (tmp_path / "old").read_text() == "precious"
    assert sorted(os.listdir(tmp_path)) == ["link", "old"]


def test_keygen_syncs_the_key_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    monkeypatch.chdir(tmp_path)
    assert invoke(keygen, "key").exit_code == 0
    assert [each.st_ino for each in synced] == [(tmp_path / "key").stat().st_ino, tmp_path.stat().st_ino]
    assert synced[0].st_size == 45


def test_keygen_syncs_every_disk_if_its_folder_cannot_be_listed(tmp_path, monkeypatch):
    def open_all_but_the_folder(path, *rest, real=os.open):
        if path == tmp_path:
            raise PermissionError
        return real(path, *rest)

    synced = []
    monkeypatch.setattr(os, "open", open_all_but_the_folder)
    monkeypatch.setattr(os, "sync", lambda: synced.append(os.listdir(tmp_path)))
    assert (invoke(keygen, tmp_path / "key").exit_code, synced) == (0, [["key"]])


def options_of(name):
    return [each for each in _relayd.get_command(None, name).params if isinstance(each, click.Option)]


@pytest.mark.parametrize("name", [name for name in COMMANDS if options_of(name)])
def test_an_option_that_takes_one_value_may_not_repeat(name):
    for option in options_of(name):
        flag = option.opts[0]
        twice = [flag, flag] if option.is_flag else [flag, "1", f"{flag}=2"]
        result = CliRunner().invoke(_relayd, [name, *twice, "--help"])
        if option.is_flag or option.multiple:
            assert result.exit_code == 0
        else:
            assert (result.exit_code, f"{flag} is given 2 times" in result.stderr) == (2, True)


@pytest.mark.parametrize("name", [name for name in COMMANDS if not options_of(name)])
def test_a_command_that_takes_one_path_refuses_a_second(name, tmp_path):
    (first := tmp_path / "first").touch()
    result = CliRunner().invoke(_relayd, [name, str(first), str(tmp_path / "second")])
    assert (result.exit_code, "unexpected extra argument" in result.stderr) == (2, True)


def test_the_demo_takes_one_file():
    result = invoke(demo, "a", "--file", "b")
    assert (result.exit_code, "give one of them" in result.stderr) == (2, True)


def test_check_passes_a_good_file_without_touching_its_port_or_folder(tmp_path):
    file = tmp_path / "node.toml"
    with udp_socket() as taken:
        file.write_text(f'role = "receive"\nlisten = "{name_of(taken)}"\noutput = "inbox"')
        result = invoke(check, file)
    assert (result.exit_code, result.stderr) == (0, "")
    assert f"to {tmp_path / 'inbox'}" in result.stdout
    assert os.listdir(tmp_path) == ["node.toml"]


@pytest.mark.parametrize("name", ["bad.toml", "into-a-file.toml", "missing.toml", "."])
def test_check_exits_78_and_names_the_file(tmp_path, name):
    (tmp_path / "bad.toml").write_text('role = "rely"')
    (tmp_path / "into-a-file.toml").write_text('role = "receive"\nlisten = "4750"\noutput = "bad.toml"')
    result = invoke(check, tmp_path / name)
    assert (result.exit_code, result.stdout) == (78, "")
    assert result.stderr.startswith(f"error: {tmp_path / name}: ")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--loss", "0.2"], '"20%"'),
        (["--rate", "25"], '"25mbit"'),
        (["--budget", "many"], "not a number"),
        (["--metrics", "::1:9000"], "brackets"),
        (["--budgte", "16"], "--budget"),
        ([], "Missing option '--listen'"),
    ],
)
def test_a_bad_flag_exits_2_with_the_mend(flags, words):
    result = invoke(relay, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("make", "words"),
    [(str, "No such file"), (os.mkfifo, "not a regular file")],
)
def test_send_checks_every_file_before_it_sends_any(tmp_path, make, words):
    (tmp_path / "good").write_text("data")
    make(tmp_path / "bad")
    with udp_socket() as sink:
        result = invoke(send, tmp_path / "good", tmp_path / "bad", "--next", name_of(sink))
        assert not waiting(sink)
    assert result.exit_code == 1
    assert f"cannot read {tmp_path / 'bad'}" in result.stderr
    assert words in result.stderr


def test_a_node_that_cannot_start_exits_78_for_its_settings_and_1_for_its_host(running, tmp_path):
    (tmp_path / "file").touch()
    with udp_socket() as taken, socket.create_server(("127.0.0.1", 0)) as web:
        free, onward = running.address, ("--next", name_of(taken))
        cases = [
            (78, "relayd keygen", "relay", "--listen", free().replace("127.0.0.1", "0.0.0.0"), *onward),
            (78, "give it with --loss", "send", tmp_path / "file", "--one-way", *onward),
            (78, "not a directory", "receive", "--listen", free(), "--output", tmp_path / "file"),
            (1, "in use", "relay", "--listen", name_of(taken), "--next", free(), "--workers", 2),
            (1, "cannot bind metrics", "relay", "--listen", free(), "--metrics", name_of(web), *onward),
        ]
        for (code, words, *_), process in [(case, running.start(*case[2:])) for case in cases]:
            (line,) = ended(process, code).stderr.splitlines()
            assert words in line
            assert process.stdout == ""
