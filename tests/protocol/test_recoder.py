"""The paper's loop over simulated chains. Expected ranks are those of an independent implementation."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import (
    BURSTS,
    LOSS,
    LOSSY,
    PAPER,
    carry,
    cost,
    mean_rank,
    onward,
    paced,
    run_for,
)


@pytest.mark.parametrize(
    ("hops", "changes", "field", "expected"),
    [
        (4, {}, 256, 11.528),
        (4, {"systematic": False}, 256, 11.528),
        (8, {"systematic": False}, 256, 10.894),
        (4, {"systematic": False, "adaptive": False}, 256, 11.122),
        (4, {"systematic": False}, 16, 11.495),
        (4, {"systematic": False}, 2, 10.569),
    ],
)
def test_a_numeric_budget_is_the_papers_scheme(hops, changes, field, expected):
    chain = paced(FileChain([LOSSY] * hops, replace(PAPER, **changes), SourceSettings(field=field)))
    rate = carry(chain, 30_000_000)  # over less, chance alone moves the mean by 1%
    assert mean_rank(chain.receiver) == pytest.approx(expected, rel=0.01)
    assert rate >= 0.9 * expected / 16
    for host in chain.hosts[:-1]:
        sent = host.node.traffic[0]
        assert sent.packets_sent / sent.batches_sent == pytest.approx(16, rel=0.01)
        assert sent.top_ups_sent == 0


@pytest.mark.parametrize("interleave", [8, None])
def test_interleaving_undoes_most_of_what_bursts_cost(interleave):
    link = LinkSettings(loss=BURSTS, budget=16, interleave=interleave)
    chain = paced(FileChain([Impairment(BURSTS, 0.001)] * 8, link))
    carry(chain, 20_000_000)  # over less, a link's loss strays by two points from its 20%
    assert mean_rank(chain.receiver) >= 10.5  # 8.477 without


def test_batches_lost_whole_count_as_rank_zero_and_their_budget_goes_to_the_rest():
    loss = parse_loss("gemodel 1% 4%")  # a burst of 25 takes whole batches
    link = Impairment(loss, 0.05)  # whose window outlasts a burst
    chain = paced(FileChain([link] * 2, LinkSettings(loss=loss, budget=16, interleave=1)), 2e6)
    carry(chain, 20_000_000)  # over less, the last few hundred batches' luck moves the mean by 3%
    run_for(chain, 2)  # a batch is known to be lost only some time after its turn
    relay, made = chain.hosts[1].node.traffic[0], chain.sender.traffic[0].batches_sent
    assert sum(relay.ranks) == pytest.approx(made, abs=3)
    assert relay.ranks[0] / made == pytest.approx(0.2 * 0.96**15, abs=0.04)
    assert relay.packets_sent / made == pytest.approx(16, rel=0.03)


@pytest.mark.parametrize(("loss", "least"), [(LOSS, 0.72), (BURSTS, 0.87 * 0.8)])
def test_top_up_comes_close_to_capacity(loss, least):
    chain = paced(FileChain([Impairment(loss, 0.002)] * 8))
    assert carry(chain, 6_000_000) >= least
    assert max(link.backward.counts.bytes for link in chain.links) < 0.05 * chain.busiest_bytes()


def test_a_file_is_topped_up_however_long_the_link():
    chain = paced(FileChain([LOSSY, Impairment(LOSS, 0.7), LOSSY]), 1e6)
    assert carry(chain, 5_000_000) > 0.73
    assert chain.hosts[1].node.traffic[0].top_ups_sent > 0
    assert chain.hosts[2].node.traffic[0].top_ups_sent > 0


def test_a_fixed_relay_behind_an_automatic_source_gets_batches_of_16_and_keeps_its_budget():
    chain = paced(FileChain([LOSSY] * 2), 30e6)
    relay = chain.hosts[1].node
    relay.configure(PAPER, PAPER, 0.0)
    carry(chain, 6_000_000)
    assert sum(relay.traffic[0].ranks[17:]) == 0
    assert relay.traffic[0].packets_sent / relay.traffic[0].batches_sent == pytest.approx(16, rel=0.02)


@pytest.mark.parametrize("link", [LinkSettings(), PAPER], ids=["topped up", "overtaken"])
def test_a_batch_that_comes_after_it_was_given_up_is_counted_once(link):
    first = Impairment(parse_loss("30%"), 0.001, jitter=0.08 if link.budget else 0)
    chain = TunnelChain([first, LOSSY], link, SourceSettings(batch_size=1 if link.budget else None))
    cost(chain, 50, 200, 20)
    run_for(chain, 2)
    relay, made = chain.hosts[1].node, chain.entry.traffic.forward.batches_sent
    assert relay.traffic.forward.batches_sent == sum(relay.traffic.forward.ranks) == made
    if not link.budget:  # top-up brings every batch in the end
        histogram = onward(relay).link.live.status(link).histogram
        assert histogram[0] < 0.02 * sum(histogram)


@pytest.mark.parametrize(
    ("budget", "jitter", "rate"),
    [(8, 0, 2000), (8, 0.01, 300), (12.5, 0, 300), (16, 0, 300), (16, 0.01, 2000)],
)
def test_live_traffic_keeps_to_a_fixed_budget(budget, jitter, rate):
    # The histogram lags batches that grow, as they would while the path and its latency were being learnt.
    source = SourceSettings(latency=0.1, hops=3)
    chain = TunnelChain([replace(LOSSY, jitter=jitter)] * 3, replace(PAPER, budget=budget), source)
    cost(chain, rate, 200, 3)
    run_for(chain, 1)
    for host in chain.hosts[:-1]:
        sent = host.node.traffic.forward
        assert sent.packets_sent / sent.batches_sent == pytest.approx(budget, rel=0.02)


def test_a_fixed_budget_that_covers_the_batch_holds_no_datagram_back():
    chain = TunnelChain([Impairment(delay=0.001)] * 3, PAPER)
    cost(chain, 2000, 200, 1)
    assert chain.forward.delay(0.99) < 0.004
