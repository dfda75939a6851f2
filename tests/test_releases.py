"""What every release stored and sent still works. Add fixtures with tools/capture.py; edit none."""

import json
import random
import shutil
from pathlib import Path

import pytest

from relayd.daemon import config, keyfile
from relayd.lab.channel import Impairment
from relayd.lab.memory_disk import MemoryUpload
from relayd.planning import independent
from relayd.protocol.relay import Relay
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit
from tests.daemon.rig import contents, stored
from tests.daemon.store.disk_chain import DiskChain
from tools.capture import DARK, ONE_WAY, SAVED_SIZE, saved_source

FIXTURES = Path(__file__).parent / "fixtures"
MISREAD = Drop.SHORT, Drop.UNKNOWN_VERSION, Drop.UNKNOWN_TYPE, Drop.DAMAGED, Drop.WRONG_KEY, Drop.MALFORMED


def each(pattern):
    paths = sorted(FIXTURES.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


def replay(path):
    """Feed the old packets to today's relay, and what that sends to today's exit, which cannot answer.

    A relay holds an elastic file until it is answered, so the exit gets those packets as they were.
    """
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
        if text and port.upstream and capture.get("elastic"):
            end.handle_datagrams(end.listen, b"old", [bytes.fromhex(text)], now)
        for towards, _, datagrams in relay.poll_transmit(now):
            if not (towards.upstream or capture.get("elastic")):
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


@each("saved-cut")
def test_a_transfer_that_an_old_receiver_saved_goes_on(path, tmp_path):
    inbox, source = shutil.copytree(path, tmp_path / "in", copy_function=shutil.copy), saved_source(tmp_path)
    outcome, wire_bytes = DiskChain(inbox, [Impairment(delay=0.005)]).carry(source)
    assert (outcome.ok, contents(inbox)) == (True, {source.name: source.read_bytes()})
    assert wire_bytes < 0.7 * SAVED_SIZE


@each("saved-one-way")
def test_a_one_way_pass_that_an_old_receiver_saved_adds_to_the_next(path, tmp_path):
    source = saved_source(tmp_path)
    kept = shutil.copytree(path, tmp_path / "kept", copy_function=shutil.copy)
    for inbox, expected in ((tmp_path / "empty", {}), (kept, {source.name: source.read_bytes()})):
        chain = DiskChain(inbox, [DARK], *ONE_WAY, seed=1, one_way=True)
        chain.links[0].set(Impairment(independent(0.45)), DARK)
        chain.carry(source)
        chain.network.run(3600)
        assert stored(inbox) == expected
