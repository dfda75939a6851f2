"""What someone can do with genuine packets that they have recorded, on links that share one key."""

import random
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.planning import independent
from relayd.protocol.link import send_session
from relayd.protocol.port import MAX_PEERS
from relayd.protocol.relay import Relay
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire.probes import FILLER
from tests.protocol.helpers import CLEAN, DARK, LOSS, LOSSY, carry, content, cost, run_for

KEYED = LinkSettings(keys=(bytes(32),))
THIEF = b"thief"


def record(channel):
    recorded, put = [], channel.put
    channel.put = lambda tag, datagrams, now: (recorded.extend(datagrams), put(tag, datagrams, now))
    return recorded


class Thief:
    """Sends to one node from an address of its own, and counts the bytes each way."""

    def __init__(self, chain, index):
        self._network, self._host = chain.network, chain.hosts[index]
        self.sent = self.drawn = 0
        send = self._network._send

        def tap(host, transmit):
            if transmit.address == THIEF:
                self.drawn += sum(map(len, transmit.datagrams))
            send(host, transmit)

        self._network._send = tap

    def send(self, datagrams):
        node = self._host.node
        self.sent += sum(map(len, datagrams))
        node.handle_datagrams(node.listen, THIEF, list(datagrams), self._network.now)
        self._network.wake(self._host)


def both_ways(chain, seconds, size=100):
    chain.offer(100, size, seconds, backward=True)
    cost(chain, 100, size, seconds)


@pytest.mark.parametrize("entry_hears", [True, False], ids=["two-way session", "one-way session"])
def test_packets_repeated_from_another_link_take_no_route_and_draw_little(entry_hears):
    chain = TunnelChain([CLEAN] * 2, KEYED)
    recorded, thief = record(chain.links[0].forward), Thief(chain, 2)
    if not entry_hears:
        chain.links[0].set(CLEAN, DARK)
    both_ways(chain, 3)
    chain.links[0].set(CLEAN)
    replayed = recorded[-20:]
    both_ways(chain, 1)
    since = chain.network.now
    for datagram in replayed:
        thief.send([datagram])
        chain.offer(100, 1000, 0.5, backward=True)
        run_for(chain, 0.5)
    run_for(chain, 1)
    assert chain.backward.delivered(since) == 1
    assert chain.forward.faults == 0
    assert 0 < thief.drawn <= 3 * thief.sent


def test_a_copy_that_beats_the_original_does_not_move_the_peer():
    chain = TunnelChain([replace(CLEAN, delay=0.01)], KEYED)
    both_ways(chain, 1)
    since, thief, channel = chain.network.now, Thief(chain, 1), chain.links[0].forward
    put = channel.put
    channel.put = lambda tag, datagrams, now: (thief.send(datagrams), put(tag, datagrams, now))
    chain.offer(100, 1200, 3, backward=True)
    cost(chain, 10, 10, 3)
    run_for(chain, 1)
    assert chain.backward.delivered(since) == 1
    assert 0 < thief.drawn <= 3 * thief.sent


@pytest.mark.parametrize("link", [CLEAN, LOSSY, replace(LOSSY, delay=0.3)], ids=["clean", "lossy", "long"])
def test_a_peer_that_really_moves_is_followed(link):
    chain = TunnelChain([link], KEYED)
    both_ways(chain, 3)
    chain.hosts[0].address += b" moved"
    since = chain.network.now + 2 * link.delay + 0.5
    both_ways(chain, 3)
    run_for(chain, 1)
    assert chain.backward.delivered(since) == 1


@pytest.mark.parametrize("sender", ["still running", "gone"])
@pytest.mark.parametrize("forgotten", [[2], [1, 2]], ids=["exit", "relay and exit"])
def test_a_replay_after_a_restart_delivers_nothing(forgotten, sender):
    chain = TunnelChain([CLEAN] * 2, KEYED)
    recorded, thief = record(chain.links[forgotten[0] - 1].forward), Thief(chain, forgotten[0])
    both_ways(chain, 2)
    run_for(chain, 0.5)
    for index in forgotten:
        chain.hosts[index].node = chain.new_relay() if index == 1 else Exit(chain.network.rng(), KEYED)
    if sender == "gone":
        chain.hosts[0].node = None
    old = list(recorded)
    for part in (old[::3], old[1::3], old[2::3]):  # before the sender is heard again, and after
        thief.send(part)
        both_ways(chain, 1)
    run_for(chain, 30)
    assert chain.forward.faults == 0
    assert chain.forward.delivered(3) == (sender == "still running")
    assert chain.hosts[forgotten[0]].node.traffic.forward.drops[Drop.UNPROVEN] >= len(old)
    assert thief.drawn <= 3 * thief.sent


