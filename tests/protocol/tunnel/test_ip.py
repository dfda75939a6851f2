"""IP packets in a tunnel: what is read in them, whose they may be, and how they share a full path."""

import ipaddress
import random
import statistics
import struct
from functools import partial

import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.lab.ip_chain import FAR, NEAR, IpChain, packet
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.addresses import ANSWER_TIME, MOST_SOURCES, Addresses
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.sources import ROUTE_LIFE, Route
from tests.protocol.helpers import CLEAN, DARK, LOSS, LOSSY, run_for

A, B, BEHIND = (ipaddress.ip_address(each).packed for each in ("10.9.0.2", "10.9.0.3", "192.168.7.7"))


def tcp6(flags, data=b"", port=22):
    head = bytes([0x60, 0, 0, 0]) + struct.pack(">HBB", 20 + len(data), 6, 64) + b"\xfd" * 16 + b"\xfc" * 16
    return head + struct.pack(">HH8xBB6x", port, 5000, 0x50, flags) + data


def ones_complement_sum(header):
    return sum(struct.unpack(">10H", header[:20])) % 0xFFFF


def test_a_mark_keeps_the_checksum_right_and_needs_a_flow_that_reads_it():
    chain, rng, sent, came = IpChain([CLEAN], LinkSettings(rate=20_000)), random.Random(0), {}, []
    chain.on_packet = lambda side, data: came.append(data)
    chain.exit.addresses.admits = lambda *_: True
    chain.keep_alive()
    run_for(chain, 1)
    for number in range(1200):
        data, ecn = bytes(60) + number.to_bytes(2), number // 2 % 3  # a flow for each version and ECN code
        if number % 2:
            data = bytes([0x60, ecn << 4]) + tcp6(0x18, data, ecn)[2:]
        else:
            data = bytearray(packet(A, B, data, ecn, ecn=rng.randrange(64) << 2 | ecn))
            data[4:6] = rng.randbytes(2)
            data[10:12] = (-ones_complement_sum(data) % 0xFFFF).to_bytes(2)
        sent[number] = bytes(data)
        chain.network.at(1 + number / 500, lambda data=sent[number]: chain.send_packet(0, data))
    run_for(chain, 8)
    marked = {number: data for data in came if data != sent[number := int.from_bytes(data[-2:])]}
    assert {number % 6 for number in marked} == {2, 3, 4, 5}
    assert len(marked) == chain.entry.traffic.forward.packets_marked
    for number, data in marked.items():
        if number % 2:
            assert data == b"\x60\x30" + sent[number][2:]
        else:
            assert (data[1], ones_complement_sum(data)) == (sent[number][1] | 3, 0)


class Host:
    """Routes 192.168.0.0/16 into the device."""

    def __init__(self):
        self.changed, self.lookups = {}, 0

    def route_to(self, address):
        self.lookups += 1
        return self.changed.get(address, Route.DEVICE if address[:2] == BEHIND[:2] else Route.UNKNOWN)


@pytest.fixture
def host():
    return Host()


@pytest.fixture
def addresses(host):
    addresses = Addresses(lambda entry, now: None)
    addresses.claim = partial(addresses.claim, gap=5, rtt=0)
    addresses.look_up = host.route_to
    addresses.set_own([FAR])
    assert addresses.claim(1, (A,), 0)
    assert addresses.claim(2, (B,), 0.1)
    return addresses


def test_an_entry_has_only_its_own_addresses(addresses):
    assert not addresses.claim(2, (B, A), 0.2)
    assert not addresses.claim(3, (FAR.packed,), 0.2)
    assert addresses.admits(1, BEHIND, 0.3)
    unclaimed = ipaddress.ip_address("10.9.0.77").packed
    assert [addresses.admits(2, each, 0.3) for each in (B, A, BEHIND, FAR.packed, unclaimed)] == [
        1,
        0,
        0,
        0,
        0,
    ]
    assert [addresses.entry_for(each, 0.3) for each in (A, B, BEHIND, unclaimed)] == [1, 2, 1, None]


def test_an_entry_that_restarts_gets_its_address_back_once_the_old_one_has_not_answered(addresses):
    assert not addresses.claim(3, (A,), 1)
    assert not addresses.claim(3, (A,), 1 + ANSWER_TIME - 0.1)
    assert addresses.claim(3, (A,), 1 + ANSWER_TIME + 0.1)
    addresses.forget(1)
    assert addresses.entry_for(A, 3) == 3


def test_an_unused_address_goes_to_the_only_entry_that_answers(addresses):
    assert addresses.entry_for(BEHIND, 1) is None
    assert addresses.claim(2, (B,), 1.1)
    assert addresses.entry_for(BEHIND, 1 + ANSWER_TIME) == 2


def second_entry(chain, link):
    """One that wants the first one's address."""
    network, entry = chain.network, Entry(chain.network.rng(), LinkSettings(), SourceSettings())
    network.join(host := network.add(entry), chain.hosts[-1], link)
    network.hand_over(host, lambda: entry.claim((NEAR.packed,), network.now))
    return entry


