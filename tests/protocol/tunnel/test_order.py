"""Each client's datagrams come out in order, and none waits longer than the latency."""

import itertools
import random
from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.segment import QUEUE_TIME
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from tests.protocol.helpers import BURSTS, CLEAN, DARK, LOSS, LOSSY, run_for


class Bench:
    """A tunnel with a latency of 1 s that repairs nothing, in which each packet has a delay of its own."""

    def __init__(self, unordered=False):
        link = LinkSettings(loss=parse_loss("0%"), one_way=True, budget_cap=1)
        self.chain = TunnelChain([CLEAN], link, SourceSettings(latency=1, unordered=unordered))
        self.chain.on_request = lambda client, datagram, now: self.out.append((datagram, round(now - 5, 1)))
        self.out = []
        self.send(b"first", 0)
        self.chain.network.run(5)
        self.out.clear()

    def send(self, datagram, *delays, client=b"a"):
        """Each of its packets is lost, if its delay is None."""
        channel, left = self.chain.links[0].forward, list(delays)

        def put(tag, packets, now):
            for packet in packets:
                is_its = datagram[:1] != b"f" and len(packet) > 300
                if (delay := left.pop(0) if is_its else 0) is not None:
                    channel.set(Impairment(delay=delay))
                    type(channel).put(channel, tag, [packet], now)

        channel.put = put
        self.chain.send_requests([datagram], client)
        run_for(self.chain, 0.001)
        assert datagram == b"first" or not left

    def finish(self):
        run_for(self.chain, QUEUE_TIME + 1)
        return self.out


ONE, TWO, THREE = (bytes([n]) * 400 for n in (1, 2, 3))
LONG, LONGER = random.Random(0).randbytes(2000), random.Random(1).randbytes(3000)  # in 2 and 3 fragments


def test_a_datagram_waits_for_the_one_before_it():
    bench = Bench()
    for datagram, delay in (ONE, 0.5), (TWO, 0.2), (THREE, 0):
        bench.send(datagram, delay)
    assert bench.finish() == [(ONE, 0.5), (TWO, 0.5), (THREE, 0.5)]


def test_it_waits_only_for_the_latency_and_the_gap_counts_as_a_loss():
    bench = Bench()
    bench.send(ONE, None)
    bench.send(TWO, 0)
    assert bench.finish() == [(TWO, pytest.approx(0.95, abs=0.06))]
    assert bench.chain.exit.traffic.forward.datagrams_lost == 1


def test_a_held_datagram_does_not_wait_for_the_deadline_of_a_later_one():
    bench = Bench()
    bench.send(ONE, None)
    bench.send(TWO, 0)
    run_for(bench.chain, 0.9)
    bench.send(ONE, None)
    bench.send(THREE, 0)
    assert bench.finish() == [(TWO, pytest.approx(0.95, abs=0.06)), (THREE, pytest.approx(1.85, abs=0.06))]


@pytest.mark.parametrize(
    ("late", "delays"), [(ONE, [1.5]), (LONG, [1.5, 0]), (LONG, [0, 1.5])], ids=[1, 2, 3]
)
def test_a_datagram_that_comes_after_its_turn_is_still_delivered(late, delays):
    bench = Bench()
    bench.send(late, *delays)
    bench.send(TWO, 0)
    assert bench.finish() == [(TWO, pytest.approx(0.95, abs=0.06)), (late, 1.5)]


@pytest.mark.parametrize("delays", list(itertools.permutations([0.1, 0.2, 0.3])))
@pytest.mark.parametrize("unordered", [False, True])
def test_fragments_may_come_in_any_order_and_among_another_datagrams(delays, unordered):
    bench = Bench(unordered)
    bench.send(LONGER, *delays)
    bench.send(LONG, 0.2, 0)
    assert bench.finish() == ([(LONG, 0.2), (LONGER, 0.3)] if unordered else [(LONGER, 0.3), (LONG, 0.3)])


def test_fragments_of_different_datagrams_are_never_joined_and_are_not_kept():
    bench = Bench()
    before = bench.chain.exit.engine.memory()
    bench.send(LONG, 0, None)
    bench.send(LONG, None, 0)
    bench.send(LONGER, 0, None, 0)
    assert bench.finish() == []
    assert bench.chain.exit.traffic.forward.drops[Drop.LATE] == 4
    assert bench.chain.exit.engine.memory() <= before


