"""Links that drop large packets and say nothing."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.planning import parse_loss
from relayd.protocol.link.path_mtu import RAISE_INTERVAL
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import BURSTS, CLEAN, LOSSY, carry, cost, onward, run_for

KEYED = LinkSettings(keys=(bytes(32),))


def found(chain, hop):
    return onward(chain.hosts[hop].node).mtu.known(chain.network.now)


@pytest.mark.parametrize(("link", "hop", "mtu"), [(LOSSY, 0, 1252), (CLEAN, 1, 1232), (LOSSY, 2, 548)])
def test_a_tunnel_finds_the_mtu_of_any_hop_in_both_directions(link, hop, mtu):
    chain = TunnelChain([replace(link, mtu=mtu) if each == hop else link for each in range(3)], KEYED)
    chain.offer(100, 20, 0.1)
    for backward in (False, True):
        chain.offer(40, 1300, 8, backward)
    run_for(chain, 9)
    assert (chain.forward.delivered(6), chain.backward.delivered(6)) == (1, 1)
    assert [found(chain, each) for each in range(3) if each != hop] == [None, None]
    assert 0.9 * mtu < found(chain, hop) <= mtu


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
    cost(chain, 1, 1300, RAISE_INTERVAL)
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


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "link", [replace(CLEAN, delay=0.15), replace(LOSSY, delay=0.02)], ids=["long", "lossy"]
)
def test_a_file_outlasts_an_mtu_that_falls_under_it(link, seed):
    link = replace(link, rate=200_000)
    chain = FileChain([link], seed=seed)
    chain.network.at(1.5 + seed / 10, lambda: chain.links[0].set(replace(link, mtu=1000)))
    carry(chain, 600_000)
    assert chain.network.now < 70
