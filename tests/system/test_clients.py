"""iperf3 and WireGuard, unchanged, over four hops of 20% loss."""

from pathlib import Path

import pytest

from relayd.planning import independent
from tests.namespaces_needed import require_namespaces
from tests.tools_needed import unavailable
from tools import clients

HOPS, LOSS = 4, independent(0.2)


def test_iperf3_loses_most_of_its_stream_without_relayd():
    require_namespaces("nft", "iperf3", "ss")
    with clients.lossy_path(HOPS, LOSS, relayed=False) as path:
        result = clients.iperf3(path, seconds=1, datagrams_a_second=1000)
    assert result["delivered"] == pytest.approx(0.8**HOPS, abs=0.1)


def test_iperf3_keeps_its_stream_with_relayd():
    require_namespaces("nft", "iperf3", "ss", "socat")
    with clients.lossy_path(HOPS, LOSS, relayed=True) as path:
        # With the default latency, this would also test that the machine never stalls a node for 50 ms.
        result = clients.iperf3(path, seconds=2, datagrams_a_second=500, latency=0.4)
    assert 0.99 <= result["delivered"] <= 1
    assert result["seen_by_iperf3"] > 0.75  # it may miss the last 0.4 s
    assert result["wire_bytes_per_byte"] > 1 / 0.8  # nothing less could cross a link that is really lossy


def test_tcp_inside_wireguard_connects_and_delivers_with_relayd():
    require_namespaces("nft", "wireguard-go", "wg")
    if not Path("/dev/net/tun").exists():
        unavailable("/dev/net/tun")
    with clients.lossy_path(HOPS, LOSS, relayed=True) as path:
        result = clients.wireguard(path, seconds=60, most_bytes=500_000)
    assert result["bytes"] == 500_000
    assert result["wire_bytes_per_byte"] > 1 / 0.8
