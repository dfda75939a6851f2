"""A file whose chain goes dark, loses a relay, or drops large packets, in virtual time."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.sender import FileSender
from tests.protocol.helpers import DARK, carry, content, run_for

RATE, SIZE = 500_000, 1_500_000
LINK = Impairment(parse_loss("5%"), delay=0.01, rate=RATE, queue=0.1)
NARROW = replace(LINK, mtu=1300)
FIXED = LinkSettings(loss=LINK.loss, budget=16)


def arrived(chain):
    return chain.receiver.traffic.forward.bytes_received


def assert_whole(chain):
    assert chain.finish(30) == (True, "file")
    assert chain.folder == {"file": content(SIZE)}


@pytest.mark.parametrize("dark", [0, 1, 2])
def test_a_file_is_going_again_within_two_seconds_of_a_long_outage(dark):
    chain = FileChain([LINK] * 3, seed=dark)
    patient = FileSender(chain.network.rng(), LinkSettings(), SourceSettings(), timeout=300)
    chain.sender = chain.hosts[0].node = patient
    chain.start(content(SIZE))
    run_for(chain, 1.5)
    chain.links[dark].set(DARK)
    run_for(chain, 75)
    before = arrived(chain)
    assert 0 < before < SIZE / 2
    chain.links[dark].set(LINK)
    run_for(chain, 2)
    assert arrived(chain) - before > RATE / 5
    assert_whole(chain)
    assert chain.network.now < 1.5 + 75 + 2 + 1.3 * (SIZE - before) / RATE


@pytest.mark.parametrize(("settings", "held"), [(LinkSettings(), 0.5), (FIXED, 1.5)], ids=["auto", "budget"])
@pytest.mark.parametrize("relay", [1, 2])
def test_a_relay_that_restarts_in_mid_file_costs_only_what_the_relays_held(relay, settings, held):
    """`held` is in seconds of traffic. With a fixed budget, each relay keeps a batch until it has ended."""
    undisturbed, chain = FileChain([LINK] * 3, settings), FileChain([LINK] * 3, settings)
    carry(undisturbed, SIZE)
    chain.start(content(SIZE))
    run_for(chain, 2)
    assert 0 < arrived(chain) < SIZE
    chain.hosts[relay].node = None
    run_for(chain, 0.5)
    chain.hosts[relay].node = chain.new_relay()
    assert_whole(chain)
    assert chain.network.now < undisturbed.network.now + 0.5 + held + 0.5
    assert chain.busiest_bytes() < undisturbed.busiest_bytes() + held * RATE


def test_a_one_way_file_goes_on_through_a_relay_that_restarts():
    """It loses a second or two, which a plan for 30% loss has to spare."""
    settings = LinkSettings(loss=parse_loss("30%"), budget=16, rate=RATE / 2)
    chain = FileChain([LINK] * 2, settings, SourceSettings(hops=2), one_way=True)
    chain.start(content(SIZE))
    run_for(chain, 2)
    chain.hosts[1].node = chain.new_relay()
    assert_whole(chain)


@pytest.mark.parametrize("narrow", [0, 1, 2])
def test_a_file_fits_its_packets_to_a_link_that_drops_large_ones_and_loses_no_data_to_it(narrow):
    chain = FileChain([NARROW if hop == narrow else LINK for hop in range(3)], seed=narrow)
    assert carry(chain, SIZE) > 0.85
    assert chain.network.now < 2 + 1.3 * SIZE / RATE


def test_a_link_that_begins_to_drop_large_packets_in_mid_file_is_adapted_to():
    chain = FileChain([LINK] * 3)
    chain.network.at(1.5, lambda: chain.links[1].set(NARROW))
    chain.start(content(SIZE))
    assert_whole(chain)


def test_a_one_way_file_with_default_settings_crosses_a_link_that_drops_large_packets():
    chain = FileChain([replace(NARROW, rate=None)] * 2, LinkSettings(loss=LINK.loss), one_way=True)
    chain.start(content(SIZE))
    assert_whole(chain)
