"""Files over simulated chains. Expected ranks are those of an independent implementation of the paper."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, MemoryUpload
from relayd.lab.channel import Impairment
from relayd.native.packets import Batch, MemoryUse
from relayd.planning import parse_loss
from relayd.protocol.link.send_session import SendSession
from relayd.protocol.node import Side
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.assembly import Assembly
from relayd.protocol.transfer.files import File
from relayd.protocol.transfer.receiver import MAX_TRANSFERS, FileReceiver
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.tunnel.end import Exit
from relayd.protocol.wire.labels import Label, Mix
from tests.protocol.helpers import (
    BURSTS,
    CLEAN,
    DARK,
    LOSS,
    LOSSY,
    SYMBOL,
    carry,
    content,
    mean_rank,
    run_for,
)

PAPER = LinkSettings(loss=LOSS, budget=16)


def paced(chain, rate=5e6):
    chain.sender.configure(chain.settings, replace(chain.settings, rate=rate))
    return chain


@pytest.mark.parametrize(
    ("hops", "changes", "field", "expected"),
    [
        (4, {}, 256, 11.528),
        (8, {"systematic": False}, 256, 10.894),
        (4, {"systematic": False, "adaptive": False}, 256, 11.122),
        (4, {"systematic": False}, 16, 11.495),
        (4, {"systematic": False}, 2, 10.569),
    ],
)
def test_a_numeric_budget_is_the_papers_scheme(hops, changes, field, expected):
    chain = paced(FileChain([LOSSY] * hops, replace(PAPER, **changes), SourceSettings(field=field)))
    rate = carry(chain, 12_000_000)
    assert mean_rank(chain.receiver) == pytest.approx(expected, rel=0.015)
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
    chain = paced(FileChain([Impairment(loss)] * 2, LinkSettings(loss=loss, budget=16, interleave=1)))
    carry(chain, 8_000_000)
    relay, made = chain.hosts[1].node.traffic[0], chain.sender.traffic[0].batches_sent
    assert sum(relay.ranks) == pytest.approx(made, abs=3)
    assert relay.ranks[0] / made == pytest.approx(0.2 * 0.96**15, abs=0.04)
    assert relay.packets_sent / made == pytest.approx(16, rel=0.03)


@pytest.mark.parametrize(("loss", "least"), [(LOSS, 0.72), (BURSTS, 0.87 * 0.8)])
def test_top_up_comes_close_to_capacity(loss, least):
    chain = paced(FileChain([Impairment(loss, 0.002)] * 8))
    assert carry(chain, 6_000_000) >= least
    assert max(link.backward.counts.bytes for link in chain.links) < 0.05 * chain.busiest_bytes()


def test_a_link_too_long_for_top_up_falls_back_to_one_round():
    chain = paced(FileChain([LOSSY, Impairment(LOSS, 0.7), LOSSY]), 1e6)
    assert carry(chain, 5_000_000) > 0.6
    assert chain.hosts[1].node.traffic[0].top_ups_sent == 0
    assert chain.hosts[2].node.traffic[0].top_ups_sent > 0


def test_a_fixed_relay_behind_an_automatic_source_gets_batches_of_16_and_keeps_its_budget():
    chain = paced(FileChain([LOSSY] * 2), 30e6)
    relay = chain.hosts[1].node
    relay.configure(PAPER, PAPER)
    carry(chain, 6_000_000)
    assert sum(relay.traffic[0].ranks[17:]) == 0
    assert relay.traffic[0].packets_sent / relay.traffic[0].batches_sent == pytest.approx(16, rel=0.02)


@pytest.mark.parametrize("size", [0, 1, SYMBOL, 16 * SYMBOL, 2046 * SYMBOL, 2046 * SYMBOL + 1])
def test_files_at_the_edges_of_packets_and_blocks_arrive(size):
    carry(FileChain([LOSSY] * 2, PAPER), size)


@pytest.mark.parametrize(("size", "mtu"), [(1, 1400), (5, 512), (128, 512), (64, 9000)])
def test_any_batch_size_and_mtu_work_and_no_datagram_exceeds_the_mtu(size, mtu):
    link = LinkSettings(keys=(bytes(32),))
    chain = FileChain([LOSSY] * 3, link, SourceSettings(batch_size=size, mtu=mtu))
    carry(chain, 500_000)
    assert max(link.forward.counts.largest for link in chain.links) == mtu


def test_a_file_crosses_a_chain_with_no_way_back():
    chain = FileChain([LOSSY] * 4, PAPER, one_way=True)
    for link in chain.links:
        link.set(LOSSY, DARK)
    data = content(4_000_000)
    assert chain.send(data).ok
    run_for(chain, 1)
    assert chain.folder["file"] == data
    assert len(data) / chain.busiest_bytes() > 0.55


def test_a_one_way_file_that_lost_too_much_is_called_incomplete():
    chain = FileChain([Impairment(parse_loss("45%"))], PAPER, SourceSettings(hops=1), one_way=True)
    chain.send(content(1_000_000))
    run_for(chain, 5)
    (received,) = chain.receiver.received
    assert not received.outcome.ok
    assert received.outcome.text.startswith("incomplete")
    assert not chain.folder


def test_with_no_receiver_the_sender_gives_up_in_ten_seconds():
    chain = FileChain([DARK])
    assert chain.send(b"x") == (False, "no receiver answered for 10 s")
    assert chain.network.now == pytest.approx(10, abs=0.1)


def test_a_link_that_drops_large_packets_silently_is_blamed_on_the_mtu():
    chain = FileChain([CLEAN, replace(CLEAN, mtu=1200)])
    outcome = chain.send(content(100_000))
    assert not outcome.ok
    assert "--mtu" in outcome.text


def test_a_whole_block_lost_in_an_outage_is_sent_again():
    chain = paced(FileChain([LOSSY] * 2))
    chain.network.at(0.3, lambda: chain.links[1].set(DARK, LOSSY))
    chain.network.at(20, lambda: chain.links[1].set(LOSSY))
    carry(chain, 5_000_000)
    assert chain.network.now < 20 + 2 + 5_000_000 / 0.7 / 5e6


def test_a_read_error_ends_the_transfer_at_both_ends():
    def read(offset, length):
        if offset:
            raise OSError(5, "Input/output error")
        return bytes(length)

    chain = FileChain([LOSSY])
    chain.sender.start(File(b"file", 5_000_000, read), 0)
    chain.network.wake(chain.hosts[0])
    run_for(chain, 10)
    assert chain.sender.outcome == (False, "cannot read it: Input/output error")
    assert "the sender gave up" in chain.receiver.received[0].outcome.text


def test_a_stuck_disk_holds_the_sender_back_with_bounded_memory():
    appended = []

    class Stuck(MemoryUpload):
        def append(self, data):
            appended.append(len(data))

    chain = FileChain([CLEAN])
    chain.hosts[-1].node = FileReceiver(chain.network.rng(), LinkSettings(), lambda name, _: Stuck({}, name))
    chain.sender.start(File(b"huge", 10**11, lambda offset, length: bytes(length)), 0)
    chain.network.wake(chain.hosts[0])
    run_for(chain, 100)
    assert chain.sender.outcome is None
    assert 0 < sum(appended) <= 32 << 20
    assert chain.busiest_bytes() < 40 << 20


def test_more_senders_than_the_limit_take_turns():
    chain = FileChain([LOSSY, LOSSY])
    network, senders = chain.network, []
    for number in range(MAX_TRANSFERS + 3):
        sender = FileSender(network.rng(), LinkSettings(rate=200_000), SourceSettings())
        host = network.add(sender)
        network.join(host, chain.hosts[1], LOSSY)
        data = content(100_000 + number)
        sender.start(File(b"%d" % number, len(data), lambda at, n, data=data: data[at : at + n]), 0)
        network.wake(host)
        senders.append(sender)
    run_for(chain, 10)
    assert [sender.outcome.ok for sender in senders] == [True] * len(senders)
    assert chain.folder == {str(n): content(100_000 + n) for n in range(len(senders))}
    assert chain.receiver.traffic[0].drops[Drop.TOO_MANY_FLOWS] > 0


@pytest.mark.parametrize("one_way", [False, True])
def test_a_refused_file_is_named_at_both_ends(one_way):
    chain = FileChain([CLEAN], PAPER, one_way=one_way)
    end = chain.hosts[-1].node = Exit(chain.network.rng(), PAPER)
    outcome = chain.send(b"x", b"report")
    assert [(each.name, each.outcome.ok) for each in end.received] == [("report", False)]
    assert one_way or "no --output" in outcome.text


def test_where_every_link_tops_up_blocks_go_uncoded_and_dense_batches_mend_an_outage(monkeypatch):
    mixes, add = Counter(), Assembly.add
    monkeypatch.setattr(
        Assembly, "add", lambda self, label, *rest: mixes.update([label.mix]) or add(self, label, *rest)
    )
    chain = paced(FileChain([LOSSY] * 2))
    chain.network.at(0.9, lambda: chain.links[1].set(DARK))
    chain.network.at(5, lambda: chain.links[1].set(LOSSY))
    carry(chain, 6_000_000)
    assert mixes[Mix.SOURCE] > 0
    assert mixes[Mix.DENSE] > 0


@pytest.mark.parametrize("near", [0, 2047, 2048, 10**6])
def test_a_label_names_its_block_however_long_the_file(near):
    for block in (near - 20, near, near + 20):
        label = Label(Mix.DENSE, block, 2047)
        assert label.encode() < 1 << 24
        assert Label.decode(label.encode(), near) == label


def test_a_node_that_was_busy_does_not_take_its_own_silence_for_the_end_of_a_batch():
    batch, packets = Batch(1 << 8, 0, 0, 16, 0, MemoryUse()), []
    batch.extend([bytes([index]) for index in range(16)])
    SendSession(False, (), random.Random(0)).sealer.data(batch, 16, 0, 0, True, packets)
    relay = FileChain([CLEAN], PAPER).new_relay()
    relay.handle_datagrams(Side.LISTEN, b"peer", packets[:8], 0)
    relay.poll_transmit(1)  # it comes back from other work, with the rest waiting in its socket
    relay.handle_datagrams(Side.LISTEN, b"peer", packets[8:], 1)
    assert mean_rank(relay) == 16
