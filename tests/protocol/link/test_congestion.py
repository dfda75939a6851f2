"""Bottlenecks, rates and sharing, in virtual time."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain, endless
from relayd.lab.channel import Impairment
from relayd.lab.memory_disk import MemoryUpload
from relayd.planning import independent
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import (
    CLEAN,
    LOSS,
    LOSSY,
    carry,
    content,
    cost,
    mean_rank,
    onward,
    run_for,
)

RATE = 1.25e6  # 10 Mbit/s
# No hand-set rate can beat this: 80% of packets arrive, and 1324 of a packet's 1414 bytes are file.
BEST_SHARE = 0.8 * 1324 / 1414
NEEDED = 200 * (1200 + 84) / 0.8  # bytes a second on a lossy link, for 200 datagrams with their headers


@pytest.mark.parametrize(
    ("rate", "delay", "longest"), [(RATE, 0.002, 0.025), (RATE, 0.05, 0.03), (125e3, 0.005, 0.2)]
)
def test_a_file_finds_the_bottlenecks_rate_with_a_short_queue(rate, delay, longest):
    link = replace(LOSSY, delay=delay)
    chain = FileChain([link, replace(link, rate=rate, queue=1), link])
    sender = endless(chain.network, chain.hosts[1])
    run_for(chain, 5)
    before, queues = sender.bytes_arrived, []
    for _ in range(60):
        run_for(chain, 0.1)
        queues.append(chain.links[1].forward.queue_delay(chain.network.now))
    assert (sender.bytes_arrived - before) / 6 >= 0.8 * BEST_SHARE * rate
    assert sorted(queues)[30] < longest


def test_a_file_recovers_when_the_route_gets_longer():
    link = replace(LOSSY, rate=RATE)
    chain = FileChain([LOSSY, link])
    sender = endless(chain.network, chain.hosts[1])
    run_for(chain, 2)
    chain.links[1].set(replace(link, delay=0.05))
    run_for(chain, 6)
    before = sender.bytes_arrived
    run_for(chain, 2)
    assert (sender.bytes_arrived - before) / 2 >= 0.7 * BEST_SHARE * RATE


def test_two_files_share_a_bottleneck_fairly():
    chain = FileChain([CLEAN, replace(LOSSY, rate=RATE)])
    senders = [endless(chain.network, chain.hosts[1], start) for start in (0, 2)]
    run_for(chain, 8)
    before = [sender.bytes_arrived for sender in senders]
    run_for(chain, 5)
    rates = sorted((sender.bytes_arrived - then) / 5 for sender, then in zip(senders, before, strict=True))
    assert rates[0] > 0.6 * rates[1]
    assert sum(rates) > 0.8 * BEST_SHARE * RATE


@pytest.mark.parametrize("queue", [0.1, 0.01, 0.002])
def test_at_twice_the_bottlenecks_rate_a_tunnel_matches_plain_forwarding(queue):
    chain = TunnelChain([LOSSY, LOSSY, replace(LOSSY, rate=RATE, queue=queue), LOSSY])
    cost(chain, 2000, 1200, 1)
    before = chain.links[2].forward.counts.bytes
    arrived = len(chain.forward.delays)
    cost(chain, 2000, 1200, 3)
    plain = RATE / 1242 * 0.8 * 0.8 / 2000  # the bottleneck is full, and two lossy links follow it
    assert (len(chain.forward.delays) - arrived) / 6000 >= plain - 0.003  # as the scoreboard allows
    assert (chain.links[2].forward.counts.bytes - before) / 3 < 1.5 * RATE  # it does not answer with repair


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("loss", "delay", "queue"), [(0.05, 0.001, 0.002), (0.2, 0.02, 0.002), (0.35, 0.005, 0.004)]
)
def test_a_stream_that_overfills_a_very_short_queue_draws_no_flood_of_repair(loss, delay, queue, seed):
    chain = TunnelChain([LOSSY, Impairment(independent(loss), delay, rate=RATE, queue=queue)], seed=seed)
    cost(chain.connect(), 2000, 1200, 0.5)
    before, arrived = chain.links[1].forward.counts.bytes, len(chain.forward.delays)
    cost(chain, 2000, 1200, 2)
    assert (chain.links[1].forward.counts.bytes - before) / 2 < 1.5 * RATE
    assert (len(chain.forward.delays) - arrived) / 2 * 1242 > 0.6 * (1 - loss) * RATE


def test_a_relay_held_to_a_rate_lowers_its_budget_instead_of_dropping():
    settings = LinkSettings(loss=LOSS, budget=20, one_way=True)
    chain = FileChain([LOSSY] * 2, settings, one_way=True)
    relay = chain.hosts[1].node
    chain.sender.configure(settings, replace(settings, rate=RATE), 0.0)
    relay.configure(settings, replace(settings, rate=0.75 * RATE), 0.0)
    chain.start(content(12_000_000))
    run_for(chain, 8)  # by when its backlog is more than a pause would explain
    before = replace(relay.traffic[0])
    run_for(chain, 8)
    sent = relay.traffic[0]
    budget = (sent.packets_sent - before.packets_sent) / (sent.batches_sent - before.batches_sent)
    run_for(chain, 5)
    sent = relay.traffic[0]
    assert chain.sender.outcome.ok
    assert sent.bytes_sent + 48 * sent.packets_sent <= 0.75 * RATE * chain.network.now
    assert budget == pytest.approx(15, rel=0.1)
    assert sent.drops[Drop.EXPIRED] + sent.drops[Drop.QUEUE_FULL] == 0
    assert mean_rank(chain.receiver) > 0.95 * 0.8 * sent.packets_sent / sent.batches_sent


@pytest.mark.parametrize("known", [True, False], ids=["--rate", "unknown bottleneck"])
def test_a_file_does_not_push_live_traffic_past_its_limit(known):
    shared = LOSSY if known else replace(LOSSY, rate=RATE, queue=0.5)
    chain = TunnelChain([CLEAN, shared, CLEAN], source=SourceSettings(latency=0.05))
    network, first = chain.network, chain.hosts[1]
    if known:
        first.node.configure(LinkSettings(), LinkSettings(rate=RATE), 0.0)
    chain.hosts[-1].node = Exit(network.rng(), LinkSettings(), lambda _: MemoryUpload({}))
    sender = endless(network, first)
    cost(chain, 200, 1000, 3)
    before = sender.bytes_arrived
    cost(chain, 200, 1000, 4)
    run_for(chain, 0.5)
    assert chain.forward.delivered(3) >= 0.999
    assert chain.forward.delay(0.99, 3) <= 0.05 + 0.003
    assert (sender.bytes_arrived - before) / 4.5 > 0.5 * BEST_SHARE * RATE


def test_small_files_do_not_talk_the_rate_up_for_a_large_one():
    chain = FileChain([CLEAN, replace(CLEAN, rate=RATE, queue=0.5)])
    for _ in range(30):
        carry(chain, 1000)
    carry(chain, 3_000_000)
    assert chain.links[1].forward.counts.overflowed == 0


@pytest.mark.parametrize(
    ("path", "settings", "least_delivered", "least_in_time"),
    [
        ([replace(LOSSY, rate=1.3 * NEEDED)] * 2, LinkSettings(), 0.98, 0.9),  # seeds give 0.981 to 0.995
        ([replace(LOSSY, rate=2 * NEEDED)] * 2, LinkSettings(), 0.998, 0.98),
        ([LOSSY, replace(LOSSY, rate=1.3 * NEEDED), LOSSY], LinkSettings(), 0.99, 0.9),
        ([replace(LOSSY, rate=1.3 * NEEDED, queue=0.01)] * 2, LinkSettings(), 0.98, 0.9),
        ([LOSSY] * 2, LinkSettings(rate=1.3 * NEEDED), 0.998, 0.98),
    ],
    ids=["1.3 times", "2 times", "in the middle", "short queue", "--rate"],
)
def test_a_tunnel_that_fits_a_slow_link_does_not_fill_it_with_repair(
    path, settings, least_delivered, least_in_time
):
    chain = TunnelChain(path, settings, SourceSettings(latency=0.05), seed=1)
    cost(chain, 200, 1200, 4)
    capacity = settings.rate or min(link.rate for link in path if link.rate)
    assert 200 * 1200 * cost(chain, 200, 1200, 6) < 0.85 * capacity
    run_for(chain, 1)
    assert chain.forward.delivered(4) >= least_delivered
    assert chain.forward.delay(least_in_time, 4) <= 0.05 + 0.004 * len(path)


SATELLITE = replace(LOSSY, loss=independent(0.1), delay=0.3)


def offered_rates(chain, seconds):
    """What the last link is offered in each half second, in rising order."""
    counts, rates = chain.links[-1].forward.counts, []
    for _ in range(2 * seconds):
        before = counts.bytes
        run_for(chain, 0.5)
        rates.append(2 * (counts.bytes - before))
    return sorted(rates)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_links_overflow_is_not_answered_with_more_repair(seed):
    chain = TunnelChain([LOSSY, replace(SATELLITE, rate=RATE / 2)], seed=seed)
    chain.offer(300, 1200, 6)
    assert offered_rates(chain, 6)[-1] < 2.5 * RATE / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_file_from_a_fast_link_does_not_flood_a_long_slow_one(seed):
    chain = FileChain([CLEAN, replace(SATELLITE, rate=RATE / 5)], seed=seed)
    chain.start(bytes(3_000_000))
    rates = offered_rates(chain, 20)
    assert rates[-1] < 2.77 * RATE / 5  # Startup's gain
    assert rates[-4] < 1.3 * RATE / 5  # for no longer than two rounds
    assert chain.finish(2).ok  # seeds take 18.3 to 20.6 s


@pytest.mark.parametrize("seed", range(3))
def test_heavy_loss_that_sending_less_does_not_cure_is_the_links_own(seed):
    chain = TunnelChain(
        [replace(LOSSY, loss=independent(0.7), delay=0.005)], LinkSettings(budget_cap=8), seed=seed
    )
    chain.keep_alive()
    chain.network.run(60, lambda: chain.entry.paths_up(chain.network.now) == [True])
    start = chain.network.now
    cost(chain, 300, 1200, 11)
    run_for(chain, 1)
    assert not onward(chain.entry).link.is_full
    assert chain.forward.delivered(start + 3) > 0.99
