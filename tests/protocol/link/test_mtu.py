"""Links that drop large packets and say nothing."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.planning import parse_loss
from relayd.protocol.link.mtu import RAISE_SECONDS
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import BURSTS, CLEAN, KEYED, LOSSY, carry, content, cost, onward, run_for


def found(chain, hop):
    return onward(chain.hosts[hop].node).link.mtu_search.limit


@pytest.mark.parametrize(("link", "hop", "mtu"), [(LOSSY, 0, 1252), (CLEAN, 1, 1232), (LOSSY, 2, 548)])
def test_a_tunnel_finds_the_mtu_of_any_hop_in_both_directions(link, hop, mtu):
    path = [replace(link, mtu=mtu) if each == hop else link for each in range(3)]
    chain = TunnelChain(path, KEYED, SourceSettings(latency=0.5))  # so that repair has time for all
    chain.offer(100, 20, 0.1)
    for backward in (False, True):
        chain.offer(40, 1300, 8, backward)
    run_for(chain, 9)
    assert (chain.forward.delivered(6), chain.backward.delivered(6)) == (1, 1)
    assert [found(chain, each) for each in range(3) if each != hop] == [None, None]
    assert 0.9 * mtu < found(chain, hop) <= mtu


@pytest.mark.parametrize("size", [1100, 1300, 1400])
@pytest.mark.parametrize("hop", [0, 1])
def test_none_of_the_first_500_datagrams_is_lost_to_a_link_that_drops_above_1300_bytes(hop, size, caplog):
    caplog.set_level("INFO")
    chain = TunnelChain([replace(CLEAN, delay=0.01, mtu=1300 if each == hop else 1500) for each in range(2)])
    cost(chain, 200, size, 2.5)
    run_for(chain, 1)
    assert (len(chain.forward.delays), chain.forward.faults) == (500, 0)
    assert 1300 - 8 <= found(chain, hop) <= 1300
    assert f"drops packets above {found(chain, hop)} bytes" in caplog.text


def test_a_one_way_file_crosses_a_link_that_drops_above_1300_bytes():
    link = LinkSettings(loss=parse_loss("1%"), rate=1e6)
    chain, data = FileChain([replace(CLEAN, mtu=1300)], link, one_way=True), content(200_000)
    assert chain.send(data).ok
    run_for(chain, 1)
    assert (chain.folder, chain.links[0].forward.counts.lost) == ({"file": data}, 0)


def test_a_limit_that_the_kernel_names_is_tried_first():
    chain = TunnelChain([replace(CLEAN, mtu=1252)])
    cost(chain, 1, 100, 0.01)
    onward(chain.entry).on_too_big(1252, chain.network.now)
    cost(chain, 100, 100, 0.5)
    assert found(chain, 0) == 1252


def test_a_rare_large_datagram_among_small_ones_is_enough():
    chain = TunnelChain([replace(CLEAN, mtu=1252)])
    chain.offer(200, 100, 6)
    chain.offer(1, 1300, 6)
    run_for(chain, 7)
    assert 1252 - 8 <= found(chain, 0) <= 1252
    assert chain.forward.delivered(3) == 1


@pytest.mark.parametrize("link", [CLEAN, LOSSY, replace(LOSSY, delay=0.1)], ids=["clean", "lossy", "long"])
def test_a_file_crosses_and_no_failure_is_recorded(link):
    chain = FileChain([link, replace(link, mtu=1200)])
    carry(chain, 1_000_000)
    assert [each.outcome.ok for each in chain.receiver.file_receiver.received] == [True]
    assert not chain.receiver.file_receiver.transfers


def test_an_mtu_that_falls_in_mid_stream_is_found_and_so_is_its_return():
    chain = TunnelChain([CLEAN] * 2)
    cost(chain, 50, 1300, 2)
    chain.links[1].set(replace(CLEAN, mtu=1000))
    cost(chain, 50, 1300, 8)
    assert chain.forward.delivered(8, 9.9) == 1
    chain.links[1].set(CLEAN)
    cost(chain, 0.1, 1300, RAISE_SECONDS)
    assert found(chain, 1) is None
    assert cost(chain, 100, 1300, 2) < 1.5 * 1.04  # in halves, with a spare half, it would cost more


def test_the_operators_mtu_stays_the_upper_bound():
    chain = TunnelChain([replace(CLEAN, mtu=1252)], source=SourceSettings(mtu=900))
    cost(chain, 100, 5000, 3)
    assert (chain.links[0].forward.counts.largest <= 900, found(chain, 0)) == (True, None)


@pytest.mark.parametrize("loss", [parse_loss("40%"), parse_loss("70%"), BURSTS], ids=str)
def test_loss_is_not_taken_for_an_mtu(loss, caplog):
    chain = TunnelChain([replace(CLEAN, loss=loss)] * 2, LinkSettings(loss=parse_loss("0%"), budget=1))
    chain.offer(30, 50, 60)
    chain.offer(0.5, 1300, 60)
    run_for(chain, 60)
    assert "drops packets above" not in caplog.text


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "link", [replace(CLEAN, delay=0.15), replace(LOSSY, delay=0.02)], ids=["long", "lossy"]
)
def test_a_file_outlasts_an_mtu_that_falls_under_it(link, seed):
    link = replace(link, rate=200_000)
    chain = FileChain([link], seed=seed)
    chain.network.at(1.5 + seed / 10, lambda: chain.links[0].set(replace(link, mtu=1000)))
    carry(chain, 600_000)
    assert chain.network.now < 70
