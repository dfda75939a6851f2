"""A service's life: reloads, and what it says to systemd."""

import os
import signal
import socket

import pytest

from relayd.cli import reload as reload_command
from relayd.daemon import binding, config, reloading
from relayd.daemon.config import ConfigError
from relayd.daemon.values import Address, address
from tests.cli.test_commands import invoke
from tests.daemon.rig import (
    PATIENCE,
    call,
    children,
    dropped,
    echo,
    ended,
    eventually,
    key_file,
    metric,
    name_of,
    waiting,
)


def reload(node, file, text, words):
    before = node.stderr.count(words)
    file.write_text(text)
    node.popen.send_signal(signal.SIGHUP)
    eventually(lambda: node.stderr.count(words) > before)


def test_a_reload_takes_new_settings_and_a_bad_one_changes_nothing(running, udp, tmp_path):
    first, second, entry, exit_ = udp(), udp(), running.address(), running.address()
    file, base = tmp_path / "exit.toml", f'role = "exit"\nlisten = "{exit_}"\nmetrics = "{exit_}"\n'
    file.write_text(base + f'target = "{name_of(first)}"')
    node = running.start("run", file)
    running.serve("entry", entry, "--next", exit_)
    running.ready()
    node.wait_for("listening on")
    client, moved = udp(entry), f'target = "{name_of(second)}"\n'
    source = echo(client, first)
    for text, words in (
        (base + moved + "budgte = 3", "did you mean budget?; keeping the running settings"),
        (base + moved + "workers = 2", "needs a restart; keeping"),
        (base + moved + 'key-file = "gone"', "cannot read"),
        ("", "role is missing"),
    ):
        reload(node, file, text, words)
        assert echo(client, first) == source
        assert metric(exit_, "config_last_reload_successful") == 0
    reload(node, file, base + moved + 'rate = "8mbit"', "reloaded")
    echo(client, second)
    assert metric(exit_, "config_last_reload_successful") == 1
    assert metric(exit_, "link_rate_limit_bytes_per_second") == 1_000_000


def test_a_reload_leaves_the_old_address_s_error_behind_and_can_turn_debug_on(running, udp, tmp_path):
    listen, shut, silent, file = running.address(), running.address(), udp(), tmp_path / "entry.toml"
    base = f'role = "entry"\nlisten = "{listen}"\n'
    file.write_text(f'{base}next = "{shut}"')
    node = running.start("run", file)
    node.wait_for(f"cannot reach {shut}")
    reload(node, file, f'{base}next = "{name_of(silent)}"\nlog-level = "debug"', "reloaded")
    assert f"nothing refuses packets to the next node at {name_of(silent)} now" in node.stderr
    node.wait_for("debug: forward link: ")


def test_a_reload_reaches_every_worker(running, udp, tmp_path):
    first, second, entry, file = udp(), udp(), running.address(), tmp_path / "entry.toml"
    base = f'role = "entry"\nlisten = "{entry}"\nworkers = 2\nnext = '
    file.write_text(f'{base}"{name_of(first)}"')
    node = running.start("run", file)
    node.wait_for("listening on")
    reload(node, file, f'{base}"{name_of(second)}"', "reloaded")
    clients, sources = [udp(entry) for _ in range(30)], set()

    def both_have_moved():
        for client in clients:
            client.send(b"x")
        while waiting(second):
            sources.add(second.recvfrom(2000)[1])
        return len(sources) == 2

    assert eventually(both_have_moved)


@pytest.fixture
def controlled(running, tmp_path):
    """Starts a node from a config. Its `reload()` gives the exit code and message of `relayd reload`."""

    def start(text, **variables):
        control = tmp_path / "control"
        (tmp_path / "node.toml").write_text(text)
        environment = os.environ | {"RELAYD_CONTROL": str(control), **variables}
        node = running.start("run", tmp_path / "node.toml", env=environment)
        node.wait_for("listening on")
        node.reload = lambda: ((result := invoke(reload_command, control)).exit_code, result.stderr)
        return node

    return start


