"""Links with no way back: who takes them, and what a recording of one is good for."""

from dataclasses import replace

import pytest

from relayd.daemon import one_way_state
from relayd.daemon.config import ConfigError
from relayd.daemon.one_way_state import SavedFreshness, Stamps
from relayd.lab.chains import FileChain, TunnelChain
from relayd.planning import independent
from relayd.protocol.ports import freshness
from relayd.protocol.settings import SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire.greetings import Announcement, OneWayKey
from tests.protocol.helpers import (
    CLEAN,
    DARK,
    KEYED,
    LOSS,
    LOSSY,
    Replayer,
    content,
    cost,
    record,
    restart,
    run_for,
)

ONE_WAY = replace(KEYED, loss=LOSS, one_way=True)


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    """The folder of the daemon's files. Its wall clock stands still."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr(one_way_state, "_BOOT", tmp_path / "boot")
    monkeypatch.setattr(one_way_state.time, "time", lambda: 1e9)
    (tmp_path / "boot").write_text("first")
    return tmp_path / "relayd"


def start_entry(chain):
    entry = Entry(chain.network.rng(), ONE_WAY, SourceSettings())
    entry.paths[0].stamp = Stamps()
    return entry


def start_exit(chain):
    node = Exit(chain.network.rng(), ONE_WAY)
    node.listen.freshness = SavedFreshness(7000)
    return node


def saving_chain(link=CLEAN):
    chain = TunnelChain([link], ONE_WAY)
    chain.links[0].set(link, DARK)
    chain.entry, chain.exit = restart(chain, 0, start_entry(chain)), restart(chain, 1, start_exit(chain))
    return chain


def cut_power(state):
    """What was not synced is lost."""
    for path in state.glob("one-way-taken-*.now"):
        path.write_bytes(b"")


def test_a_tunnel_needs_no_way_back_and_sends_nothing_on_it():
    chain = TunnelChain([CLEAN] * 2, ONE_WAY)
    chain.offer(100, 1000, 3, backward=True)
    cost(chain, 100, 100, 3)
    run_for(chain, 1)
    assert (chain.forward.delivered(), chain.forward.faults) == (1, 0)
    assert chain.forward.delay(1) < 0.2  # the first wait for each link's announcements
    assert chain.forward.delay(1, 0.5) < 0.01
    assert [link.backward.counts.packets for link in chain.links] == [0, 0]
    assert chain.exit.engine.memory() < 1 << 20  # the replies have not piled up


def test_a_file_needs_no_way_back():
    chain, data = FileChain([LOSSY] * 2, replace(ONE_WAY, rate=1e6), one_way=True), content(200_000)
    assert chain.send(data).ok
    run_for(chain, 1)
    assert chain.folder == {"file": data}
    assert [link.backward.counts.packets for link in chain.links] == [0, 0]


def test_a_node_that_was_not_given_one_way_takes_nothing_and_says_why(caplog):
    chain = TunnelChain([CLEAN], ONE_WAY)
    node = restart(chain, 1, Exit(chain.network.rng(), KEYED))
    cost(chain, 20, 100, 2)
    assert (chain.forward.delivered(), node.listen.peers, chain.links[0].backward.counts.packets) == (
        0,
        {},
        0,
    )
    assert "sends one way, and this node takes that only with --one-way" in caplog.text


def test_silence_never_makes_a_link_one_way_and_a_listener_still_takes_two_way_ones():
    chain = TunnelChain([CLEAN], replace(KEYED, loss=LOSS))
    restart(chain, 1, Exit(chain.network.rng(), ONE_WAY))
    chain.links[0].set(CLEAN, DARK)
    cost(chain, 1, 100, 70)
    assert chain.forward.delivered() == 0
    chain.links[0].set(CLEAN)
    cost(chain, 10, 100, 3)
    assert chain.forward.delivered(72) == 1


@pytest.mark.parametrize("then", ["nothing", "forgets", "restarts", "loses power"])
@pytest.mark.parametrize("taken", ["it", "a later one", "every other packet"])
def test_a_recording_delivers_nothing_again_to_a_node_that_has_taken(taken, then, state):
    chain = saving_chain()
    chain.links[0].set({"it": CLEAN, "a later one": DARK}.get(taken, replace(CLEAN, erasures=b"\0\1")), DARK)
    recorded = record(chain.links[0].forward)
    cost(chain, 20, 100, 3)
    run_for(chain, 0.1)
    recorded = list(recorded)
    if taken == "a later one":
        chain.links[0].set(CLEAN, DARK)
        restart(chain, 0, start_entry(chain))
        cost(chain, 20, 100, 1)
    chain.hosts[0].node = None
    run_for(chain, 400 if then == "forgets" else 2)
    delivered = set(chain.forward.delays)
    if then == "loses power":
        cut_power(state)
    if then in ("restarts", "loses power"):
        restart(chain, 1, start_exit(chain))
    Replayer(chain, 1).play(recorded)
    run_for(chain, 2)
    assert len(delivered) >= 20
    assert chain.forward.faults == 0
    if (taken, then) != ("every other packet", "nothing"):  # there the missing ones are merely late
        assert set(chain.forward.delays) == delivered


def test_a_recording_is_delivered_by_a_node_that_has_lost_its_state():
    """So it is the files that refuse it in the test above."""
    chain = saving_chain()
    recorded = record(chain.links[0].forward)
    cost(chain, 20, 100, 1)
    chain.hosts[0].node = None
    restart(chain, 1, chain.new_exit())
    Replayer(chain, 1).play(recorded)
    assert chain.forward.faults == 20


@pytest.mark.parametrize("when", [2, 2.2, 2.4, 2.6])
def test_a_live_sender_is_heard_within_two_seconds_of_its_receivers_restart(when):
    chain = saving_chain()
    chain.offer(20, 100, 6)
    run_for(chain, when)
    restart(chain, 1, start_exit(chain))
    run_for(chain, 2)
    assert chain.forward.delivered(when + 1.8, when + 1.9) == 1
    run_for(chain, 3)
    assert (chain.forward.delivered(when + 1.8), chain.forward.faults) == (1, 0)


def test_after_a_reboot_a_live_sender_is_heard_within_22_seconds(state):
    chain = saving_chain()
    cost(chain, 20, 100, 1)
    (state.parent / "boot").write_text("second")
    restart(chain, 1, start_exit(chain))
    cost(chain, 20, 100, 23)
    assert (chain.forward.delivered(2, 3), chain.forward.delivered(23, 23.9)) == (0, 1)


def test_senders_that_share_a_hosts_counter_all_get_through():
    chain, got = saving_chain(), []
    chain.on_request = lambda client, datagram, now: got.append(datagram)
    hosts = [chain.hosts[0], *(chain.network.add(start_entry(chain)) for _ in range(2))]
    for host, delay in zip(hosts[1:], (0.002, 0.03), strict=True):
        chain.network.join(host, chain.hosts[1], replace(CLEAN, delay=delay), DARK)
    sent = []
    for step in range(40):
        for host in hosts:
            sent.append(b"%d from %s" % (step, host.address))
            host.node.handle_client(b"client", sent[-1:], chain.network.now)
            chain.network.wake(host)
        run_for(chain, 0.05)
    run_for(chain, 1)
    assert sorted(got) == sorted(sent)


@pytest.mark.parametrize("pause", [3, 30, 200])
def test_the_first_datagram_after_a_pause_arrives(pause):
    chain = TunnelChain([CLEAN] * 2, ONE_WAY)
    chain.entry.client_timeout = 1
    for _ in range(2):
        cost(chain, 1, 100, 1)
        run_for(chain, pause)
    assert chain.forward.delivered() == 1
    run_for(chain, 400)
    assert chain.network.idle


def test_no_session_is_missed_at_40_percent_loss():
    link = replace(CLEAN, loss=independent(0.4))
    chain = TunnelChain([link], replace(ONE_WAY, loss=link.loss))
    cost(chain, 20, 100, 20)
    drops = chain.exit.traffic.forward.drops
    assert (drops[Drop.UNPROVEN], drops[Drop.DAMAGED]) == (0, 0)
    assert chain.forward.delivered(0, 19.9) > 0.97


def test_counters_are_synced_once_in_20_seconds_and_never_fall(state, monkeypatch):
    syncs = []
    monkeypatch.setattr(one_way_state.os, "fsync", syncs.append)
    stamps = Stamps()
    host, last = [stamps(step / 10) for step in range(300)][-1]
    assert len(syncs) == 2 * 2  # the file and its folder
    (state / "one-way-sent.now").write_bytes(b"[")
    same_host, later = Stamps()(0)
    assert (same_host, later > last) == (host, True)


@pytest.mark.parametrize("text", ["", "3", '{"host 1": null}'])
def test_damaged_state_is_refused_with_its_path(text, state):
    state.mkdir()
    (state / "one-way-taken-7000.json").write_text(text)
    with pytest.raises(ConfigError, match=r"one-way-taken-7000\.json: it is damaged; remove it"):
        SavedFreshness(7000)


def test_nothing_is_taken_that_cannot_be_recorded(state, caplog):
    chain = saving_chain()
    (state / "one-way-taken-7000.new").mkdir()
    cost(chain, 20, 100, 2)
    assert chain.forward.delivered() == 0
    assert "cannot record that they were taken" in caplog.text


def test_many_links_of_one_host_do_not_push_another_host_out(monkeypatch):
    def announced(host, stamp):
        return Announcement(host, stamp, stamp, 0, False, OneWayKey(0, b""), OneWayKey(stamp, b""))

    monkeypatch.setattr(freshness, "_REMEMBERED", 4)
    taken = freshness.Freshness()
    assert all(taken.admit(announced(stamp > 1, stamp), False) for stamp in range(1, 20))
    assert (taken.admit(announced(False, 1), False), len(taken.highest)) == (None, 2 + 4)
