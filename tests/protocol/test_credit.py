"""Back-pressure: a relay that is filling slows the link before it."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, endless, endless_file
from relayd.lab.channel import Impairment
from relayd.protocol.stats import Drop
from tests.protocol.helpers import CLEAN, DARK, LOSSY, PAPER, carry, run_for

SLOW = replace(LOSSY, rate=50_000, queue=1)


def held(chain):
    return [host.node.engine.memory() for host in chain.hosts[1:-1]]


def test_fast_links_before_a_slow_one_carry_only_what_it_takes():
    chain = FileChain([CLEAN, CLEAN, SLOW])
    chain.start_file(endless_file())
    run_for(chain, 20)
    before = chain.links[0].forward.counts.bytes
    run_for(chain, 40)
    assert (chain.links[0].forward.counts.bytes - before) / 40 == pytest.approx(0.8 * SLOW.rate, rel=0.15)
    assert max(held(chain)) < 1_000_000
    drops = [host.node.traffic.forward.drops for host in chain.hosts]
    assert not any(each[reason] for each in drops for reason in (Drop.MEMORY, Drop.QUEUE_FULL, Drop.EXPIRED))


def test_an_outage_stops_the_links_before_it_and_nothing_crosses_them_twice():
    chain = FileChain([replace(CLEAN, rate=1e6), CLEAN, replace(CLEAN, rate=500_000)])
    chain.network.at(2, lambda: chain.links[2].set(DARK))
    chain.network.at(22, lambda: chain.links[2].set(replace(CLEAN, rate=500_000)))
    carry(chain, 5_000_000)
    assert 5_000_000 / chain.links[1].forward.counts.bytes > 0.93
    assert chain.network.now < 20 + 2 + 5_000_000 / 0.88 / 500_000


def test_a_flow_goes_on_when_all_reports_of_new_credit_were_lost():
    chain = FileChain([CLEAN, SLOW])
    chain.network.at(2, lambda: chain.links[0].set(CLEAN, DARK))
    chain.network.at(30, lambda: chain.links[0].set(CLEAN))
    chain.start_file(endless_file())
    run_for(chain, 36)
    before = chain.sender.bytes_arrived
    run_for(chain, 10)
    assert chain.sender.bytes_arrived - before > 10 * 0.6 * SLOW.rate


def test_credit_is_regained_when_all_the_batches_that_used_it_were_lost():
    chain = FileChain([replace(LOSSY, rate=2e6)] * 3, PAPER)  # a fixed budget sends nothing again
    chain.network.at(1, lambda: chain.links[0].set(DARK, CLEAN))
    chain.network.at(20, lambda: chain.links[0].set(replace(LOSSY, rate=2e6)))
    carry(chain, 8_000_000)
    assert chain.network.now < 40


def test_relays_drop_what_they_hold_when_the_sender_gives_up():
    chain = FileChain([CLEAN, CLEAN, SLOW])
    chain.start_file(endless_file())
    run_for(chain, 3)
    assert min(held(chain)) > 50_000
    chain.sender.flush(chain.network.now)
    chain.network.wake(chain.hosts[0])
    run_for(chain, 1)
    sent = chain.links[2].forward.counts.bytes
    run_for(chain, 5)
    assert chain.links[2].forward.counts.bytes - sent < 1400


def test_files_that_meet_at_a_relay_share_its_link_equally_whatever_their_round_trips():
    chain = FileChain([Impairment(delay=0.15), replace(SLOW, rate=250_000)])
    chain.start_file(endless_file())
    senders = chain.sender, endless(chain.network, chain.hosts[1], 3)
    run_for(chain, 8)
    before = [sender.bytes_arrived for sender in senders]
    run_for(chain, 10)
    far, near = (sender.bytes_arrived - then for sender, then in zip(senders, before, strict=True))
    assert far == pytest.approx(near, rel=0.1)
