"""A recording of a two-way link delivers nothing, and moves nobody."""

import random
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.protocol.ports import listening
from relayd.protocol.ports.handshake import CALL
from relayd.protocol.stats import Drop
from relayd.protocol.tracer import Tracer
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import (
    CLEAN,
    DARK,
    KEYED,
    LOSS,
    Replayer,
    both_ways,
    carry,
    cost,
    record,
    restart,
    run_for,
)


@pytest.mark.parametrize(
    ("settings", "early", "way_back"),
    [(KEYED, 0, CLEAN), (KEYED, 3, CLEAN), (replace(KEYED, loss=LOSS), 0, CLEAN), (KEYED, 0, DARK)],
    ids=["usual", "the entry starts 3 s early", "given --loss", "no way back"],
)
def test_a_recording_delivers_nothing_to_the_same_node_or_a_fresh_one(settings, early, way_back):
    chain = TunnelChain([CLEAN], settings)
    chain.links[0].set(CLEAN, way_back)
    recorded, replayer = record(chain.links[0].forward), Replayer(chain, 1)
    chain.hosts[1].node = None
    chain.offer(20, 100, 5)
    run_for(chain, early)
    restart(chain, 1, chain.exit)
    run_for(chain, 6)
    assert chain.forward.delivered() == (way_back is CLEAN)
    chain.hosts[0].node = None
    chain.on_request = lambda *_: pytest.fail("a recorded datagram was delivered")
    replayer.play(recorded)
    run_for(chain, 200)
    assert not chain.exit.listen.peers
    replayer.play(recorded)
    for one_way in (False, True):
        fresh = restart(chain, 1, Exit(chain.network.rng(), replace(settings, one_way=one_way)))
        replayer.play(recorded)
        assert not fresh.listen.peers
        assert fresh.traffic.forward.drops[Drop.UNPROVEN] == sum(each[:1] != CALL for each in recorded)
    assert 0 < replayer.drawn <= replayer.sent


def test_a_recording_of_another_link_with_the_same_key_takes_no_route():
    chain = TunnelChain([CLEAN] * 2, KEYED)
    recorded, replayer = record(chain.links[0].forward), Replayer(chain, 2)
    both_ways(chain, 1)
    chain.offer(100, 1000, 2, backward=True)
    replayer.play(recorded)
    run_for(chain, 3)
    assert (chain.backward.delivered(1), chain.forward.faults) == (1, 0)
    assert 0 < replayer.drawn <= replayer.sent


@pytest.mark.parametrize("restarted", [[2], [1, 2]], ids=["exit", "relay and exit"])
def test_a_recording_does_not_disturb_a_sender_that_is_finding_a_restarted_node(restarted):
    chain = TunnelChain([CLEAN] * 2, KEYED)
    recorded, replayer = record(chain.links[restarted[0] - 1].forward), Replayer(chain, restarted[0])
    both_ways(chain, 1)
    run_for(chain, 0.5)
    for index in restarted:
        restart(chain, index, chain.new_relay() if index == 1 else chain.new_exit())
    old = list(recorded)
    for _ in range(3):  # before the sender is heard again, and after
        replayer.play(old)
        both_ways(chain, 1)
    run_for(chain, 1)
    assert (chain.forward.delivered(2.5), chain.forward.faults) == (1, 0)


def test_a_recorded_file_is_not_stored_again():
    chain = FileChain([CLEAN], KEYED)
    recorded = record(chain.links[0].forward)
    carry(chain, 50_000)
    run_for(chain, 1)
    chain.folder.clear()
    receiver = restart(chain, 1, chain.new_receiver())
    Replayer(chain, 1).play(recorded)
    run_for(chain, 30)
    assert not chain.folder
    assert not receiver.file_receiver.received


@pytest.mark.parametrize("start", [-1, 0.015, 1], ids=["from the call", "from the first packet", "later"])
def test_copies_that_beat_their_originals_do_not_move_the_peer(start):
    chain = TunnelChain([replace(CLEAN, delay=0.01)], KEYED)
    replayer, channel = Replayer(chain, 1), chain.links[0].forward
    put = channel.put

    def copy_first(tag, datagrams, now):
        if now > start:
            replayer.send(datagrams)
        put(tag, datagrams, now)

    channel.put = copy_first
    chain.offer(100, 1200, 3, backward=True)
    cost(chain, 10, 10, 3)
    run_for(chain, 1)
    assert chain.backward.delivered(0.1) == 1
    assert 0 < replayer.drawn <= replayer.sent


def test_a_next_nodes_packets_that_come_to_the_listening_port_do_no_harm():
    chain = TunnelChain([replace(CLEAN, delay=0.01)] * 2, KEYED)
    replayer, channel = Replayer(chain, 1), chain.links[1].backward
    put = channel.put
    channel.put = lambda tag, datagrams, now: (replayer.send(datagrams), put(tag, datagrams, now))
    both_ways(chain, 1)
    run_for(chain, 1)
    assert (chain.backward.delivered(0.2), chain.backward.faults, replayer.drawn) == (1, 0, 0)


def test_recorded_calls_do_not_displace_a_quiet_peer_and_take_bounded_room(monkeypatch):
    monkeypatch.setattr(listening, "_MOST_UNPROVEN", 8)
    monkeypatch.setattr(listening, "MAX_PEERS", 4)
    chain = TunnelChain([CLEAN], KEYED)
    cost(chain, 10, 100, 0.5)
    peers, replayer = list(chain.exit.listen.peers), Replayer(chain, 1)
    for seed in range(30):
        tracer = Tracer(random.Random(seed), KEYED)
        tracer.start(0)
        replayer.play(tracer.poll_transmit(0)[0].datagrams)
    assert (list(chain.exit.listen.peers), len(chain.exit.listen.sessions)) == (peers, 1 + 8)
    cost(chain, 10, 100, 1)
    run_for(chain, 25)
    assert (chain.forward.delivered(), list(chain.exit.listen.sessions)) == (1, peers)
