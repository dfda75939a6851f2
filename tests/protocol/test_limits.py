"""Past its limits a node refuses quickly, stays small, and keeps carrying what it already carried."""

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.native.engine import FLOW_NAMES
from relayd.protocol import node as node_module
from relayd.protocol.context import MEMORY_LIMIT
from relayd.protocol.ports import listening
from relayd.protocol.segment import Owner
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.clients import MAX_CLIENTS
from relayd.protocol.wire.jobs import Offer, OfferFlag, State, Status
from relayd.protocol.wire.messages import NoteKind, RouteKind
from tests.protocol.helpers import CLEAN, LOSSY, add_peer, cost, open_route, run_for


def test_routes_past_the_limit_are_refused_and_silent_ones_give_up_their_place(monkeypatch):
    monkeypatch.setattr(node_module, "MAX_FLOWS", 40)
    chain = TunnelChain([CLEAN] * 2)
    cost(chain, 20, 100, 0.5)
    relay, peer = chain.hosts[1].node, add_peer(chain, 1)
    segments = [open_route(chain, peer) for _ in range(100)]
    cost(chain, 20, 100, 13)
    assert (relay.flow_count, sum(each.is_open for each in segments)) == (40, 39)
    assert relay.traffic.forward.drops[Drop.TOO_MANY_FLOWS] == 61
    newcomer = open_route(chain, add_peer(chain, 1))
    run_for(chain, 1)
    assert (newcomer.is_open, newcomer.path.hops, relay.flow_count) == (True, 2, 2)
    assert chain.forward.delivered() == 1


def test_peers_past_the_limit_are_refused_and_silent_ones_give_up_their_place(monkeypatch):
    monkeypatch.setattr(listening, "MAX_PEERS", 5)
    chain = TunnelChain([CLEAN])
    cost(chain, 20, 100, 0.5)
    peers = [add_peer(chain, 1) for _ in range(10)]
    for peer in peers:  # all are answered before any is proven
        open_route(chain, peer)
    cost(chain, 20, 100, 1)
    assert len(chain.exit.listen.peers) == 5
    assert chain.exit.traffic.forward.drops[Drop.TOO_MANY_PEERS] >= 6
    for peer in peers:
        peer.node = None
    cost(chain, 20, 100, 13)
    newcomer = open_route(chain, add_peer(chain, 1))
    run_for(chain, 1)
    assert (newcomer.link.is_silent, len(chain.exit.listen.peers), chain.forward.delivered()) == (False, 2, 1)


def test_flows_that_never_get_a_route_take_bounded_memory_and_are_forgotten():
    chain = TunnelChain([CLEAN])
    cost(chain, 20, 100, 0.5)
    peer, memory = add_peer(chain, 1), chain.exit.engine.memory
    link, engine, before = open_route(chain, peer).link, peer.node.engine, memory()
    run_for(chain, 0.1)
    link.set_demand(link.demand._replace(files=1), chain.network.now)
    for name in range(2, FLOW_NAMES, 3):
        engine.set_flow(flow := engine.add_flow(), patience=5)
        engine.route(flow, link.slot, name, -1, False)
        assert engine.write_batch(flow, 0, 0, b"x", 1, chain.network.now)
    chain.network.wake(peer)
    cost(chain, 20, 100, 1)
    assert chain.exit.traffic.forward.drops[Drop.TOO_MANY_FLOWS] > 1000
    assert before + 4096 * 2000 < memory() <= MEMORY_LIMIT
    peer.node = None
    cost(chain, 1, 100, 21)
    assert memory() < before + 100_000
    assert chain.forward.delivered() == 1


def test_ten_times_a_relays_rate_is_shed_in_bounded_memory():
    chain = TunnelChain([CLEAN, LOSSY])
    relay, peaks = chain.hosts[1].node, []
    relay.configure(LinkSettings(), LinkSettings(rate=250_000), 0)
    for _ in range(4):
        cost(chain, 2000, 1200, 1)
        peaks.append(relay.engine.memory())
    assert peaks[0] < 3 << 20  # all of the first second's, which may wait that long
    assert max(peaks[1:]) < 1 << 20
    arrivals = [chain.forward.sent[number][0] + delay for number, delay in chain.forward.delays.items()]
    assert sum(1 <= at < 4 for at in arrivals) > 3 * 0.9 * 0.8 * 250_000 / 1300


def test_an_entry_refuses_clients_past_its_limit_and_forgets_idle_ones():
    chain = TunnelChain([CLEAN])
    for client in range(MAX_CLIENTS + 5):
        chain.entry.handle_client(b"%d" % client, [b"x"], 0)
    assert chain.entry.traffic[0].drops[Drop.TOO_MANY_CLIENTS] == 5
    chain.network.wake(chain.hosts[0])
    run_for(chain, 122)
    assert chain.entry.flow_count == 0


@pytest.mark.parametrize(("symbol_size", "block_symbols"), [(9000, 2000), (65535, 100), (1340, 65535)])
def test_an_offer_that_claims_huge_blocks_is_refused(symbol_size, block_symbols):
    chain, answers = FileChain([CLEAN]), []
    segment = open_route(chain, add_peer(chain, 1), RouteKind.FILE)
    segment.owner = Owner()
    segment.owner.on_note = lambda segment, note, now: answers.append(Status.decode(note.content))
    offer = Offer(
        OfferFlag(0), 0, 60, 1, bytes(12), 0, 1, 0, 10**9, symbol_size, block_symbols, 0, 0, b"huge"
    )
    segment.send_note(NoteKind.OFFER, offer.encode(), 0)
    run_for(chain, 1)
    assert (answers[0].state, answers[0].text) == (
        State.FAILED,
        b"its blocks are larger than the protocol allows",
    )
    assert not chain.receiver.file_receiver.transfers
