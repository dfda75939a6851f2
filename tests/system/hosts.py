"""What the tests on hosts made of network namespaces share."""

import random
from pathlib import Path

from tests.round_trips import RoundTrips
from tests.tools_needed import unavailable

PORT, ENTRY_PORT, SERVER_PORT = 7000, 7001, 7002


def at(host, port=PORT):
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def ready(*nodes):
    for node in nodes:
        node.wait_for(" listening on ")


def start_exit(host, listen, key, target="127.0.0.1"):
    """Return the exit and its server."""
    server = host.udp(target, SERVER_PORT)
    return host.serve("exit", at(listen), "--target", at(target, SERVER_PORT), *key), server


def start_entry(host, onward, key, listen="127.0.0.1"):
    return host.serve("entry", at(listen, ENTRY_PORT), "--next", at(onward), *key)


def client_of(host, entry="127.0.0.1", size=200):
    client = host.udp("::" if ":" in entry else "0.0.0.0")
    client.connect((entry, ENTRY_PORT))
    return RoundTrips(client, size)


def sample(folder, size):
    file = folder / "sample.bin"
    file.write_bytes(random.Random(size).randbytes(size))
    return file


def assert_arrives(sender, file, output):
    assert sender.popen.wait(120) == 0, sender.stderr
    assert (output / file.name).read_bytes() == file.read_bytes()


def tunnel_over(link, key, family="v4"):
    """Return the entry, the exit, a client and its server, once they have talked."""
    address = getattr(link.far, family)
    exit, server = start_exit(link.far.host, address, key)
    entry = start_entry(link.near.host, address, key)
    ready(exit, entry)
    trips = client_of(link.near.host)
    trips.complete(server)
    return entry, exit, trips, server


def drops(host, node, direction="forward"):
    return host.status(node)["traffic"][direction]["drops"]


def require_tun():
    if not Path("/dev/net/tun").exists():
        unavailable("/dev/net/tun")
