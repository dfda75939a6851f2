"""Each client's datagrams come out in order, and none waits longer than the latency."""

import random
from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.context import Context
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.tunnel.order import Datagram, Order, Place
from tests.protocol.helpers import BURSTS, CLEAN, DARK, LOSS, LOSSY, run_for


class Bench:
    """An `Order` whose earlier batches have a deadline of 1 s."""

    def __init__(self, first=0):
        self.context, self.traffic, self.out = Context(random.Random(0)), Traffic(), []
        self.order = Order(self.context, self.traffic, self._deliver, lambda: lambda: 1.0)
        self.add(first, "start", now=-2.0, follows=0, deadline=-1.0)
        self.run_until(-1.0)
        self.out.clear()

    def add(self, serial, client="a", now=0.0, follows=1, in_batch=100, deadline=2.0):
        self.order.add(
            Datagram(serial, client, b"", False), Place(follows, in_batch, lambda: deadline, 0), now
        )

    def run_until(self, end):
        while (due := self.context.next_deadline()) <= end:
            self.context.run_timers(due)

    def _deliver(self, datagram, now):
        self.out.append((datagram.serial % (1 << 32), now))


@pytest.mark.parametrize("first", [0, (1 << 32) - 2])
def test_a_datagram_waits_for_the_one_before_it(first):
    bench, (one, two, three) = Bench(first), [(first + n) % (1 << 32) for n in (1, 2, 3)]
    bench.add(three)
    bench.add(two)
    assert bench.out == []
    bench.add(one, now=0.5)
    assert bench.out == [(one, 0.5), (two, 0.5), (three, 0.5)]
    assert bench.context.memory.used == 0


@pytest.mark.parametrize(("in_batch", "deadline"), [(1, 2.0), (0, 1.0)], ids=["same batch", "earlier batch"])
def test_it_waits_only_until_that_ones_deadline(in_batch, deadline):
    bench = Bench()
    bench.add(2, in_batch=in_batch)
    bench.run_until(10)
    assert bench.out == [(2, deadline)]


def test_a_recovered_datagram_does_not_wait_for_the_deadline_of_the_one_that_showed_the_gap():
    bench = Bench()
    bench.add(50, deadline=9.0)
    bench.add(2, deadline=2.0)
    bench.run_until(10)
    assert bench.out == [(2, 2.0), (50, 9.0)]


def test_a_late_datagram_is_delivered_only_if_its_turn_has_not_passed():
    bench = Bench()
    bench.add(3, "a", follows=2)  # 1 is a's and 2 is b's
    bench.run_until(5)
    bench.add(1, "a", now=5)
    bench.add(2, "b", now=5)
    assert bench.out == [(3, 2.0), (2, 5)]
    assert bench.traffic.drops[Drop.LATE] == 1


def test_a_leap_in_the_numbers_takes_bounded_memory():
    bench = Bench()
    bench.add(1 << 30, in_batch=0)
    assert bench.context.memory.used < 1 << 20
    bench.run_until(10)
    assert (bench.out, bench.context.memory.used) == ([(1 << 30, 1.0)], 0)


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
    chain = TunnelChain([link] * 3, settings)
    for client in range(3):
        chain.offer_at(
            [n / (100 + 7 * client) for n in range(300)], 200 + 600 * client, client=b"%d" % client
        )
    chain.offer(200, 300, 3, backward=True)
    run_for(chain, 4)
    for stream in (chain.forward, chain.backward):
        assert stream.delivered(1, 2.5) > 0.9
        assert (stream.reordered, stream.faults) == (0, 0)
        assert stream.delay(1.0, start=1) <= 3 * link.delay + 0.05


def test_a_link_that_reorders_is_put_right():
    chain = TunnelChain([replace(CLEAN, jitter=0.01)] * 2)
    chain.offer(1000, 100, 1)
    run_for(chain, 2)
    assert (chain.forward.delivered(), chain.forward.reordered) == (1, 0)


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
    chain = TunnelChain([CLEAN], LinkSettings(loss=parse_loss("0%"), budget=16), SourceSettings(latency=1))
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
