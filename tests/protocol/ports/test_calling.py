"""A two-way link through moves, restarts and idleness."""

from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.protocol.settings import SourceSettings
from relayd.protocol.tunnel.legs import Leg
from tests.protocol.helpers import CLEAN, DARK, KEYED, LOSS, LOSSY, both_ways, cost, onward, restart, run_for


def packets(chain):
    return [each.counts.packets for link in chain.links for each in (link.forward, link.backward)]


@pytest.mark.parametrize(
    "link",
    [CLEAN, LOSSY, replace(LOSSY, delay=0.3), replace(CLEAN, delay=2)],
    ids=["clean", "lossy", "long", "seconds long"],
)
def test_a_peer_whose_port_a_nat_changes_is_followed(link):
    chain = TunnelChain([link], KEYED)
    both_ways(chain, 3 + 5 * link.delay, rate=20)
    chain.hosts[0].address += b" moved"
    # A packet, a recall, a call, its answer and a packet; and with loss, three more round trips.
    wait = (11 if link.loss.loss_rate else 5) * link.delay + 0.5
    since = chain.network.now + wait
    both_ways(chain, wait + 1.5, rate=20)
    run_for(chain, 2 + 6 * link.delay)  # replies wait for those that went to the old port, until the latency
    assert (chain.forward.delivered(since), chain.backward.delivered(since)) == (1, 1)
    assert [each.address for each in chain.exit.listen.peers] == [b"host 0 moved"]


@pytest.mark.parametrize("when", [0.05, 0.22], ids=["before the answer", "before its first packet comes"])
def test_a_peer_that_moves_during_its_handshake_is_followed(when):
    chain = TunnelChain([replace(CLEAN, delay=0.1)], KEYED)
    chain.network.at(when, lambda: setattr(chain.hosts[0], "address", b"moved"))
    both_ways(chain, 2)
    run_for(chain, 1)
    assert (chain.forward.delivered(), chain.backward.delivered(1)) == (1, 1)


@pytest.mark.parametrize("idle", [0, 20, 200])
@pytest.mark.parametrize("link", [LOSSY, replace(LOSSY, delay=0.3)], ids=["near", "far"])
def test_the_first_datagram_each_way_waits_for_the_handshakes_and_is_not_lost(link, idle):
    chain = TunnelChain([link] * 2, KEYED, SourceSettings(delivery=0.99999))
    chain.entry.client_timeout = 10
    for _ in range(2):
        chain.offer(1, 100, 1)
        run_for(chain, 6)
        chain.offer(1, 100, 1, backward=True)
        run_for(chain, 5 + idle)
    assert (chain.forward.delivered(), chain.backward.delivered()) == (1, 1)


@pytest.mark.parametrize("place", [1, 2], ids=["relay", "exit"])
def test_the_first_datagram_after_a_restart_that_went_unnoticed_arrives(place):
    chain = TunnelChain([replace(CLEAN, delay=0.3)] * 2, KEYED)
    chain.entry.client_timeout = 3
    cost(chain, 1, 100, 1)
    run_for(chain, 5)
    restart(chain, place, chain.new_relay() if place == 1 else chain.new_exit())
    run_for(chain, 10)
    cost(chain, 1, 100, 1)
    run_for(chain, 5)
    assert chain.forward.delivered() == 1


@pytest.mark.parametrize("place", [1, 2], ids=["relay", "exit"])
def test_both_directions_go_on_within_two_seconds_of_a_restart(place):
    chain = TunnelChain([LOSSY] * 2, KEYED)
    both_ways(chain, 2)
    restart(chain, place, chain.new_relay() if place == 1 else chain.new_exit())
    both_ways(chain, 3)
    run_for(chain, 1)
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(4), stream.faults) == (1, 0)


@pytest.mark.parametrize("one_way", [False, True])
def test_the_link_of_an_entry_that_is_rolled_back_works_again_within_two_seconds(one_way):
    """Its snapshot is a twin that was simulated up to that moment."""
    settings = replace(KEYED, loss=LOSS if one_way else None, one_way=one_way)
    chain, twin = (TunnelChain([CLEAN], settings) for _ in range(2))
    cost(twin, 100, 100, 1)
    cost(chain, 100, 100, 10)
    restart(chain, 0, twin.entry)
    cost(chain, 100, 100, 2)
    before = chain.exit.traffic.forward.packets_received
    cost(chain, 100, 100, 1)
    assert chain.exit.traffic.forward.packets_received - before >= 100


def test_hellos_take_about_1_percent_of_a_narrow_link_that_is_full(monkeypatch):
    chain, asked, ask = TunnelChain([replace(CLEAN, rate=7000, queue=2)]), [], Leg.ask
    cost(chain, 10, 1000, 10)
    monkeypatch.setattr(Leg, "ask", lambda leg, now: (asked.append(now), ask(leg, now)))
    cost(chain, 10, 1000, 30)
    assert len(asked) * 280 == pytest.approx(0.01 * 7000 * 30, rel=0.25)


def test_an_idle_entry_costs_under_5_mb_a_day():
    chain = TunnelChain([replace(CLEAN, delay=0.02)], KEYED)
    chain.keep_alive()
    run_for(chain, 10)
    counts = chain.links[0].forward.counts, chain.links[0].backward.counts
    before = sum(each.bytes + 28 * each.packets for each in counts)
    run_for(chain, 600)
    a_day = 144 * (sum(each.bytes + 28 * each.packets for each in counts) - before)
    assert chain.entry.far_ends[0].is_up
    assert a_day < 5e6


@pytest.mark.parametrize("exit_was_there", [True, False])
def test_a_tunnel_whose_exit_is_gone_sends_under_two_packets_a_second_on_each_link(exit_was_there):
    chain = TunnelChain([CLEAN] * 3, KEYED)
    chain.keep_alive()
    run_for(chain, exit_was_there)
    chain.hosts[-1].node = None
    run_for(chain, 20)
    before = packets(chain)
    run_for(chain, 60)
    assert max(now - then for now, then in zip(packets(chain), before, strict=True)) < 2 * 60
    restart(chain, -1, chain.new_exit())
    cost(chain, 20, 100, 3)
    assert chain.forward.delivered(chain.network.now - 1, chain.network.now - 0.1) == 1


@pytest.mark.parametrize("dark", [0, 1])
def test_when_a_link_goes_dark_for_good_all_nodes_fall_idle_and_keep_nothing(dark):
    chain = TunnelChain([LOSSY] * 2, KEYED)
    chain.entry.client_timeout, relay = 1, chain.hosts[1].node
    both_ways(chain, 1, 1000)
    chain.links[dark].set(DARK)
    run_for(chain, 600)
    assert chain.network.idle
    assert (relay.flow_count, relay.listen.sessions, onward(relay).is_busy) == (0, {}, False)
    assert (chain.exit.flow_count, chain.exit.engine.memory()) == (0, 0)
