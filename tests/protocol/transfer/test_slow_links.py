"""Files on links where one packet takes up to a second and more, in virtual time."""

from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from tests.protocol.helpers import BURSTS, CLEAN, LOSS, LOSSY, carry, content, run_for

KBIT = 125


@pytest.mark.parametrize("kbit", [8, 32, 128])
@pytest.mark.parametrize(("link", "share"), [(CLEAN, 0.6), (LOSSY, 0.4)], ids=["clean", "lossy"])
def test_control_messages_leave_room_for_the_file(link, share, kbit):
    chain = FileChain([link] * 2, LinkSettings(rate=kbit * KBIT))
    carry(chain, 100_000)
    assert 100_000 / chain.network.now >= share * kbit * KBIT


def test_progress_at_both_ends_counts_the_batch_that_is_still_arriving():
    chain, shown = FileChain([CLEAN], LinkSettings(rate=8 * KBIT)), []
    chain.start(content(100_000))
    for _ in range(6):
        run_for(chain, 10)
        (transfer,) = chain.receiver.file_receiver.transfers.values()
        shown.append((chain.sender.bytes_arrived, transfer.bytes_arrived, chain.busiest_bytes()))
    for at_sender, at_receiver, on_the_wire in shown:
        assert 0.7 * on_the_wire - 12_000 < at_sender <= at_receiver < on_the_wire


@pytest.mark.parametrize("kbit", [8, 32, 500])
@pytest.mark.parametrize("hops", [1, 5])
@pytest.mark.parametrize("loss", [LOSS, BURSTS], ids=["independent", "interleaved"])
def test_a_one_way_file_is_all_sent_and_is_waited_for(loss, hops, kbit):
    settings, data = LinkSettings(loss=loss, budget=20, rate=kbit * KBIT), content(100_000)
    chain = FileChain([replace(LOSSY, loss=loss)] * hops, settings, SourceSettings(hops=hops), one_way=True)
    assert chain.send(data).ok
    run_for(chain, 60)
    assert chain.folder["file"] == data
    assert [host.node.traffic[0].drops[Drop.EXPIRED] for host in chain.hosts] == [0] * (hops + 1)
