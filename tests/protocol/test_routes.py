"""A route: the path that it names, and what closes it."""

from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.protocol.relay import Relay
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel import entry
from relayd.protocol.wire.messages import NoteKind, PathFlag
from tests.protocol.helpers import CLEAN, DARK, add_peer, both_ways, onward, open_route, restart, run_for


def forked_chain():
    """Each of its two relays has a second next link, which leads straight to the exit."""
    chain = TunnelChain([CLEAN] * 3)
    for index in (1, 2):
        restart(chain, index, Relay(chain.network.rng(), *[chain.settings] * 3))
        chain.network.join(chain.hosts[index], chain.hosts[-1], CLEAN)
    return chain


@pytest.mark.parametrize(
    ("ahead", "used"),
    [((), [1, 0, 1, 0]), ((1,), [1, 0, 1, 0]), ((2,), [0, 1, 0, 0]), ((1, 2), [1, 0, 0, 1])],
    ids=str,
)
def test_a_route_takes_the_links_that_it_names_and_then_each_relays_first(ahead, used, monkeypatch):
    opening_of = entry.opening_of
    monkeypatch.setattr(entry, "opening_of", lambda *given: opening_of(*given)._replace(ahead=ahead))
    chain = forked_chain()
    both_ways(chain, 1, rate=20)
    run_for(chain, 0.1)
    assert (chain.forward.delivered(), chain.backward.delivered(0.1)) == (1, 1)
    assert [link.forward.counts.packets > 0 for host in chain.hosts[1:3] for link in host.links] == used


@pytest.mark.parametrize(("ahead", "refuser"), [((3,), 1), ((0,), 1), ((1, 3), 2)], ids=str)
def test_a_route_that_names_a_link_that_is_not_there_is_closed_all_the_way_back(ahead, refuser):
    chain = forked_chain()
    segment = open_route(chain, add_peer(chain, 1), ahead=ahead)
    run_for(chain, 1)
    assert not segment.is_open
    assert chain.hosts[refuser].node.traffic.forward.drops[Drop.NO_ROUTE] == 1
    assert [host.node.flow_count for host in chain.hosts[1:]] == [0, 0, 0]


def test_a_source_learns_its_paths_length_delay_and_mtu():
    chain = TunnelChain([CLEAN, replace(CLEAN, delay=0.02, mtu=1300), replace(CLEAN, delay=0.03)])
    both_ways(chain, 5, rate=20)
    (segment,) = onward(chain.entry).segments.values()
    assert (segment.path.hops, segment.path.delay) == (3, pytest.approx(0.051, rel=0.1))
    assert 1300 - 8 <= segment.path.mtu <= 1300


def test_each_of_many_routes_hears_that_a_later_link_has_gone_silent():
    chain = TunnelChain([CLEAN] * 2)
    peer = add_peer(chain, 1)
    segments = [open_route(chain, peer) for _ in range(100)]
    run_for(chain, 2)
    assert {(each.path.hops, each.path.flags & PathFlag.SILENT) for each in segments} == {(2, 0)}
    chain.links[1].set(DARK)
    segments[0].send_note(9, b"", chain.network.now)
    chain.network.wake(peer)
    run_for(chain, 2)
    assert all(each.path.flags & PathFlag.SILENT for each in segments)


def test_a_route_that_its_source_closes_is_gone_from_every_node():
    chain = TunnelChain([CLEAN] * 3)
    segment = open_route(chain, peer := add_peer(chain, 1))
    run_for(chain, 1)
    assert [len(host.node.listen.neighbours()[0].segments) for host in chain.hosts[1:]] == [1, 1, 1]
    segment.close(chain.network.now)
    chain.network.wake(peer)
    run_for(chain, 0.1)
    assert [len(host.node.listen.neighbours()[0].segments) for host in chain.hosts[1:]] == [0, 0, 0]


def test_a_note_that_is_cut_short_is_counted_and_the_route_goes_on():
    chain = TunnelChain([CLEAN])
    segment = open_route(chain, add_peer(chain, 1))
    segment.send_note(NoteKind.TRACE, b"", 0)
    run_for(chain, 1)
    assert (chain.exit.traffic.forward.drops[Drop.MALFORMED], segment.is_open) == (1, True)
