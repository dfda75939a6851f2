"""Bursts of datagrams on loopback, checked against Python's own sockets."""

import errno
import random
import select
import socket
from contextlib import ExitStack

import pytest

from relayd.native import udp
from tests.tools_needed import unavailable

IP_PKTINFO, SO_RXQ_OVFL, UDP_GRO = 8, 40, 104


@pytest.fixture
def bound():
    def make(host="127.0.0.1", to=None):
        try:
            sock = stack.enter_context(
                socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
            )
            sock.bind((host, 0))
        except OSError:
            unavailable(f"the address {host}")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sock.settimeout(10)
        if to:
            sock.connect(to)
        return sock

    with ExitStack() as stack:
        yield make


@pytest.fixture
def pair(bound):
    far = bound()
    return bound(to=far.getsockname()), far


def of_sizes(sizes):
    rng = random.Random(0)
    return [rng.randbytes(size) for size in sizes]


def receive(sock, count):
    """Each datagram with its path, and the number of messages that they came in."""
    found, messages = [], 0
    while len(found) < count:
        assert select.select([sock], [], [], 10)[0], f"{len(found)} of {count} came"
        groups, read, *_ = udp.receive(sock.fileno(), 64)
        found += [(path, datagram) for path, datagrams in groups for datagram in datagrams]
        messages += read
    return found, messages


TRAINS = [  # sizes, and the fewest GSO sends that can carry them
    ([1400] * 10, 1),
    ([1400] * 10 + [7], 1),
    ([1400, 7, 7], 2),
    ([7, 1400, 1400], 2),
    ([100] * 64, 1),
    ([100] * 65, 2),
    ([1400] * 46 + [1000], 1),
    ([1400] * 46 + [1108], 2),  # one byte more than a datagram can hold
    ([0, 0, 5, 0, 5, 5], 5),
    ([65507, 1, 65507], 3),
    (range(1, 151), 150),
]


@pytest.mark.parametrize("gso", [False, True])
@pytest.mark.parametrize("sizes", [sizes for sizes, _ in TRAINS])
def test_a_plain_socket_gets_each_datagram_whole_and_in_order(pair, sizes, gso):
    (near, far), datagrams = pair, of_sizes(sizes)
    assert udp.send(near.fileno(), datagrams, 0, b"", gso) == (len(datagrams), 0)
    assert [far.recv(70_000) for _ in datagrams] == datagrams


@pytest.mark.parametrize(("sizes", "trains"), [*TRAINS, ([10] * 1100, 18)])
def test_trains_are_as_long_as_the_kernel_allows_and_are_cut_up_again(pair, sizes, trains):
    (near, far), datagrams = pair, of_sizes(sizes)
    far.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    assert udp.send(near.fileno(), datagrams, 0, b"", True) == (len(datagrams), 0)
    found, messages = receive(far, len(datagrams))
    assert [datagram for _, datagram in found] == datagrams
    assert messages == trains


@pytest.mark.parametrize(("most", "read"), [(1, 1), (5, 5), (64, 64), (1000, 64)])
def test_a_read_takes_no_more_than_was_asked_and_never_blocks(pair, most, read):
    near, far = pair
    far.setblocking(True)
    assert udp.receive(far.fileno(), most) == ([], 0, 0)
    udp.send(near.fileno(), [b"x"] * 70, 0, b"", False)
    [(_, datagrams)], messages, *_ = udp.receive(far.fileno(), most)
    assert len(datagrams) == messages == read


@pytest.mark.parametrize("gso", [False, True])
def test_a_send_stops_at_a_datagram_that_is_too_long_and_can_go_on_after_it(pair, gso):
    (near, far), datagrams = pair, [b"before", bytes(65508), b"after"]
    assert udp.send(near.fileno(), datagrams, 0, b"", gso) == (1, errno.EMSGSIZE)
    assert udp.send(near.fileno(), datagrams, 2, b"", gso) == (3, 0)
    assert [far.recv(99), far.recv(99)] == [b"before", b"after"]


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_path_leads_back_to_its_own_peer(bound, host):
    server = bound(host)
    first, second = (bound(host, server.getsockname()) for _ in range(2))
    for client in (first, first, second, first):
        client.send(b"hello")
    paths = [path for path, _ in receive(server, 4)[0]]
    assert paths[0] == paths[1] == paths[3] != paths[2]
    udp.send(server.fileno(), [b"2nd"], 0, paths[2], False)
    udp.send(server.fileno(), [b"1st"] * 2, 0, paths[0], True)
    assert [first.recv(9), first.recv(9), second.recv(9)] == [b"1st", b"1st", b"2nd"]


@pytest.mark.parametrize("wildcard", ["0.0.0.0", "::"])
def test_a_reply_comes_from_the_address_that_was_contacted(bound, wildcard):
    server, client = bound(wildcard), bound()
    option = (
        (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO) if ":" in wildcard else (socket.IPPROTO_IP, IP_PKTINFO)
    )
    server.setsockopt(*option, 1)
    second = "127.0.0.2", server.getsockname()[1]
    client.sendto(b"hello", second)
    [(path, _)], _ = receive(server, 1)
    assert udp.send(server.fileno(), [b"a", b"b"], 0, path, True) == (2, 0)
    assert [client.recvfrom(9), client.recvfrom(9)] == [(b"a", second), (b"b", second)]


def test_the_kernels_count_of_overflows_is_what_did_not_arrive(pair):
    near, far = pair
    far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    far.setsockopt(socket.SOL_SOCKET, SO_RXQ_OVFL, 1)
    udp.send(near.fileno(), [bytes(1000)] * 50, 0, b"", False)
    arrived = udp.receive(far.fileno(), 64)[1]
    near.send(b"this one carries the count")
    assert 0 < udp.receive(far.fileno(), 64)[2] == 50 - arrived


def test_a_refusal_surfaces_on_the_next_call_and_only_once(pair):
    near, far = pair
    far.close()
    assert udp.send(near.fileno(), [b"x"], 0, b"", False) == (1, 0)
    assert udp.send(near.fileno(), [b"x"], 0, b"", False) == (0, errno.ECONNREFUSED)
    assert udp.send(near.fileno(), [b"x"], 0, b"", False) == (1, 0)
    with pytest.raises(ConnectionRefusedError):
        udp.receive(near.fileno(), 1)
    assert udp.receive(near.fileno(), 1) == ([], 0, 0)


def test_a_callers_mistake_is_refused(pair):
    descriptor = pair[0].fileno()
    with pytest.raises(ValueError, match="negative"):
        udp.send(descriptor, [b"x"], -1, b"", False)
    with pytest.raises(ValueError, match="not from receive"):
        udp.send(descriptor, [b"x"], 0, b"path", False)
    with pytest.raises(TypeError):
        udp.send(descriptor, ["text"], 0, b"", False)