def test_a_replayed_file_is_not_stored_again():
    chain = FileChain([CLEAN], KEYED)
    recorded = record(chain.links[0].forward)
    carry(chain, 50_000)
    chain.folder.clear()
    chain.hosts[1].node = chain.new_receiver()
    Thief(chain, 1).send(recorded)
    run_for(chain, 30)
    assert not chain.folder
    assert not chain.hosts[1].node.file_receiver.received


@pytest.mark.parametrize("idle", [0, 150, 1000])
@pytest.mark.parametrize("link", [LOSSY, replace(LOSSY, delay=0.3)], ids=["near", "far"])
def test_the_first_datagram_each_way_waits_for_the_proof_and_is_not_lost(link, idle):
    chain = TunnelChain([link] * 2, KEYED, SourceSettings(delivery=0.99999))
    chain.entry.client_timeout = 10
    for _ in range(2):
        chain.offer(1, 100, 1)
        run_for(chain, 5)
        chain.offer(1, 100, 1, backward=True)
        run_for(chain, 5 + idle)
    assert (chain.forward.delivered(), chain.backward.delivered()) == (1, 1)


@pytest.mark.parametrize(
    ("loss", "longest_wait"), [(LOSS, 0.05), (None, 2 * 2.1)], ids=["--loss", "no --loss"]
)
def test_a_keyed_tunnel_needs_no_way_back(loss, longest_wait):
    chain = TunnelChain([CLEAN] * 2, replace(KEYED, loss=loss))
    for link in chain.links:
        link.set(CLEAN, DARK)
    both_ways(chain, 8)
    run_for(chain, 1)
    assert (chain.forward.delivered(), chain.forward.faults) == (1, 0)
    assert chain.forward.delay(1) < longest_wait
    assert chain.forward.delay(1, 5) < 0.05


def test_a_keyed_file_needs_no_way_back():
    chain, data = FileChain([LOSSY] * 2, replace(KEYED, loss=LOSS), one_way=True), content(500_000)
    for link in chain.links:
        link.set(LOSSY, DARK)
    assert chain.send(data).ok
    run_for(chain, 1)
    assert chain.folder == {"file": data}


def test_a_link_whose_way_back_has_died_reaches_a_restarted_node_in_the_end():
    chain = TunnelChain([CLEAN], KEYED)
    cost(chain, 10, 100, 1)
    chain.links[0].set(CLEAN, DARK)
    chain.hosts[1].node = Exit(chain.network.rng(), KEYED)
    cost(chain, 10, 100, 65)
    assert chain.forward.delivered(62, 65) == 1


def test_a_node_given_its_loss_stops_being_replayable_once_it_is_answered():
    chain = TunnelChain([CLEAN], replace(KEYED, loss=LOSS))
    both_ways(chain, 0.1)
    recorded = record(chain.links[0].forward)
    both_ways(chain, 1)
    run_for(chain, 1)
    chain.hosts[0].node, chain.hosts[1].node = None, Exit(chain.network.rng(), KEYED)
    Thief(chain, 1).send(recorded)
    run_for(chain, 1)
    assert (chain.forward.delivered(), chain.forward.faults) == (1, 0)


def test_a_session_that_is_used_up_hands_over_with_no_pause(monkeypatch):
    monkeypatch.setattr(send_session, "SESSION_PACKETS", 200)
    chain = TunnelChain([replace(CLEAN, delay=0.1)], KEYED)
    recorded = record(chain.links[0].forward)
    both_ways(chain, 8)
    run_for(chain, 1)
    assert len({datagram[1:9] for datagram in recorded}) > 4
    assert len({datagram[1:13] for datagram in recorded}) == len(recorded)  # no nonce repeats
    for stream in (chain.forward, chain.backward):
        assert stream.delivered(1) == 1
        assert stream.delay(1, 1) < 0.101


