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
