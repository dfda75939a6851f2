"""Faults, one at a time and mixed at random. `python -m tools.chaos` runs many more seeds."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.protocol.ports import calling
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.sweeper import IDLE_TIMEOUT
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import DARK, LOSSY, content, cost, run_for
from tools import chaos


@pytest.mark.parametrize(
    "seed",
    [*range(40), 71, 80, 98, 103, 173, 181, 301, 652, 722, 774, 1715, 1878, 2046, 2170, 7538, 7648, 7828],
)  # those named found faults
def test_mixed_faults_break_no_invariant(seed):
    assert chaos.run(seed) is None


# The default target allows one datagram in a thousand to be lost, which would hide a fault or pass for one.
LOSE_NONE = SourceSettings(latency=0.2, delivery=0.999999)
LONG = IDLE_TIMEOUT + 20  # seconds, which outlast every timeout


def both_ways(chain, seconds):
    chain.offer(200, 100, seconds, backward=True)
    cost(chain, 200, 100, seconds)


def assert_flows_again(chain):
    both_ways(chain, 2)
    since = chain.network.now
    both_ways(chain, 1)
    run_for(chain, 1)
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(since), stream.faults) == (1, 0)


@pytest.mark.parametrize("down", [1, LONG])
@pytest.mark.parametrize("index", [0, 1, 2])
def test_any_node_of_a_tunnel_can_restart(index, down):
    chain = TunnelChain([LOSSY] * 2, source=LOSE_NONE)
    both_ways(chain, 1)
    host, rng = chain.hosts[index], chain.network.rng()
    host.node = None
    both_ways(chain, 1)
    run_for(chain, down - 1)
    settings = chain.settings
    host.node = [Entry(rng, settings, chain.entry.source), chain.new_relay(), Exit(rng, settings)][index]
    assert_flows_again(chain)


@pytest.mark.parametrize("systematic", [True, False])
@pytest.mark.parametrize("latency", [1, 5])
@pytest.mark.parametrize("seed", range(3))
def test_a_restarted_exit_does_not_deliver_again_what_is_still_being_repaired(seed, latency, systematic):
    chain = TunnelChain(
        [LOSSY] * 2, LinkSettings(systematic=systematic), SourceSettings(latency=latency), seed
    )
    chain.offer(10, 100, 12)
    run_for(chain, 5 + 0.13 * seed)
    chain.hosts[-1].node = None
    run_for(chain, 0.5)
    back = chain.network.now
    chain.hosts[-1].node = Exit(chain.network.rng(), chain.settings)
    run_for(chain, 20)
    assert (chain.forward.faults, chain.forward.delivered(back + 2)) == (0, 1)


def test_replies_alone_find_their_way_back_after_a_relay_restarts():
    chain = TunnelChain([LOSSY] * 2, source=LOSE_NONE)
    both_ways(chain, 1)
    chain.hosts[1].node = chain.new_relay()
    since = chain.network.now + 2
    cost(chain, 200, 100, 3, backward=True)
    run_for(chain, 1)
    assert chain.backward.delivered(since) == 1


def test_a_link_can_go_dark_for_longer_than_every_timeout():
    chain = TunnelChain([LOSSY] * 2, source=LOSE_NONE)
    both_ways(chain, 1)
    chain.links[1].set(DARK)
    chain.offer(1, 100, 2 * LONG)
    run_for(chain, 2 * LONG)
    chain.links[1].set(LOSSY)
    assert_flows_again(chain)


def test_batch_numbers_wrap_and_keys_wear_out_without_losing_a_datagram(monkeypatch):
    monkeypatch.setattr(calling, "_REKEY_PACKETS", 1000)
    chain = TunnelChain([LOSSY] * 2, source=replace(LOSE_NONE, batch_size=1))
    cost(chain, 10, 8, 2)
    cost(chain, 2500, 8, 7)  # 2 ** 14 batches, and more
    run_for(chain, 3)
    assert (chain.forward.delivered(2), chain.forward.faults) == (1, 0)
    assert chain.exit.traffic.forward.datagrams_lost == 0
    assert [len(each.known) > 1 for each in chain.exit.listen.sessions.values()] == [True]


def test_packets_repeated_and_delayed_by_seconds_never_come_out_twice():
    chain = TunnelChain([LOSSY] * 2, source=LOSE_NONE)
    both_ways(chain, 1)
    chain.links[0].set(replace(LOSSY, jitter=3, duplicate=0.5))
    both_ways(chain, 2)
    chain.links[0].set(LOSSY)
    both_ways(chain, 3)  # until the last delayed packet has come
    assert_flows_again(chain)


@pytest.mark.parametrize("index", [1, 2], ids=["relay", "receiver"])
@pytest.mark.parametrize("down", [1, LONG])
def test_a_file_finishes_after_a_short_restart_and_fails_clearly_after_a_long_one(index, down):
    chain, data = FileChain([LOSSY] * 2, LinkSettings(rate=2e6)), content(2_000_000)
    chain.start(data)
    chain.network.run(10, lambda: chain.links[1].forward.counts.bytes > 500_000)
    chain.hosts[index].node = None
    run_for(chain, down)
    chain.hosts[index].node = chain.new_relay() if index == 1 else chain.new_receiver()
    run_for(chain, 10)
    if down == 1:
        assert chain.sender.outcome.ok
        assert chain.folder == {"file": data}
    else:
        assert chain.sender.outcome == (False, "the receiver stopped answering for 60 s")
        assert not chain.folder
