"""docs/wireguard.md, followed with the real wg-quick."""

import re
import secrets
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.daemon.rig import eventually
from tests.pages import ROOT
from tests.system.hosts import ENTRY_PORT, at, drops, ready, require_tun
from tests.tools_needed import require
from tools.netlab.hosts import LabError

PAGE = (ROOT / "docs/wireguard.md").read_text()
CONFIGS = dict(re.findall(r"```ini\n# (\w+)\n(.*?)```", PAGE, re.DOTALL))
(MARK,) = re.findall(r"relayd entry .* --fwmark (\d+)", PAGE)
INSIDE_SERVER = "10.78.0.2"


class Sites:
    """A client whose default route leads to the server, which has an exit."""

    def __init__(self, network, folder, key):
        access, last = network.line(2)
        self.client, self.server, self._folder, self._key = access.near.host, last.far.host, folder, key
        self.client.ip(f"route delete 10.77.{last.far.link}.0/24", f"route add default via {access.far.v4}")
        self.next, self.gateway = last.far.v4, access.far.v4
        ready(self.server.serve("exit", at(self.next), "--target", 51820, *key))
        self._keys = {}
        for side in ("CLIENT", "SERVER"):
            private = self._keys[f"{side}_PRIVATE"] = self.client.run("wg", "genkey").strip()
            self._keys[f"{side}_PUBLIC"] = self.client.run("wg", "pubkey", feed=private).strip()

    def start_entry(self, *flags):
        entry = self.client.serve(
            "entry", at("127.0.0.1", ENTRY_PORT), "--next", at(self.next), *self._key, *flags
        )
        ready(entry)
        return entry

    @contextmanager
    def wireguard(self, everything=False):
        """Gives the name of each side's interface. Their control sockets are files that all hosts share."""
        with ExitStack() as interfaces:
            names = {}
            for side, host in (("server", self.server), ("client", self.client)):
                text = re.sub("|".join(self._keys), lambda match: self._keys[match[0]], CONFIGS[side])
                if everything and side == "client":
                    text = re.sub("AllowedIPs = .*", "AllowedIPs = 0.0.0.0/0", text)
                names[host] = f"wg{secrets.token_hex(4)}"
                file = self._folder / f"{names[host]}.conf"
                file.write_text(text)
                # wireguard-go stays behind, and must not keep a pipe open.
                host.run("sh", "-c", 'wg-quick up "$0" >"$0.log" 2>&1 || { cat "$0.log"; exit 1; }', file)
                interfaces.callback(host.run, "wg-quick", "down", file)
            yield names

    def pings(self):
        try:
            self.client.run("ping", "-c", 1, "-W", 1, "-s", 1392, "-M", "do", INSIDE_SERVER)
        except LabError:
            return False
        return True


@pytest.fixture
def sites(network, tmp_path, key):
    require("wg-quick", "wireguard-go", "ping")
    require_tun()
    return Sites(network, tmp_path, key)


@pytest.mark.parametrize("everything", [False, True], ids=["one address", "everything"])
def test_the_tunnel_comes_up_with_an_ordinary_mtu(sites, everything):
    entry = sites.start_entry(*("--fwmark", MARK) * everything)
    with sites.wireguard(everything) as names:
        eventually(sites.pings)
        for host, name in names.items():
            assert " mtu 1420 " in host.run("ip", "link", "show", name)
    assert "loop" not in entry.stderr


def test_a_tunnel_that_swallows_its_own_handshake_is_named(sites):
    entry = sites.start_entry()
    with sites.wireguard(everything=True) as names:
        assert not sites.pings()
        entry.wait_for(f"leads into {names[sites.client]}")
    assert "routing loop" in entry.stderr


def test_a_loop_under_a_running_tunnel_is_named_and_stilled_and_traffic_resumes_once_it_is_mended(sites):
    entry, bypass = sites.start_entry(), f"{sites.next} via {sites.gateway}"
    sites.client.ip(f"route add {bypass}")
    with sites.wireguard(everything=True):
        eventually(sites.pings)
        sites.client.ip(f"route delete {bypass}")
        entry.wait_for("routing loop: what this entry sends")
        time.sleep(1)  # for what was still going round
        before = drops(sites.client, entry)["loop"]
        time.sleep(5)  # in which the entry looks for the loop once more
        assert 0 < drops(sites.client, entry)["loop"] - before < 500
        assert "MTU" not in entry.stderr
        sites.client.ip(f"route add {bypass}")
        eventually(sites.pings)
