"""Many files in one job, and streams, over simulated chains."""

import random

import pytest

from relayd.lab.chains import FileChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.files import File, Listing
from relayd.protocol.transfer.ledger import Fate
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.records import Entry, EntryKind
from tests.protocol.helpers import CLEAN, DARK, LOSSY, content, run_for

LOSS = parse_loss("5%")


def in_memory(name, data):
    return File(name.encode(), len(data), lambda at, length: data[at : at + length])


def carry(files, one_way):
    """Returns the seconds until the sender is done, and the bytes on the wire."""
    link = Impairment(LOSS, delay=0.15, rate=2.5e6, queue=0.25)
    chain = FileChain(
        [link], LinkSettings(loss=LOSS if one_way else None), SourceSettings(hops=1), 1, one_way
    )
    chain.links[0].set(link, DARK if one_way else link)
    chain.start_file(Listing.of(*(in_memory(*each) for each in files.items())))
    assert chain.finish(600).ok
    seconds = chain.network.now
    run_for(chain, 5)
    assert chain.folder == files
    return seconds, chain.busiest_bytes()


@pytest.mark.parametrize("one_way", [False, True], ids=["both ways", "one way"])
def test_a_thousand_small_files_cost_little_more_than_one_of_their_size(one_way):
    rng = random.Random(0)
    files = {f"top/folder {n // 50}/file {n}": rng.randbytes(rng.randint(0, 10_000)) for n in range(1000)}
    many, one = carry(files, one_way), carry({"file": b"".join(files.values())}, one_way)
    assert many[0] <= 1.5 * one[0]
    assert many[1] <= 1.2 * one[1]


def test_files_that_are_named_one_by_one_share_round_trips_too():
    seconds, _ = carry({f"file {n}": content(4000 + n) for n in range(60)}, False)
    assert seconds < 12 * 0.3


def test_a_file_that_cannot_be_read_fails_alone():
    def read(offset, length):
        raise OSError(5, "Input/output error")

    chain = FileChain([LOSSY])
    chain.start_file(Listing.of(in_memory("a", b"1"), File(b"b", 500, read), in_memory("c", b"3")))
    assert chain.finish(60) == (False, "cannot read it: Input/output error")
    fates = {each.entry.path: each.fate for each in chain.sender.bundle.ledger.results}
    assert fates == {b"a": Fate.STORED, b"b": Fate.FAILED, b"c": Fate.STORED}
    assert chain.folder == {"a": b"1", "c": b"3"}


@pytest.mark.parametrize("stopped", ["receiver", "sender"])
def test_a_job_that_is_cut_off_before_any_status_tells_of_saved_data_can_go_on(stopped):
    chain = FileChain([Impairment(delay=0.05)])
    chain.start(content(1_000_000))
    chain.network.run(5, lambda: chain.receiver.traffic.forward.packets_received > 5)
    if stopped == "receiver":
        chain.hosts[-1].node = None
    else:
        chain.sender.flush(chain.network.now)
    assert not chain.finish(100).ok
    assert chain.sender.bundle.can_resume


@pytest.mark.parametrize(
    ("link", "why"),
    [(DARK, "no receiver answered"), (Impairment(delay=0.05, mtu=300), "no data has reached it")],
    ids=["no receiver", "no data"],
)
def test_a_job_of_which_nothing_can_have_arrived_has_nothing_to_go_on_from(link, why):
    chain = FileChain([link])
    assert why in chain.send(content(1_000_000)).text
    assert not chain.sender.bundle.can_resume


def piped(read):
    return Listing([Entry(0, b"pipe", 0, 0, EntryKind.STREAM)], lambda _: File(b"pipe", 0, read))


@pytest.mark.parametrize("size", [0, 1, 1 << 16, (1 << 16) + 1, 300_000])
def test_a_stream_that_pauses_for_longer_than_any_timeout_arrives_with_little_chatter(size):
    chain, data = FileChain([LOSSY] * 2), content(size)

    def read(offset, length):
        if offset >= size // 2 and chain.network.now < 600:
            raise BlockingIOError
        return data[offset : offset + min(length, 1000)]

    chain.start_file(piped(read))
    assert chain.finish(700) == (True, "pipe")
    assert chain.folder == {"pipe": data}
    assert chain.sender.traffic.forward.control_sent < 600


def test_an_endless_stream_is_read_no_faster_than_it_leaves():
    read_to = []
    chain = FileChain([Impairment(delay=0.01, rate=1e6, queue=0.05), CLEAN])
    chain.start_file(piped(lambda offset, length: read_to.append(offset) or bytes(length)))
    run_for(chain, 10)
    assert 5e6 < read_to[-1] < 10e6 + (3 << 20)


def test_ranges_agree_with_a_set():
    rng = random.Random(0)
    for _ in range(200):
        ranges, numbers = Ranges(), set()
        for _ in range(rng.randrange(8)):
            start, end = rng.randrange(30), rng.randrange(30)
            ranges.add(start, end)
            numbers |= set(range(start, end))
        assert {n for n in range(40) if n in ranges} == numbers
        assert {n for gap in ranges.gaps(25) for n in range(*gap)} == set(range(25)) - numbers
        assert (ranges.total, ranges.prefix) == (len(numbers), min(set(range(40)) - numbers))
        assert all(end not in numbers for _, end in ranges)