@pytest.mark.parametrize("start", [0.001, 0.015, 0.025])
def test_a_copy_that_beats_the_proof_itself_draws_no_replies(start):
    chain = TunnelChain([replace(CLEAN, delay=0.01)], KEYED)
    thief, channel = Thief(chain, 1), chain.links[0].forward
    put = channel.put

    def copy_first(tag, datagrams, now):
        if now > start:
            thief.send(datagrams)
        put(tag, datagrams, now)

    channel.put = copy_first
    chain.offer(100, 1200, 3, backward=True)
    cost(chain, 100, 10, 3)
    run_for(chain, 1)
    assert chain.backward.delivered(0.1) == 1
    assert thief.drawn <= 3 * thief.sent


def test_a_peer_that_moves_before_its_proof_is_followed():
    chain = TunnelChain([replace(CLEAN, delay=0.1)], KEYED)
    chain.network.at(0.05, lambda: setattr(chain.hosts[0], "address", b"moved"))
    both_ways(chain, 2)
    run_for(chain, 1)
    assert (chain.forward.delivered(), chain.backward.delivered(1)) == (1, 1)


def test_a_peer_that_moves_on_a_link_with_a_round_trip_of_seconds_is_followed():
    chain = TunnelChain([replace(CLEAN, delay=2)], KEYED)
    both_ways(chain, 12)
    chain.hosts[0].address += b" moved"
    both_ways(chain, 10)
    run_for(chain, 3)
    assert chain.backward.delivered(12 + 2 + 4.5) == 1


@pytest.mark.parametrize(("size", "rate"), [(50_000, None), (12_000_000, 8e6)], ids=["short", "fast"])
def test_a_relay_that_is_not_told_of_its_one_way_link_loses_no_file(size, rate):
    told, data = replace(KEYED, loss=LOSS, rate=rate), content(size)
    chain = FileChain([CLEAN] * 2, told, SourceSettings(hops=2), one_way=True)
    chain.hosts[1].node = Relay(chain.network.rng(), KEYED, KEYED)
    for link in chain.links:
        link.set(CLEAN, DARK)
    assert chain.send(data).ok
    run_for(chain, 5)
    assert chain.folder == {"file": data}


def test_replies_that_can_never_be_sent_leave_the_memory_to_forward_traffic():
    chain = TunnelChain([CLEAN], replace(KEYED, loss=independent(0)), SourceSettings(mtu=9000))
    chain.links[0].set(CLEAN, DARK)
    chain.offer(500, 8000, 3, backward=True)
    cost(chain, 100, 100, 3)
    assert chain.exit.context.memory.used < 3 << 20


def test_the_proof_gets_through_heavy_loss_soon():
    for seed in range(20):
        chain = TunnelChain([replace(CLEAN, loss=independent(0.6))], KEYED, seed=seed)
        cost(chain, 50, 100, 1)
        assert chain.forward.delays, seed


def test_the_first_datagram_after_a_restart_that_went_unnoticed_arrives():
    chain = TunnelChain([replace(CLEAN, delay=0.3)] * 2, KEYED)
    chain.entry.client_timeout = 1
    cost(chain, 1, 100, 1)
    run_for(chain, 5)
    chain.hosts[2].node = Exit(chain.network.rng(), KEYED)
    run_for(chain, 10)
    cost(chain, 1, 100, 1)
    run_for(chain, 5)
    assert chain.forward.delivered() == 1


def test_bursts_still_cross_a_link_that_lost_its_way_back_while_it_was_idle():
    chain = TunnelChain([CLEAN], KEYED)
    chain.entry.client_timeout = 1
    for pause in (200, 40, 40):
        cost(chain, 10, 100, 5)
        run_for(chain, pause)
        chain.links[0].set(CLEAN, DARK)
    assert chain.forward.delivered() == 1


def test_recordings_that_fill_the_table_of_peers_do_not_displace_a_quiet_live_one():
    chain, rng = TunnelChain([CLEAN], KEYED), random.Random(0)
    chain.entry.client_timeout, thief = 0.1, Thief(chain, 1)
    cost(chain, 10, 100, 0.5)
    sessions = [send_session.SendSession(False, KEYED.keys, rng, two_way=True) for _ in range(MAX_PEERS + 50)]
    for _ in range(4):
        for session in sessions:
            session.sealer.message(FILLER, datagrams := [])
            thief.send(datagrams)
        run_for(chain, 1)
    cost(chain, 10, 100, 1)
    assert chain.forward.delivered() == 1