def test_an_exit_that_stops_hands_out_what_it_holds():
    bench = Bench()
    bench.send(ONE, None)
    bench.send(TWO, 0)
    chain = bench.chain
    chain.network.hand_over(chain.hosts[-1], lambda: chain.exit.flush(chain.network.now))
    assert bench.finish() == [(TWO, 0)]


@pytest.mark.parametrize(
    ("link", "settings"),
    [
        (LOSSY, LinkSettings()),
        (Impairment(BURSTS, 0.005), LinkSettings()),
        (Impairment(parse_loss("45%"), 0.03), LinkSettings()),
        (LOSSY, LinkSettings(loss=LOSS, budget=16)),
        (LOSSY, LinkSettings(systematic=False)),
    ],
    ids=["near", "bursts", "far and lossy", "fixed budget", "random recoding"],
)
def test_both_directions_are_in_order_and_never_later_than_the_latency(link, settings):
    chain = TunnelChain([link] * 3, settings, SourceSettings(latency=0.05)).connect()
    since = chain.network.now + 1
    for client in range(3):
        chain.offer_at(
            [n / (100 + 7 * client) for n in range(300)], 200 + 600 * client, client=b"%d" % client
        )
    chain.offer(200, 300, 3, backward=True)
    run_for(chain, 4)
    for stream in (chain.forward, chain.backward):
        for number in stream.overtaken:  # it came after its turn, which is as bad as a loss here
            del stream.delays[number]
        assert (stream.delivered(since, since + 1.5) > 0.9, stream.faults) == (True, 0)
        assert stream.delay(1.0, since) <= 3 * link.delay + 0.05


def test_a_link_that_reorders_is_put_right():
    chain = TunnelChain([replace(CLEAN, jitter=0.01)] * 2, source=SourceSettings(latency=0.05))
    chain.offer(1000, 100, 1)
    run_for(chain, 2)
    assert (chain.forward.delivered(), chain.forward.reordered) == (1, 0)


@pytest.mark.parametrize(("jitter", "hops"), [(0.03, 1), (0.1, 1), (0.05, 2), (0.4, 1)])
def test_an_automatic_latency_covers_the_reordering_that_it_sees(jitter, hops):
    chain = TunnelChain([Impairment(delay=0.01, jitter=jitter, rate=20e6 / 8)] * hops)
    chain.offer(200, 1200, 6)
    run_for(chain, 8)
    stream = chain.forward
    assert (stream.delivered(3), [n for n in stream.overtaken if stream.sent[n][0] > 3]) == (1, [])
    assert stream.delay(1.0, 3) <= hops * (0.01 + jitter) + 0.025


def test_unordered_passes_each_datagram_on_at_once_both_ways():
    chain = TunnelChain([Impairment(parse_loss("5%"), 0.005)] * 2, source=SourceSettings(unordered=True))
    for backward in (False, True):
        chain.offer(500, 100, 3, backward)
    run_for(chain, 4)
    for stream in (chain.forward, chain.backward):
        assert stream.reordered > 20
        assert stream.delay(0.85, start=1) == pytest.approx(0.01, abs=0.001)  # 90% are never lost


@pytest.mark.parametrize("backward", [False, True], ids=["forward", "replies"])
def test_one_clients_gap_does_not_hold_up_another(backward):
    chain = TunnelChain([CLEAN], LinkSettings(loss=parse_loss("0%"), budget=1), SourceSettings(latency=1))
    entry, exit_ = chain.hosts[0], chain.hosts[1]
    entry.after_turn = exit_.after_turn = lambda now: None

    def send(client, text):
        if backward:
            chain.exit.handle_reply(names[client], [text], chain.network.now)
        else:
            chain.entry.handle_client(client, [text], chain.network.now)
        chain.network.wake(exit_ if backward else entry)
        run_for(chain, 0.01)

    for client in (b"a", b"b"):
        chain.entry.handle_client(client, [client], chain.network.now)
    chain.network.wake(entry)
    run_for(chain, 2)
    names = {datagrams[0]: name for name, datagrams in chain.exit.deliveries.items()}
    chain.exit.deliveries.clear()
    send(b"a", b"a0")
    chain.links[0].set(DARK)
    send(b"a", b"a1")
    chain.links[0].set(CLEAN)
    send(b"b", b"b0")
    send(b"a", b"a2")
    deliveries = (chain.entry if backward else chain.exit).deliveries
    assert sorted(deliveries.values()) == [[b"a0"], [b"b0"]]
    run_for(chain, 1)
    assert sorted(deliveries.values()) == [[b"a0", b"a2"], [b"b0"]]
