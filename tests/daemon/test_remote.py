"""Real nodes whose peers have names. A mock resolver answers them, so no query leaves the process."""

import os
import signal
import socket
from contextlib import ExitStack

import pytest

from tests.round_trips import RoundTrips

NAME, OLD, NEW = "peer.invalid", "127.0.0.2", "127.0.0.3"

# Python imports this as it starts. The file that it reads has the addresses of every name.
MOCK = """
import pathlib, socket, sys, threading

real = socket.getaddrinfo

def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
    numeric = flags | socket.AI_NUMERICHOST
    try:
        return real(host, port, family, type, proto, numeric)
    except socket.gaierror:
        answer = pathlib.Path(__file__).with_name("answer").read_text().split()
    if answer == ["hang"]:
        print("the resolver hangs", file=sys.stderr, flush=True)
        threading.Event().wait()
    if not answer:
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
    return [each for address in answer for each in real(address, port, family, type, proto, numeric)]

socket.getaddrinfo = getaddrinfo
"""


class Resolver:
    def __init__(self, folder):
        self._folder = folder
        (folder / "sitecustomize.py").write_text(MOCK)
        search = filter(None, (str(folder), os.environ.get("PYTHONPATH")))
        self.env = os.environ | {"PYTHONPATH": os.pathsep.join(search)}
        self.answer()

    def answer(self, *addresses):
        (self._folder / "next").write_text(" ".join(addresses))
        (self._folder / "next").replace(self._folder / "answer")


@pytest.fixture
def resolver(tmp_path):
    return Resolver(tmp_path)


@pytest.fixture
def udp():
    with ExitStack() as sockets:

        def bound(host, port=0):
            sock = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.bind((host, port))
            return sock

        yield bound


def port_of(address):
    return int(address.rpartition(":")[2])


def client_of(entrance, udp):
    client = udp("127.0.0.1")
    client.connect(("127.0.0.1", port_of(entrance)))
    return RoundTrips(client)


def start_exit(running, udp, host, port):
    """Return the exit and its server."""
    server = udp("127.0.0.1")
    target = f"127.0.0.1:{server.getsockname()[1]}"
    return running.start("exit", "--listen", f"{host}:{port}", "--target", target, "--insecure"), server


@pytest.mark.parametrize(("role", "old_host"), [("entry", "refuses"), ("relay", "falls silent")])
def test_the_next_node_is_found_late_and_followed_when_it_moves(running, resolver, udp, role, old_host):
    port, entrance = port_of(running.address()), running.address()
    (old, old_server), (_, new_server) = (start_exit(running, udp, host, port) for host in (OLD, NEW))
    listen = entrance if role == "entry" else running.address()
    node = running.serve(role, listen, "--next", f"{NAME}:{port}", "--insecure", env=resolver.env)
    if role == "relay":
        running.serve("entry", entrance, "--next", listen, "--insecure")
    running.ready()
    trips = client_of(entrance, udp)
    node.wait_for(f"cannot resolve {NAME}")
    trips.send()

    resolver.answer(OLD)
    trips.complete(old_server)

    resolver.answer(NEW)
    old.popen.send_signal(signal.SIGKILL if old_host == "refuses" else signal.SIGSTOP)
    try:
        trips.complete(new_server)
    finally:
        old.popen.kill()
    assert f"{NAME} is at {NEW}" in node.stderr


@pytest.mark.parametrize("old_host", ["refuses", "falls silent"])
def test_the_target_is_found_late_and_followed_when_it_moves(running, resolver, udp, old_host):
    port, entrance, listen = port_of(running.address()), running.address(), running.address()
    old_server, new_server = udp(OLD, port), udp(NEW, port)
    node = running.serve("exit", listen, "--target", f"{NAME}:{port}", env=resolver.env)
    running.serve("entry", entrance, "--next", listen)
    running.ready()
    trips = client_of(entrance, udp)
    node.wait_for(f"cannot resolve {NAME}")
    trips.send()

    resolver.answer(OLD)
    trips.complete(old_server)

    resolver.answer(NEW)
    if old_host == "refuses":
        old_server.close()
    trips.complete(new_server)
    assert f"{NAME} is at {NEW}" in node.stderr


def test_a_dead_first_address_gives_way_to_the_second(running, resolver, udp):
    port, entrance = port_of(running.address()), running.address()
    _, server = start_exit(running, udp, NEW, port)
    resolver.answer(OLD, NEW)
    node = running.serve("entry", entrance, "--next", f"{NAME}:{port}", "--insecure", env=resolver.env)
    running.ready()
    client_of(entrance, udp).complete(server)
    assert node.stderr.index(f"is at {OLD}") < node.stderr.index(f"is at {NEW}")


def test_a_node_waits_for_the_name_that_it_listens_on(running, resolver, udp):
    port, entrance, server = port_of(running.address()), running.address(), udp("127.0.0.1")
    flags = "--target", f"127.0.0.1:{server.getsockname()[1]}", "--insecure"
    node = running.start("exit", "--listen", f"{NAME}:{port}", *flags, env=resolver.env)
    running.serve("entry", entrance, "--next", f"{NEW}:{port}", "--insecure")
    node.wait_for(f"cannot resolve {NAME}")
    resolver.answer(NEW)
    running.ready()
    client_of(entrance, udp).complete(server)
    assert f"listening on {NEW}:{port}" in node.stderr


def test_a_resolver_that_hangs_holds_up_neither_metrics_nor_a_stop(running, resolver):
    resolver.answer("hang")
    node = running.serve("relay", running.address(), "--next", f"{NAME}:7000", "--insecure", env=resolver.env)
    running.ready()
    node.wait_for("the resolver hangs")
    assert node.status()["role"] == "relay"
    assert node.stop() == 0
