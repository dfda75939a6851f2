"""The kernel's own TCP through the device's offloads, and where the kernel refuses them."""

import json
import os
import random
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.daemon.rig import eventually
from tests.system.hosts import ready, require_tun
from tests.system.test_ip import MTU, pings, start_entry, start_exit
from tests.tools_needed import require

DATA = random.Random(0).randbytes(8 << 20)


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    require("cc", "ping")
    require_tun()
    library, source = (
        tmp_path_factory.mktemp("shim") / "refuse.so",
        Path(__file__).with_name("refuse_offloads.c"),
    )
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    return library


def fetched(near, far, address):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with far.entered():
        server = socket.create_server((address, 0), family=family)
    with near.entered():
        client = socket.create_connection(server.getsockname()[:2], 30)
    with ThreadPoolExecutor(1) as pool, server, client, server.accept()[0] as accepted:
        accepted.settimeout(30)
        pool.submit(client.sendall, DATA)
        with accepted.makefile("rb") as file:
            return file.read(len(DATA))


def mean_packet(host, way):
    counts = json.loads(host.run("ip", "-json", "-stats", "link", "show", "tun0"))[0]["stats64"][way]
    return counts["bytes"] / counts["packets"]


@pytest.mark.parametrize(
    ("refused", "cuts", "joins"), [("none", True, True), ("trains", True, False), ("all", False, False)]
)
def test_tcp_arrives_intact_with_whatever_offloads_the_kernel_takes(network, key, shim, refused, cuts, joins):
    link, env = network.link(network.host(), network.host()), {"LD_PRELOAD": str(shim), "REFUSE": refused}
    near, far = link.near.host, link.far.host
    ready(exit_ := start_exit(far, key, env=os.environ | env))
    ready(start_entry(link, key, "10.9.0.2", "--tun-address", "fd09::2/64", env=os.environ | env))
    eventually(lambda: pings(near, "10.9.0.1") and pings(near, "fd09::1"))
    assert [fetched(near, far, address) == DATA for address in ("10.9.0.1", "fd09::1")] == [True, True]
    assert (mean_packet(near, "tx") > MTU, mean_packet(far, "rx") > MTU) == (cuts, joins)
    tcp = [line.split()[1:] for line in far.run("cat", "/proc/net/snmp").splitlines() if line[:4] == "Tcp:"]
    assert dict(zip(*tcp, strict=True))["InCsumErrors"] == "0"
    assert not far.status(exit_)["traffic"]["forward"]["drops"].get("send_error")
