"""Real nodes under a flood, and under a wall clock that jumps."""

import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

from relayd.protocol.ports.handshake import ANSWER, NO_KEY
from tests.daemon.rig import call, udp_socket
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


def test_under_a_flood_of_calls_memory_levels_off_and_the_rest_goes_on(tunnel):
    relay, address, trips, server = tunnel()
    trips.complete(server)
    sizes = []
    with udp_socket() as flood:
        for _ in range(10):
            for _ in range(300):
                flood.sendto(call(NO_KEY), address)
            trips.complete(server, count=2)
            sizes.append(resident_mib(relay))
        assert flood.recv(999).startswith(ANSWER)
    assert relay.status()["totals"]["peers"] == 1
    assert max(sizes) < 128
    assert max(sizes[5:]) < max(sizes[:5]) + 16
    assert len(relay.stderr.splitlines()) < 10


@pytest.mark.parametrize("jump", ["+1h", "-1h"])
def test_the_wall_clock_can_jump_an_hour(tunnel, tmp_path, jump):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None) or unavailable("libfaketime")
    offset = tmp_path / "offset"
    offset.write_text("+0\n")
    faked = {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1"}
    environment = os.environ | faked | {"FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    relay, _, trips, server = tunnel(env=environment)
    trips.complete(server)
    offset.write_text(f"{jump}\n")
    seen = float(subprocess.check_output(["date", "+%s"], env=environment))
    assert seen - time.time() == pytest.approx(int(jump[:-1]) * 3600, abs=60)
    trips.complete(server)
    assert len(trips.sources) == 1  # no client was taken to have expired
    assert relay.stop() == 0  # which takes timers that still ring
