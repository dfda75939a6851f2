"""Files over simulated chains."""

from collections import Counter
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain
from relayd.lab.channel import Impairment
from relayd.lab.memory_disk import MemoryUpload
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.assembly import Assembly
from relayd.protocol.transfer.file_receiver import MAX_TRANSFERS
from relayd.protocol.transfer.files import File
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire.labels import Mix
from tests.protocol.helpers import (
    CLEAN,
    DARK,
    LOSSY,
    PAPER,
    SYMBOL,
    carry,
    content,
    paced,
    run_for,
)


@pytest.mark.parametrize("size", [0, 1, SYMBOL, 16 * SYMBOL, 2046 * SYMBOL, 2046 * SYMBOL + 1])
def test_files_at_the_edges_of_packets_and_blocks_arrive(size):
    carry(FileChain([LOSSY] * 2, PAPER), size)


@pytest.mark.parametrize(("size", "mtu"), [(1, 1400), (5, 512), (128, 512), (64, 9000)])
def test_any_batch_size_and_mtu_work_and_no_datagram_exceeds_the_mtu(size, mtu):
    link = LinkSettings(keys=(bytes(32),))
    chain = FileChain([LOSSY] * 3, link, SourceSettings(batch_size=size, mtu=mtu))
    carry(chain, max(500_000, 2 * size * mtu))  # so that it fills a batch
    assert mtu - size - 20 <= max(link.forward.counts.largest for link in chain.links) <= mtu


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
    (received,) = chain.receiver.file_receiver.received
    assert not received.outcome.ok
    assert received.outcome.text.startswith("incomplete")
    assert not chain.folder


@pytest.mark.parametrize("relays", [0, 2])
def test_with_no_receiver_the_sender_gives_up_in_ten_seconds(relays):
    chain = FileChain([*[CLEAN] * relays, DARK])
    assert chain.send(b"x") == (False, "no receiver answered for 10 s")
    assert 10 <= chain.network.now <= 10.1 + 0.3 * relays  # a report of a link waits 0.2 s or more at each


def test_the_wait_for_a_receiver_starts_again_at_each_link_that_comes_up():
    """Links shake hands one after another, so the runs of losses along a long path add up."""
    chain = FileChain([CLEAN, DARK, DARK, DARK])
    chain.start(b"x")
    for link in chain.links[1:]:
        assert chain.finish(7) is None
        link.set(CLEAN)
    assert chain.finish(1).ok
    assert chain.folder["file"] == b"x"


def test_a_link_that_drops_even_the_least_mtu_silently_is_blamed_on_the_mtu():
    chain = FileChain([CLEAN, replace(CLEAN, mtu=400)])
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
    assert "the sender could not read" in chain.receiver.file_receiver.received[0].outcome.text


def test_a_stuck_disk_holds_the_sender_back_with_bounded_memory():
    appended = []

    class Stuck(MemoryUpload):
        def put(self, records):
            appended.extend(len(record.data) for record in records)

    chain = FileChain([CLEAN])
    chain.hosts[-1].node = Receiver(chain.network.rng(), LinkSettings(), lambda _: Stuck({}))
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
    end = chain.hosts[-1].node = Exit(chain.network.rng(), chain.settings)
    outcome = chain.send(b"x", b"report")
    assert [(each.name, each.outcome.ok) for each in end.file_receiver.received] == [("report", False)]
    assert one_way or "no --output" in outcome.text


def test_where_every_link_tops_up_blocks_go_uncoded_and_dense_batches_mend_a_restart(monkeypatch):
    mixes, add = Counter(), Assembly.add
    monkeypatch.setattr(
        Assembly, "add", lambda self, label, *rest: mixes.update([label.mix]) or add(self, label, *rest)
    )
    chain = paced(FileChain([LOSSY] * 2))
    chain.network.at(0.9, lambda: chain.links[1].set(DARK))
    chain.network.at(4, lambda: setattr(chain.hosts[1], "node", chain.new_relay()))  # with what it held
    chain.network.at(5, lambda: chain.links[1].set(LOSSY))
    carry(chain, 6_000_000)
    assert mixes[Mix.SOURCE] > 0
    assert mixes[Mix.DENSE] > 0


def test_a_far_path_to_another_receiver_fails_the_job_though_its_handshakes_take_seconds():
    chain = FileChain([CLEAN], paths=2)
    other = Receiver(chain.network.rng(), chain.settings, lambda _: MemoryUpload({}))
    other.file_receiver.store = 1
    chain.add_path([Impairment(delay=0.4)] * 2, chain.network.add(other))
    outcome = chain.send(b"x")
    assert not outcome.ok
    assert "lead to different receivers" in outcome.text
