"""What the tests of real processes share."""

import base64
import os
import random
import select
import socket
import time
from contextlib import suppress
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from relayd.daemon.values import Address, address
from relayd.lab.processes import fetch
from relayd.protocol.relay import Relay
from relayd.protocol.route import opening_of
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.wire.messages import RouteKind

PATIENCE = 40  # seconds, for anything that should take a moment


def eventually(check):
    """Poll until `check` gives something true, and return that."""
    give_up = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return result


def ended(process, code=0):
    assert process.popen.wait(2 * PATIENCE) == code, process.stderr
    assert "Traceback" not in process.stderr
    return process


def metric(listen, name, **labels):
    """The sum of the series that have these labels, from a node that `Processes.serve` started."""
    families = text_string_to_metric_families(fetch(address(listen), "/metrics", PATIENCE).decode())
    samples = [sample for family in families for sample in family.samples if sample.name == f"relayd_{name}"]
    assert samples, f"there is no relayd_{name}"
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def dropped(listen, reason):
    return metric(listen, "packets_dropped_total", reason=reason)


def make_file(path, size):
    path.write_bytes(random.Random(size).randbytes(size))
    return path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stored(folder):
    """The same, without saved state."""
    return {name: data for name, data in tree(folder).items() if not name.startswith(".relayd-partial-")}


def tree(folder, with_folders=True):
    """By path, each file's contents, and None for each folder. Links and special files are left out."""
    paths = [Path(at, name) for at, folders, files in os.walk(folder) for name in folders + files]
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in paths
        if not path.is_symlink() and (path.is_file() or (with_folders and path.is_dir()))
    }


def make_tree(folder, sizes):
    """A size of None makes a folder."""
    for name, size in sizes.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if size is None:
            path.mkdir(exist_ok=True)
        else:
            path.write_bytes(random.Random(name).randbytes(size))
    return folder


def key_file(path, *keys):
    """Each key is one byte, repeated."""
    path.write_bytes(b"".join(base64.b64encode(key * 32) + b"\n" for key in keys))
    path.chmod(0o600)
    return path


def call(key, steering=0):
    """The first datagram of a new link. `steering` picks its worker."""
    node = Relay(random.Random(), LinkSettings(), LinkSettings(keys=(key,)))
    node.paths[0]._steering = steering
    node.paths[0].open(opening_of(RouteKind.UDP, SourceSettings()), 0)
    return node.turn(0)[0].datagrams[0]


def udp_socket(to=None, host="127.0.0.1"):
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    sock.settimeout(PATIENCE)
    sock.bind((host, 0))
    if to:
        sock.connect(address(to))
    return sock


def name_of(sock):
    return str(Address(*sock.getsockname()[:2]))


def waiting(sock, seconds=0):
    return bool(select.select([sock], [], [], seconds)[0])


def echo(client, server, datagram=b"ping"):
    """One round trip that must not be lost. Returns where the server saw it come from."""
    client.send(datagram)
    request, source = server.recvfrom(70_000)
    assert request == datagram
    server.sendto(datagram[::-1], source)
    assert client.recv(70_000) == datagram[::-1]
    return source


def children(process):
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        if _stat(pid)[1:2] == [str(process.popen.pid)]:
            found.append(int(pid))
    return found


def alive(pid):
    return _stat(pid)[:1] not in ([], ["Z"])


def _stat(pid):
    """State, parent and so on; nothing if it has gone."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return []
