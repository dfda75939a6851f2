"""/metrics and /healthz on a real node, with clients that behave and clients that do not."""

import socket
from contextlib import ExitStack, suppress

import pytest

from relayd.daemon.values import address
from relayd.lab.processes import Processes, fetch
from tests.daemon.rig import PATIENCE, echo, eventually, metric, name_of, udp_socket


@pytest.fixture(scope="module")
def chain():
    """A tunnel that has carried something. The entry is given its metrics address as a bare port."""
    with Processes() as running, udp_socket() as server:
        entry, exit_ = running.address(), running.address()
        node = running.start("entry", "--listen", entry, "--next", exit_, "--metrics", address(entry).port)
        running.serve("exit", exit_, "--target", name_of(server))
        running.ready()
        with udp_socket(entry) as client:
            echo(client, server)
            yield entry, exit_, lambda: echo(client, server)
        assert "Traceback" not in node.stderr


def ask(listen, request):
    answer = b""
    with socket.create_connection(address(listen), PATIENCE) as sock, suppress(ConnectionError):
        sock.sendall(request)
        while more := sock.recv(65536):
            answer += more
    return answer


def test_the_metrics_that_people_script_against_are_there(chain):
    entry, exit_, _ = chain
    assert eventually(lambda: metric(exit_, "batch_rank_count", direction="forward")) >= 1
    assert metric(exit_, "batch_rank_bucket", le="0.0") == 0
    assert metric(entry, "recoding_number", rank="1", direction="forward") >= 1
    assert 0 <= metric(entry, "link_loss_ratio", direction="forward") < 1
    assert metric(entry, "packets_sent_total", direction="forward") >= 1
    assert metric(entry, "packets_received_total", direction="return") >= 1
    assert metric(entry, "packets_dropped_total", reason="damaged") == 0
    assert metric(entry, "build_info", role="entry") == 1


@pytest.mark.parametrize(
    ("line", "status", "ending"),
    [
        (b"GET /healthz", 200, b"\r\n\r\nok\n"),
        (b"GET /healthz?probe=1", 200, b"\r\n\r\nok\n"),
        (b"HEAD /metrics", 200, b"\r\n\r\n"),
        (b"GET /", 404, b"/healthz\n"),
        (b"POST /metrics", 405, b"GET\n"),
        (b"\xff\0", 405, b"GET\n"),
    ],
)
def test_requests_get_their_status(chain, line, status, ending):
    answer = ask(chain[0], line + b" HTTP/1.1\r\nHost: node\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 %d " % status)
    assert answer.endswith(ending)


def test_an_endless_request_is_cut_off(chain):
    assert ask(chain[0], b"GET /" + b"x" * 100_000) == b""


def test_a_bare_port_is_served_on_loopback_alone(chain):
    with socket.socket() as sock:
        sock.bind(("127.0.0.2", address(chain[0]).port))  # a wildcard listener would prevent this
    assert fetch(address(chain[0]), "/healthz") == b"ok\n"


def test_scrapers_that_stall_hold_up_neither_traffic_nor_other_scrapers(chain):
    entry, _, round_trip = chain
    with ExitStack() as stack:
        for request in [b"", b"GET /met", b"GET /metrics HTTP/1.1\r\n\r\n"] * 20:
            sock = stack.enter_context(socket.socket())
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            sock.connect(address(entry))
            sock.sendall(request)
            round_trip()
        assert fetch(address(entry), "/healthz", PATIENCE) == b"ok\n"
