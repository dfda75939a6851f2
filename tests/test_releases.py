"""Every release's configs, key and packets still work. Add fixtures with tools/capture.py; edit none."""

import json
import random
from pathlib import Path

import pytest

from relayd.daemon import config, keyfile
from relayd.lab.memory_disk import MemoryUpload
from relayd.protocol.relay import Relay
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit

FIXTURES = Path(__file__).parent / "fixtures"
MISREAD = Drop.SHORT, Drop.UNKNOWN_VERSION, Drop.UNKNOWN_TYPE, Drop.DAMAGED, Drop.WRONG_KEY, Drop.MALFORMED


def each(pattern):
    paths = sorted(FIXTURES.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


def replay(path):
    """Feed the old packets to today's relay, and what that sends to today's exit, which cannot answer."""
    capture, folder = json.loads(path.read_text()), {}
    link = LinkSettings(keys=keyfile.load(path.parent / "link.key") if capture["keyed"] else ())
    relay = Relay(random.Random(1), link, link)
    end = Exit(random.Random(2), link, lambda _: MemoryUpload(folder))
    events = [(at, relay.listen, text) for at, text in capture["forward"]]
    events += [(at, relay.paths[0], text) for at, text in capture["back"]]
    events += [(max(at for at, _, _ in events) + step / 100, relay.listen, None) for step in range(400)]
    for now, port, text in sorted(events, key=lambda event: event[0]):
        if text:
            relay.handle_datagrams(port, b"old", [bytes.fromhex(text)], now)
        for towards, _, datagrams in relay.poll_transmit(now):
            if not towards.upstream:
                end.handle_datagrams(end.listen, b"relay", datagrams, now)
        end.poll_transmit(now)
    for traffic in (*relay.traffic, end.traffic[0]):
        assert [traffic.drops[reason] for reason in MISREAD] == [0] * len(MISREAD)
    assert relay.traffic.back.control_received == len(capture["back"])
    return capture, end, folder


@each("*.toml")
def test_an_old_config_and_its_key_load(path):
    loaded = config.load(str(path))
    assert loaded.role == path.stem
    assert loaded.listen_link.keys == keyfile.load(path.parent / "link.key")


@each("file-*.json")
def test_an_old_senders_file_is_stored(path):
    capture, _, folder = replay(path)
    assert folder == {capture["name"]: random.Random(capture["size"]).randbytes(capture["size"])}


@each("tunnel-*.json")
def test_an_old_entrys_datagrams_come_out(path):
    capture, end, _ = replay(path)
    (delivered,) = end.deliveries.values()
    assert sorted(delivered) == [(n.to_bytes(4) * size)[:size] for n, size in enumerate(capture["sizes"])]
