"""`relayd link`."""

import json
import time

import pytest
from click.testing import CliRunner

from relayd.cli.link import command
from tests.daemon.rig import echo, ended, eventually, name_of, udp_socket, waiting


def survivors(running, *flags):
    """Which of 1000 numbered datagrams get across."""
    listen, arrived = running.address(), []
    with udp_socket() as server, udp_socket(listen) as client:
        link = running.serve("link", listen, "--next", name_of(server), *flags)
        running.ready()
        for sent in range(100, 1001, 100):
            for number in range(sent - 100, sent):
                client.send(b"%d" % number)
            eventually(lambda sent=sent: link.counts()["forward"]["packets"] == sent)
            while waiting(server):
                arrived.append(int(server.recv(99)))
    link.popen.terminate()
    assert json.loads(ended(link).stdout.splitlines()[-1])["forward"]["lost"] == 1000 - len(arrived)
    return arrived


def test_the_same_seed_loses_the_same_datagrams(running):
    first, again, other = (survivors(running, "--loss", "20%", "--seed", seed) for seed in (7, 7, 8))
    assert first == again != other
    assert len(first) == pytest.approx(800, abs=50)


def test_it_delays_both_ways_and_keeps_senders_apart(running):
    listen = running.address()
    with udp_socket() as server, udp_socket(listen) as first, udp_socket(listen) as second:
        running.serve("link", listen, "--next", name_of(server), "--delay", "50ms")
        running.ready()
        started = time.monotonic()
        assert echo(first, server, b"") != echo(second, server, bytes(65507))
        assert time.monotonic() - started >= 0.2


def test_a_policer_on_the_way_back_leaves_the_way_out_alone(running):
    listen = running.address()
    with udp_socket() as server, udp_socket(listen) as client:
        flags = "--return-rate", "8kbit", "--return-queue", "30s", "--policer"
        link = running.serve("link", listen, "--next", name_of(server), *flags)
        running.ready()
        for _ in range(10):
            client.send(bytes(10_000))
            server.sendto(*server.recvfrom(20_000))
        eventually(lambda: link.counts()["return"]["packets"] == 10)
    assert link.counts()["return"]["overflowed"] in (7, 8)  # the bucket holds 30 kB


def test_a_link_that_is_always_faded_passes_nothing_and_one_that_never_is_passes_all(running):
    assert len(survivors(running, "--fades", "1h/100us")) == 0
    assert len(survivors(running, "--fades", "100us/1h")) == 1000


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--fades", "8/80"], "50ms"), (["--fades", "8ms"], "8ms/80ms"), (["--policer"], "--rate")],
)
def test_a_bad_link_is_refused_with_the_mend(running, flags, words):
    assert words in ended(running.serve("link", running.address(), "--next", 9, *flags), 2).stderr


def test_each_direction_follows_its_own_recording(running, tmp_path):
    """The way out can deliver every millisecond, and the way back once in an hour."""
    (tmp_path / "up").write_bytes("\ufeff# a modem\r\n1\r\n".encode("utf-16-le"))
    (tmp_path / "down").write_text("3600000\n")
    listen = running.address()
    with udp_socket() as server, udp_socket(listen) as client:
        flags = "--trace", tmp_path / "up", "--return-trace", tmp_path / "down", "--return-queue", "3p"
        link = running.serve("link", listen, "--next", name_of(server), *flags)
        running.ready()
        for _ in range(10):
            client.send(bytes(1000))
            server.sendto(*server.recvfrom(2000))
        eventually(lambda: link.counts()["return"]["packets"] == 10)
        assert not waiting(client)
    assert link.counts()["return"]["overflowed"] == 7


def test_a_half_duplex_link_that_stalls_wanders_and_hands_over_takes_its_time_to_turn_round(running):
    listen = running.address()
    with udp_socket() as server, udp_socket(listen) as client:
        flags = "--wander", "1mbit/2mbit/50ms", "--stalls", "5ms/20ms/50%", "--handovers", "1ms/1h/5ms"
        running.serve("link", listen, "--next", name_of(server), "--half-duplex", "100ms", *flags)
        running.ready()
        started = time.monotonic()
        for _ in range(2):
            echo(client, server, b"over")
        assert time.monotonic() - started >= 0.3


@pytest.mark.parametrize(
    ("flags", "content", "words"),
    [
        ("--trace FILE", "", "trace: is empty"),
        ("--trace FILE", "0\n0\n", "lasts no time"),
        ("--trace FILE", "1\n\n0.5\n", "line 3 is '0.5'; each line must be one whole number of milliseconds"),
        ("--trace FILE", "1 2\n", "line 1 is '1 2'"),
        ("--trace FILE", "9" * 5000, "line 1 is '999"),
        ("--return-trace FILE", "7\n5\n", "line 2 goes back from 7 to 5 ms"),
        ("--trace FILE", "1700000000000\n", "past the limit of a day"),
        ("--trace /dev/zero", "", "limit of 16 MiB"),
        ("--trace FILE.missing", "", "No such file"),
        ("--trace FILE --rate 1mbit", "1\n", "--rate and --trace both set the rate"),
        ("--return-trace FILE --return-rate 1mbit", "1\n", "--return-rate and --return-trace both"),
        ("--trace FILE --policer", "1\n", "a steady --rate"),
        ("--rate 1mbit --queue 9p --policer", "", "as a time"),
        ("--queue 300", "", '"300p"'),
        ("--queue 0p", "", "outside 1 to 100,000 packets"),
        ("--stalls 2s/2s", "", "no time to work"),
        ("--handovers 1s", "", "100ms/15s/20ms"),
        ("--wander 2mbit/1mbit/1s", "", "the lesser first"),
        ("--half-duplex 50ms", "", "add --rate"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_shape_or_recording_is_refused_with_the_cause(tmp_path, flags, content, words):
    (tmp_path / "trace").write_text(content)
    given = [word.replace("FILE", str(tmp_path / "trace")) for word in flags.split()]
    result = CliRunner().invoke(command, ["--listen", "127.0.0.1:4750", "--next", "127.0.0.1:4751", *given])
    assert result.exit_code == 2
    assert words in result.output