@pytest.mark.parametrize(
    ("mistake", "key_name", "words"),
    [
        ("", "key", ""),
        ('output = "in"', "key", "a change of output needs a restart"),
        ('rate = "fast"', "renamed", 'rate = "fast"'),
        ("= not TOML", "key", "not valid TOML"),
    ],
)
def test_a_revoked_key_goes_from_every_worker_whatever_else_the_file_says(
    running, controlled, udp, tmp_path, mistake, key_name, words
):
    exit_ = running.address()
    base = (
        f'role = "exit"\nlisten = "{exit_}"\nmetrics = "{exit_}"\ntarget = "{name_of(udp())}"\nworkers = 2\n'
    )
    key_file(tmp_path / "key", b"a", b"b")
    node, sock = controlled(base + 'key-file = "key"'), udp(exit_)

    def counts():
        failed = dropped(exit_, "damaged") + dropped(exit_, "wrong_key")
        return metric(exit_, "control_messages_received_total"), failed

    def taken(key):
        """How many calls pass the key's check, of one to each worker."""
        before = counts()
        for worker in range(2):
            sock.send(call(key * 32, worker))
        eventually(lambda: sum(counts()) == sum(before) + 2)
        return counts()[0] - before[0]

    assert taken(b"a") == 2
    key_file(tmp_path / key_name, b"b")
    (tmp_path / "node.toml").write_text(f'{base}key-file = "{key_name}"\n{mistake}')
    code, said = node.reload()
    assert (code, words in said, "with the new keys" in said) == (int(bool(mistake)), True, bool(mistake))
    assert (taken(b"a"), taken(b"b")) == (0, 2)
    assert metric(exit_, "config_last_reload_successful") == (not mistake)


def test_a_reload_fails_if_a_worker_has_not_taken_it(running, controlled, udp):
    node = controlled(
        f'role = "relay"\nlisten = "{running.address()}"\nnext = "{name_of(udp())}"\nworkers = 2'
    )
    (worker,) = children(node)
    os.kill(worker, signal.SIGSTOP)
    try:
        code, said = node.reload()
    finally:
        os.kill(worker, signal.SIGCONT)
    assert (code, "a worker does not answer" in said) == (1, True)
    assert node.reload() == (0, "")


def test_a_reload_does_not_claim_to_have_renewed_a_credential(running, controlled, udp, tmp_path):
    (credentials := tmp_path / "credentials").mkdir()
    key_file(credentials / "key", b"a")
    listen = running.address()
    text = f'role = "entry"\nlisten = "{listen}"\nmetrics = "{listen}"\nkey-file = "key"\n'
    text += f'next = "{name_of(udp())}"'
    node = controlled(text, CREDENTIALS_DIRECTORY=str(credentials))
    node.popen.send_signal(signal.SIGHUP)
    node.wait_for("renews only at a restart")
    (tmp_path / "node.toml").write_text(f'{text}\nrate = "8mbit"')
    code, said = node.reload()
    assert (code, "the settings have taken effect" in said) == (1, True)
    assert metric(listen, "link_rate_limit_bytes_per_second") == 1_000_000
    assert "reloaded" not in node.stderr


async def test_a_reload_gives_up_on_a_pipe_with_no_writer(tmp_path, monkeypatch):
    monkeypatch.setattr(reloading, "_READ_TIME", 0.01)
    running = config.build("receive", {"listen": address("9000"), "output": str(tmp_path)})
    os.mkfifo(pipe := tmp_path / "pipe")
    kept, problem = await reloading.read_again(lambda: config.load(str(pipe)), running)
    pipe.write_text("")  # which ends the reader
    assert (kept, "were not read" in problem) == (running, True)


def test_reload_fails_where_no_node_listens(tmp_path):
    result = invoke(reload_command, tmp_path / "control")
    assert (result.exit_code, "no node answers" in result.stderr) == (1, True)


