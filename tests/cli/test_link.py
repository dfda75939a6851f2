"""`relayd link`."""

import json
import time

import pytest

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
