"""Either end is killed at seeded points, and whatever the receiver had not synced is lost."""

import random

import pytest

from relayd.daemon.store import disk
from relayd.lab.channel import Impairment
from tests.daemon.rig import contents, make_file, make_tree, stored, tree
from tests.daemon.store.disk_chain import DiskChain, PowerSupply, stream
from tests.protocol.helpers import content, run_for

SIZE, MOST_TWICE = 8_000_000, 4_000_000
PATH = [Impairment(delay=0.01, rate=5e6, queue=0.05)]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return make_file(tmp_path_factory.mktemp("source") / "file", SIZE)


@pytest.fixture(scope="module")
def undisturbed(file, tmp_path_factory):
    """Its bytes on the wire, its seconds, and the receiver's calls that write."""
    chain = DiskChain(tmp_path_factory.mktemp("inbox"), PATH)
    with pytest.MonkeyPatch.context() as monkeypatch:
        power = PowerSupply(monkeypatch)
        chain.begin(file)
        assert chain.finish(60).ok
    power.close()
    return chain.links[0].forward.counts.bytes, chain.network.now, power.calls


def run_with_a_cut(chain, job, nth, names_survive, monkeypatch):
    """The receiver comes back half a second later. Returns what its folder then held."""
    survivor, found = chain.inbox.with_name("after"), []

    def cut():
        power.cut(chain.inbox, survivor, names_survive)
        found.append(stored(survivor))
        chain.inbox, chain.hosts[-1].node = survivor, None
        chain.network.at(chain.network.now + 0.5, chain.restart_receiver)

    monkeypatch.setattr(disk, "sync_all", lambda paths: list(map(disk.try_sync, paths)))
    power = PowerSupply(monkeypatch, nth, cut)
    chain.begin(job)
    outcome = chain.finish(120)
    run_for(chain, 2)
    power.close()
    assert outcome.ok, outcome.text
    (found,) = found
    return found


@pytest.mark.parametrize("seed", range(25))
def test_a_file_outlasts_a_power_cut_at_the_receiver(seed, file, undisturbed, inbox, monkeypatch):
    wire_bytes, _, calls = undisturbed
    rng, chain = random.Random(seed), DiskChain(inbox, PATH)
    nth = calls - seed if seed < 8 else rng.randint(1, calls)  # the last calls give the file its name
    found = run_with_a_cut(chain, file, nth, seed % 2, monkeypatch)
    assert found in ({}, {"file": file.read_bytes()})
    assert contents(chain.inbox) == {"file": file.read_bytes()}
    assert chain.links[0].forward.counts.bytes - wire_bytes <= MOST_TWICE


@pytest.mark.parametrize("seed", range(25))
def test_a_file_outlasts_the_death_of_its_sender(seed, file, undisturbed, inbox, monkeypatch):
    """With every other seed, the receiver's power goes at the same moment."""
    wire_bytes, seconds, _ = undisturbed
    chain, power = DiskChain(inbox, PATH), PowerSupply(monkeypatch)
    chain.begin(file)
    run_for(chain, random.Random(seed).uniform(0, seconds))
    chain.hosts[0].node = None
    if seed % 2:
        chain.inbox = inbox.with_name("after")
        power.cut(inbox, chain.inbox, False)
        chain.restart_receiver()
    run_for(chain, 0.5)
    assert chain.carry(file)[0].ok
    power.close()
    assert contents(chain.inbox) == {"file": file.read_bytes()}
    assert chain.links[0].forward.counts.bytes - wire_bytes <= MOST_TWICE
    assert chain.receiver.files.failed == chain.receiver.flow_count == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_tree_outlasts_a_power_cut_and_no_name_ever_shows_a_part(seed, inbox, tmp_path, monkeypatch):
    rng = random.Random(seed)
    sizes = {f"top/{n % 5}/{n}": rng.choice((0, 100, 5000, 150_000)) for n in range(60)}
    source, chain = make_tree(tmp_path / "source", sizes | {"top/empty": None}), DiskChain(inbox, PATH)
    found = run_with_a_cut(chain, source / "top", rng.randint(1, 180), seed % 2, monkeypatch)
    assert found.items() <= tree(source).items()
    assert tree(chain.inbox) == tree(source)


@pytest.mark.parametrize("nth", [5, 60, 90])
def test_a_stream_that_cannot_be_read_again_outlasts_a_power_cut(nth, inbox, monkeypatch):
    chain, data = DiskChain(inbox, PATH), content(5_000_000)
    run_with_a_cut(chain, stream(data), nth, False, monkeypatch)
    assert contents(chain.inbox) == {"stream": data}