@pytest.fixture
def manager():
    """A stand-in for systemd's notification socket, and the environment that names it."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind("")  # the kernel picks an abstract name
        sock.settimeout(PATIENCE)
        yield sock, os.environ | {"NOTIFY_SOCKET": "@" + sock.getsockname()[1:].decode()}


def test_systemd_hears_of_readiness_reloads_and_stopping(running, udp, manager):
    (sock, environment), listen = manager, running.address()
    node = running.serve("relay", listen, "--next", name_of(udp()), env=environment)
    assert sock.recv(999).startswith(f"READY=1\nSTATUS=relay listening on {listen}".encode())
    assert metric(listen, "workers") == 1  # ready means that it answers
    node.popen.send_signal(signal.SIGHUP)
    assert sock.recv(999).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
    assert sock.recv(999).split(b"\n")[0] == b"READY=1"
    node.popen.terminate()
    assert sock.recv(999) == b"STOPPING=1"
    ended(node)


def test_the_watchdog_goes_hungry_while_a_worker_hangs(running, udp, manager):
    sock, environment = manager
    flags = "--next", name_of(udp()), "--workers", 2
    node = running.serve("relay", running.address(), *flags, env=environment | {"WATCHDOG_USEC": "150000"})
    assert [sock.recv(999)[:10] for _ in range(3)][1:] == [b"WATCHDOG=1"] * 2
    (worker,) = children(node)
    os.kill(worker, signal.SIGSTOP)
    try:
        eventually(lambda: not (waiting(sock, 1) and sock.recv(999)))
    finally:
        os.kill(worker, signal.SIGCONT)
    assert sock.recv(999) == b"WATCHDOG=1"


def activated(running, sock, *arguments):
    script = f'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&{sock.fileno()}'
    return running.start(*arguments, prefix=["bash", "-c", script, "bash"], pass_fds=[sock.fileno()])


def test_a_socket_from_systemd_is_used_with_what_already_waits_in_it(running, udp):
    passed, server, exit_ = udp(), udp(), running.address()
    running.serve("exit", exit_, "--target", name_of(server))
    udp(name_of(passed)).send(b"early")
    activated(running, passed, "entry", "--listen", running.address(), "--next", exit_)
    assert server.recv(99) == b"early"


@pytest.mark.parametrize("role", ["entry", "relay"])
def test_a_node_does_not_start_on_a_socket_from_systemd_that_is_wider_than_listen(running, udp, role):
    flags = "--listen", running.address(), "--next", name_of(udp()), "--insecure"
    node = activated(running, udp(host="0.0.0.0"), role, *flags)
    assert "ListenDatagram=" in ended(node, 78).stderr


@pytest.mark.parametrize(
    ("listen", "taken", "refused"),
    [
        ("127.0.0.1", "127.0.0.1 ::1", "0.0.0.0 :: 192.0.2.1"),
        ("localhost", "127.0.0.1", "::"),
        ("192.0.2.1", "192.0.2.1 ::ffff:192.0.2.1 127.0.0.1", "0.0.0.0 :: 192.0.2.2"),
        ("0.0.0.0", "0.0.0.0 192.0.2.1", ":: 2001:db8::1"),
        ("[::]", ":: 0.0.0.0 192.0.2.1 2001:db8::1", ""),
        ("[fe80::1%lo]", "fe80::1", ":: fe80::2"),
        ("node.invalid", "192.0.2.1 2001:db8::1", "0.0.0.0 :: 192.0.2.2"),
    ],
)
def test_a_socket_from_systemd_may_have_only_the_addresses_of_listen(monkeypatch, listen, taken, refused):
    """No socket is opened, and no name is looked up."""
    found = [(socket.AF_INET, ("192.0.2.1", 4750)), (socket.AF_INET6, ("2001:db8::1", 4750, 0, 0))]
    monkeypatch.setattr(binding, "_resolve", lambda _: found)
    for host in taken.split():
        binding._check_no_wider(Address(host, 475), address(f"{listen}:4750"))
    for host in refused.split():
        with pytest.raises(ConfigError, match="widen listen"):
            binding._check_no_wider(Address(host, 4750), address(f"{listen}:4750"))
