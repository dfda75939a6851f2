"""A link's messages come once and in order, however many there are."""

from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.protocol.link import mailbox
from relayd.protocol.wire import messages
from tests.protocol.helpers import CLEAN, DARK, LOSS, LOSSY, add_peer, open_route, run_for


def route_over(link, **settings):
    """Returns the chain, a way to send a note, and the notes that have come."""
    chain, got = TunnelChain([CLEAN]), []
    chain.settings = replace(chain.settings, **settings)
    chain.exit.configure(chain.settings, chain.settings, 0)
    segment = open_route(chain, peer := add_peer(chain, 1))
    run_for(chain, 1)
    peer.links[0].set(link)
    (far,) = chain.exit.listen.neighbours()[0].segments.values()
    far.owner.on_note = lambda segment, note, now: got.append((note.kind, note.content))

    def send(kind, content=b""):
        segment.send_note(kind, content, chain.network.now)
        chain.network.wake(peer)

    return chain, send, got


@pytest.mark.parametrize("link", [CLEAN, replace(LOSSY, jitter=0.05, duplicate=0.2)], ids=["clean", "bad"])
def test_a_burst_of_more_than_a_link_takes_at_once_comes_whole_and_in_order(link):
    chain, send, got = route_over(link)
    for burst in (range(1), range(1, 35), range(35, 200)):  # the first brings a turn, and the second none
        for kind in burst:
            send(kind, bytes(400))
        run_for(chain, 0.015)
    run_for(chain, 10)
    assert got == [(kind, bytes(400)) for kind in range(200)]


def test_through_an_outage_a_later_note_takes_the_place_of_an_earlier_one_of_its_kind():
    chain, send, got = route_over(DARK)
    for step in range(100):
        send(9, bytes([step]))
        run_for(chain, 0.1)
    chain.hosts[-1].inward[-1].set(CLEAN)
    run_for(chain, 2)
    assert (len(got) < 10, got[-1]) == (True, (9, bytes([99])))


def test_one_way_each_message_goes_often_enough_for_the_stated_loss_and_comes_once():
    chain, send, got = route_over(LOSSY, one_way=True, loss=LOSS)
    for kind in range(200):
        send(kind)
        run_for(chain, 0.02)
    assert len(set(got)) == len(got) > 0.97 * 200


def test_a_link_whose_messages_skip_one_is_ended_before_they_pile_up(monkeypatch, caplog):
    monkeypatch.setattr(mailbox, "_MOST_EARLY", 20)
    chain, send, got = route_over(CLEAN)
    encode = messages.encode
    with monkeypatch.context() as patch:
        patch.setattr(messages, "encode", lambda message, serial: encode(message, serial + 1))
        for kind in range(30):
            send(kind)
    run_for(chain, 0.01)
    assert (got, "too many messages wait for an earlier one" in caplog.text) == ([], True)
    assert not chain.exit.listen.peers