@pytest.mark.parametrize("link", [LOSSY, Impairment(LOSS, 0.3)], ids=["near", "satellite"])
def test_an_idle_owner_is_asked_and_keeps_its_address(link):
    chain = IpChain([link] * 2)
    chain.keep_alive()
    run_for(chain, 14)
    owner, _ = chain.exit.addresses.entry_for(NEAR.packed, 14), second_entry(chain, CLEAN)
    for _ in range(200):
        run_for(chain, 0.1)
        assert chain.exit.addresses.entry_for(NEAR.packed, chain.network.now) == owner is not None


@pytest.mark.parametrize("down", [0, 3, 20])
def test_the_successor_of_a_killed_entry_has_its_address_within_two_seconds(down):
    chain = IpChain([LOSSY] * 2, source=SourceSettings(latency=0.2, delivery=0.99999))
    chain.keep_alive()
    run_for(chain, 5.1)
    chain.hosts[0].node = None
    run_for(chain, down)
    chain.hosts[0].node = Entry(chain.network.rng(), LinkSettings(), chain.entry.source)
    for backward in (False, True):
        chain.offer(20, 100, 3, backward)
    run_for(chain, 4)
    assert chain.forward.delivered(7.1 + down) == chain.backward.delivered(7.1 + down) == 1


def test_an_idle_entry_with_a_device_costs_no_more_than_one_without():
    spent = []
    for kind in IpChain, TunnelChain:
        chain = kind([CLEAN])
        chain.keep_alive()
        chain.offer(10, 100, 1)
        chain.entry.client_timeout = 5
        run_for(chain, 10)
        before = chain.links[0].forward.counts.packets
        run_for(chain, 100)
        spent.append(chain.links[0].forward.counts.packets - before)
    assert 0 < spent[0] <= 1.05 * spent[1]


@pytest.mark.parametrize("hops", [1, 3])
def test_a_one_way_link_carries_ip(hops):
    chain = IpChain([LOSSY] * hops, LinkSettings(loss=LOSS, one_way=True), SourceSettings(hops=hops))
    for link in chain.links:
        link.set(LOSSY, DARK)
    chain.offer(100, 1200, 5)
    run_for(chain, 6)
    assert (chain.forward.delivered(0.5) >= 0.995, chain.forward.faults) == (True, 0)


def test_a_live_owner_is_not_displaced_by_an_entry_that_started_earlier(addresses, caplog):
    assert addresses.admits(2, BEHIND, 0.2)
    for now in range(1, 9):
        assert addresses.claim(2, (B,), now)
        assert not addresses.claim(1, (A, B, BEHIND), now)
        assert [addresses.admits(1, each, now) for each in (A, B, BEHIND)] == [True, False, False]
        assert [addresses.entry_for(each, now) for each in (A, B, BEHIND)] == [1, 2, 2]
    assert len(caplog.records) == 2


def test_the_last_packets_of_an_entry_that_stops_are_not_logged_and_hold_no_address(addresses, caplog):
    assert addresses.claim(1, (A, BEHIND), 0.2)
    assert addresses.claim(1, (), 0.3)
    assert [addresses.admits(1, each, 0.4) for each in (A, BEHIND)] == [False, False]
    assert addresses.claim(3, (A, BEHIND), 0.5)
    assert caplog.text == ""


def test_an_owner_whose_hellos_are_lost_stays_live_by_its_packets(addresses):
    for now in range(1, 9):
        assert addresses.admits(2, B, now)
        assert not addresses.claim(1, (A, B), now)


def test_an_owner_whose_link_stalled_gets_its_address_back_from_an_entry_that_was_waiting(addresses):
    assert not addresses.claim(1, (A, B), 1)
    assert addresses.claim(1, (A, B), 5)
    assert addresses.claim(2, (B,), 5.1)
    assert not addresses.claim(1, (A, B), 5.2)
    assert addresses.entry_for(B, 5.2) == 2


def test_an_entry_that_took_a_free_address_keeps_it_when_an_earlier_owner_returns(addresses):
    assert addresses.claim(3, (A,), 7)
    assert not addresses.claim(1, (A,), 7.1)
    assert addresses.entry_for(A, 7.1) == 3


@pytest.mark.parametrize("source", [A, BEHIND])
def test_a_source_is_refused_for_as_long_as_the_host_routes_it_elsewhere(addresses, host, source):
    assert addresses.admits(1, source, 0)
    host.changed[source] = Route.ELSEWHERE
    assert not addresses.admits(1, source, ROUTE_LIFE)
    host.changed.clear()
    assert addresses.admits(1, source, 2 * ROUTE_LIFE)


