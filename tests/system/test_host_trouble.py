"""Real nodes under a flood, and under a wall clock that jumps."""

import os
import random
import socket
import subprocess
import time
from pathlib import Path

import pytest

from relayd.protocol.relay import Relay
from relayd.protocol.route import opening_of
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.wire.messages import RouteKind
from tests.daemon.rig import eventually, waiting
from tests.round_trips import RoundTrips
from tests.tools_needed import unavailable


def port(address):
    return "127.0.0.1", int(address.rpartition(":")[2])


@pytest.fixture
def tunnel(running):
    """Starts an entry, a relay and an exit. Gives the relay, a client and its server."""
    with socket.socket(type=socket.SOCK_DGRAM) as client, socket.socket(type=socket.SOCK_DGRAM) as server:

        def start(**options):
            entry, relay, end, target = (running.address() for _ in range(4))
            server.bind(port(target))
            client.connect(port(entry))
            running.serve("exit", end, "--target", target, "--insecure", **options)
            node = running.serve("relay", relay, "--next", end, "--insecure", **options)
            running.serve("entry", entry, "--next", relay, "--insecure", **options)
            running.ready()
            return node, port(relay), RoundTrips(client), server

        yield start


def resident_mib(process):
    return (
        int(Path(f"/proc/{process.popen.pid}/statm").read_text().split()[1])
        * os.sysconf("SC_PAGE_SIZE")
        / 2**20
    )


def open_routes(address, identities):
    """On a new link, whose caller then falls silent."""
    caller = Relay(random.Random(identities[0]), LinkSettings(), LinkSettings())
    onward, opening = caller.paths[0], opening_of(RouteKind.TRACE, SourceSettings())
    for identity in identities:
        onward.open(opening._replace(identity=identity), time.monotonic())

    def has_sent_all():
        while waiting(sock):
            caller.handle_datagrams(onward, b"", [sock.recv(2000)], time.monotonic())
        for transmit in caller.poll_transmit(time.monotonic()):
            for datagram in transmit.datagrams:
                sock.send(datagram)
        return not onward.neighbour.link.mailbox.held

    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(address)
        eventually(has_sent_all)


def test_under_a_flood_of_new_flows_memory_levels_off_and_the_rest_goes_on(tunnel):
    relay, address, trips, server = tunnel()
    trips.complete(server)
    sizes = []
    for step in range(7):
        open_routes(address, range(1000 * step, 1000 * (step + 1)))
        trips.complete(server, count=2)
        sizes.append(resident_mib(relay))
    assert relay.status()["traffic"]["forward"]["drops"]["too_many_flows"] > 0
    assert max(sizes) < 128
    assert sizes[6] - sizes[4] < (sizes[3] - sizes[1]) / 2  # it takes 4096 routes
    assert len([line for line in relay.stderr.splitlines() if "refusing" in line]) < 10


@pytest.mark.parametrize("jump", ["+1h", "-1h"])
def test_the_wall_clock_can_jump_an_hour(tunnel, tmp_path, jump):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None) or unavailable("libfaketime")
    offset = tmp_path / "offset"
    offset.write_text("+0\n")
    faked = {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1"}
    environment = os.environ | faked | {"FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    _, _, trips, server = tunnel(env=environment)
    trips.complete(server)
    offset.write_text(f"{jump}\n")
    seen = float(subprocess.check_output(["date", "+%s"], env=environment))
    assert seen - time.time() == pytest.approx(int(jump[:-1]) * 3600, abs=60)
    trips.complete(server)
    assert len(trips.sources) == 1  # no client was taken to have expired
