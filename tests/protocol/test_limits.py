"""Past its limits a node refuses quickly, stays small, and keeps carrying what it already carried."""

import random
import tracemalloc

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.native.packets import Batch, MemoryUse
from relayd.protocol.context import MEMORY_LIMIT
from relayd.protocol.link.send_session import SendSession
from relayd.protocol.node import MAX_FLOWS
from relayd.protocol.port import MAX_PEERS
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.clients import MAX_CLIENTS
from relayd.protocol.wire.jobs import Offer, OfferFlag
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note, PathState
from relayd.protocol.wire.packets import LIVE
from tests.protocol.helpers import CLEAN, LOSSY, cost, run_for


def opening_packet(session, flow, size=128, number=0):
    """The first packet of a live batch that claims to be as large and as patient as can be."""
    batch, out = Batch(flow << 8, number, 0, size, 0, MemoryUse()), []
    batch.extend([b"\xff" * 1000])  # no valid symbol, so an exit delivers none of it
    session.sealer.data(batch, 1, LIVE, 60, True, out)
    return out


def note(session, kind, content, route=1):
    out = []
    session.sealer.message(Note(route, session.sealer.sequence, PathState(), 30, kind, content).encode(), out)
    return out


@pytest.mark.parametrize("own_sessions", [False, True], ids=["one peer", "a peer each"])
def test_a_hundred_thousand_new_flows_leave_the_old_one_moving(own_sessions):
    chain, rng = TunnelChain([CLEAN] * 2), random.Random(0)
    cost(chain, 200, 1000, 1.5)
    relay, session, peak = chain.hosts[1].node, SendSession(False, (), rng), 0
    chain.offer(200, 1000, 1)
    for step in range(100):
        for flow in range(1000 * step, 1000 * step + 1000):
            session = SendSession(False, (), rng) if own_sessions else session
            relay.handle_datagrams(relay.listen, b"flood", opening_packet(session, flow), chain.network.now)
        peak = max(peak, relay.context.memory.used)
        run_for(chain, 0.01)
    run_for(chain, 0.5)
    assert chain.forward.delivered() == 1
    assert peak <= MEMORY_LIMIT
    assert relay.flow_count <= MAX_FLOWS
    assert len(relay.listen.peers) <= MAX_PEERS
    assert relay.traffic[0].drops[Drop.TOO_MANY_PEERS if own_sessions else Drop.TOO_MANY_FLOWS] > 90_000


def test_a_new_flow_gets_in_soon_after_a_flood_stops():
    chain, session = TunnelChain([CLEAN] * 2), SendSession(False, (), random.Random(0))
    relay = chain.hosts[1].node
    for flow in range(2 * MAX_FLOWS):
        relay.handle_datagrams(relay.listen, b"flood", opening_packet(session, flow), 0)
    chain.network.wake(chain.hosts[1])
    cost(chain, 100, 100, 4)
    run_for(chain, 1)
    assert chain.forward.delivered(3) == 1


def test_ten_times_a_relays_rate_is_shed_in_bounded_memory():
    chain = TunnelChain([CLEAN, LOSSY])
    relay, peaks = chain.hosts[1].node, []
    relay.configure(LinkSettings(), LinkSettings(rate=500_000))
    for _ in range(3):
        cost(chain, 4000, 1200, 1)
        peaks.append(relay.context.memory.used)
    assert max(peaks) < 2 << 20
    assert chain.forward.delivered(1, 2.5) > 0.9 * 0.8 * 500_000 / 1300 / 4000
    assert chain.forward.delay(0.99) < 0.055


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
    receiver, session = FileChain([CLEAN]).receiver, SendSession(False, (), random.Random(0))
    offer = Offer(
        OfferFlag(0), 0, 0, 60, 1, bytes(12), 0, 1, 0, 10**9, symbol_size, block_symbols, 0, 0, b"huge"
    )
    receiver.handle_datagrams(receiver.listen, b"peer", note(session, Kind.OFFER, offer.encode()), 0)
    answers = b"".join(datagram for _, _, datagrams in receiver.poll_transmit(0) for datagram in datagrams)
    assert b"larger than the protocol allows" in answers
    assert not receiver.file_receiver.transfers


def test_gaps_in_batch_numbers_cannot_get_round_the_memory_limit():
    relay, session = TunnelChain([CLEAN] * 2).hosts[1].node, SendSession(False, (), random.Random(0))
    tracemalloc.start()
    try:
        for step in range(30):
            for flow in range(300):
                relay.handle_datagrams(
                    relay.listen, b"flood", opening_packet(session, flow, 16, 64 * step), step / 10
                )
            relay.poll_transmit(step / 10)
        assert tracemalloc.get_traced_memory()[1] < MEMORY_LIMIT
    finally:
        tracemalloc.stop()