def test_an_address_that_the_host_does_not_route_to_the_device_can_be_neither_claimed_nor_used(addresses):
    stranger = ipaddress.ip_address("198.51.100.7").packed
    assert not addresses.admits(1, stranger, 0.2)
    assert not addresses.claim(1, (A, stranger), 0.2)
    assert not addresses.admits(1, stranger, 0.2)
    assert addresses.entry_for(stranger, 0.2) is None


@pytest.mark.parametrize("network", [b"\xc0\xa8", b"\xc6\x12"], ids=["routed", "not routed"])
def test_a_flood_of_sources_costs_little_and_displaces_none_that_is_in_use(addresses, host, network):
    assert addresses.admits(1, BEHIND, 0)
    seconds, rate = 4, 5000
    for count in range(seconds * rate):
        addresses.admits(1, network + (10_000 + count).to_bytes(2), now := count / rate)
        if count % 2000 == 1999:
            assert addresses.admits(1, A, now)
            assert addresses.admits(1, BEHIND, now)
            assert not addresses.admits(2, BEHIND, now)
            assert addresses.admits(2, b"\xc0\xa8\xff" + bytes([count // 2000]), now)
    assert host.lookups < seconds * MOST_SOURCES
    assert len(addresses._queues) < MOST_SOURCES + 20
    assert len(addresses._holders[1].routes._logged) <= MOST_SOURCES
    for entry in 1, 2:
        addresses.forget(entry)
    assert not addresses._queues


@pytest.mark.parametrize("source", ["fe80::1", "febf::1"])
def test_neither_end_takes_a_link_local_packet_from_the_other(source):
    """A router advertisement would change the host's routes."""
    chain = IpChain([Impairment(delay=0.01)])
    entry, exit_, network = chain.entry, chain.hosts[-1].node, chain.network
    exit_.addresses.look_up = lambda address: Route.DEVICE
    network.hand_over(chain.hosts[0], lambda: entry.claim((NEAR.packed,), network.now))
    run_for(chain, 1)
    data = tcp6(0x18)[:8] + ipaddress.ip_address(source).packed + tcp6(0x18)[24:]
    (far_end,) = (each.end for each in exit_._entries.values())
    for host, end in (chain.hosts[0], entry.end), (chain.hosts[-1], far_end):
        network.hand_over(host, lambda end=end: end.offer(3, [data], network.now))
    run_for(chain, 1)
    assert exit_.traffic.forward.drops[Drop.WRONG_SOURCE] == entry.traffic.back.drops[Drop.WRONG_SOURCE] == 1


def test_an_exit_says_that_it_takes_ip_even_in_answer_to_a_hello_that_did_not_ask(caplog):
    chain = IpChain([Impairment(delay=0.01)])
    entry, network = chain.entry, chain.network

    def start():
        entry.watch_paths(network.now)
        entry.claim((NEAR.packed,), network.now)

    network.hand_over(chain.hosts[0], start)
    run_for(chain, 2)
    assert (entry._exit_takes_ip, caplog.text) == (True, "")


def test_a_flood_is_dropped_at_the_entry_and_does_not_delay_a_thin_flow():
    chain = IpChain([Impairment(delay=0.01, rate=2e6 / 8)] * 2)
    chain.offer_at([n / 400 for n in range(3200)], 1200, client=b"bulk")  # twice what the path takes
    chain.offer_at([n / 10 for n in range(80)], 60, client=b"thin")
    run_for(chain, 10)
    stream, late = chain.forward, [n for n, (at, _) in enumerate(chain.forward.sent) if at > 3]
    thin = [stream.delays.get(n, 9) for n in late if stream.sent[n][1] == 60]
    bulk = [stream.delays[n] for n in late if stream.sent[n][1] > 60 and n in stream.delays]
    assert statistics.median(thin) < 0.02 + 2 * 0.03  # each link's window may queue one of its round trips
    assert max(thin) < 0.2 < statistics.median(bulk)
    assert sum(n in stream.delays for n in late) * 1200 / 5 > 0.7 * 2e6 / 8
    drops = chain.entry.traffic.forward.drops
    assert drops[Drop.CONGESTION] + drops[Drop.QUEUE_FULL] > 1000
    assert (stream.faults, stream.reordered, chain.entry.end.counts["queued_bytes"]) == (0, 0, 0)


def test_a_flow_that_reads_marks_is_marked_before_anything_is_dropped():
    chain = IpChain([Impairment(delay=0.01, rate=2e6 / 8)])
    entry, network, counts = chain.entry, chain.network, chain.entry.traffic.forward

    def send():
        entry.claim((NEAR.packed,), network.now)
        entry.handle_packets([packet(NEAR.packed, FAR.packed, bytes(1200), ecn=2)], network.now)

    for count in range(1000):
        network.at(count / 220, lambda: network.hand_over(chain.hosts[0], send))
    network.run(5, lambda: entry.traffic.forward.packets_marked > 0)
    assert (counts.packets_marked, counts.drops[Drop.CONGESTION]) == (1, 0)
