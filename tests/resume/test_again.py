"""The same command again sends only what the receiver lacks, and notices a source that has changed."""

import os
import random
from dataclasses import replace

import pytest

from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.files import File, Listing
from relayd.protocol.transfer.ledger import Fate
from relayd.protocol.transfer.sender import FileSender
from tests.daemon.rig import contents, make_file, make_tree, stored, tree
from tests.daemon.store.disk_chain import DiskChain, stream
from tests.protocol.helpers import DARK, content, run_for

LINK = Impairment(delay=0.005, rate=2e6, queue=0.05)
SIZE = 4_000_000


def cut_off(chain, job, seconds=1.5):
    """The path goes dark until both ends have given up."""
    chain.begin(job)
    run_for(chain, seconds)
    chain.links[0].set(DARK)
    assert not chain.finish(3600).ok
    run_for(chain, 200)  # by when every node has forgotten the link
    chain.links[0].set(LINK)
    assert stored(chain.inbox) == {} != contents(chain.inbox)


def test_after_an_outage_of_any_length_the_rest_is_sent_even_in_smaller_packets(inbox, tmp_path):
    chain, file = DiskChain(inbox, [LINK]), make_file(tmp_path / "file", SIZE)
    cut_off(chain, file)
    chain.links[0].set(replace(LINK, mtu=900))
    outcome, wire_bytes = chain.carry(file)
    assert (outcome, contents(inbox)) == ((True, "file"), {"file": file.read_bytes()})
    assert wire_bytes < 0.7 * SIZE


@pytest.mark.parametrize("keeps_time", [False, True], ids=["with a new time", "with the same size and time"])
def test_a_source_that_has_changed_meanwhile_is_noticed(inbox, tmp_path, keeps_time):
    chain, file = DiskChain(inbox, [LINK]), make_file(tmp_path / "file", SIZE)
    cut_off(chain, file)
    time = file.stat().st_mtime_ns + (not keeps_time)
    file.write_bytes(b"changed" + file.read_bytes()[7:])
    os.utime(file, ns=(time, time))
    assert chain.carry(file)[0].ok
    assert stored(inbox) == {"file": file.read_bytes()}


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        (".state", lambda data: data[:20]),
        (".state", lambda data: data.replace(b'"version": 1', b'"version": 99')),
        (
            ".state",
            lambda data: b'{"version": 1, "ranges": [[0, 1e999]], "generation": 1, "size": 0, "sha256": ""}',
        ),
        (".data", lambda data: data[:1000]),
        (".data", lambda data: bytes(len(data))),
    ],
    ids=["state cut short", "a later format", "absurd state", "bytes cut short", "bytes zeroed"],
)
def test_damaged_state_costs_only_sending_again(inbox, tmp_path, ending, damage):
    chain, file = DiskChain(inbox, [LINK]), make_file(tmp_path / "file", SIZE)
    cut_off(chain, file)
    (path,) = inbox.glob("*" + ending)
    path.write_bytes(damage(path.read_bytes()))
    assert chain.carry(file)[0].ok
    assert contents(inbox) == {"file": file.read_bytes()}


@pytest.mark.parametrize(
    ("change", "most_sent"),
    [
        (lambda data: data, 0.7),
        (lambda data: data[:100_000] + b"changed" + data[100_007:], 0.95),
        (lambda data: data[:500_000], 0.2),
    ],
    ids=["the same", "changed in its first chunk", "shorter than what was saved"],
)
def test_a_stream_goes_on_from_the_chunks_that_are_still_the_same(inbox, change, most_sent):
    chain, data = DiskChain(inbox, [LINK]), content(SIZE)
    cut_off(chain, stream(data))
    outcome, wire_bytes = chain.carry(stream(change(data)))
    assert (outcome, contents(inbox)) == ((True, "stream"), {"stream": change(data)})
    assert wire_bytes < most_sent * SIZE


def test_of_a_tree_only_what_is_new_changed_or_missing_goes_again(inbox, tmp_path):
    source = make_tree(tmp_path / "top", {f"{n % 7}/{n}": 10_000 for n in range(300)})
    chain = DiskChain(inbox, [replace(LINK, loss=parse_loss("10%"))])
    first = chain.carry(source)[1]
    before = (source / "0/0").read_bytes()
    (source / "0/0").write_bytes(before[::-1])
    (inbox / "top/1/1").unlink()
    make_file(source / "new", 20_000)
    assert chain.carry(source)[1] < first / 30
    sent = {
        each.text for each in chain.sender.bundle.ledger.results if each.fate == Fate.STORED and each.digest
    }
    assert sent == {"top/0/0", "top/1/1", "top/new"}
    assert tree(inbox / "top") == tree(source) | {"0/0.~1~": before}
    chain.carry(source)
    assert {each.fate for each in chain.sender.bundle.ledger.results if each.digest} == {Fate.UNCHANGED}
    assert len(tree(inbox / "top")) == len(tree(source)) + 1


def test_replies_that_fill_many_statuses_all_arrive_over_a_bad_way_back(inbox, tmp_path):
    source = make_tree(tmp_path / "top", {f"{n:04}": 200 for n in range(2000)})
    make_tree(inbox / "top", {f"{n:04}": 200 for n in range(2000) if random.Random(n).random() < 0.5})
    had, chain = len(tree(inbox / "top")), DiskChain(inbox, [replace(LINK, loss=parse_loss("30%"))] * 2)
    assert chain.carry(source)[0].ok
    assert tree(inbox / "top") == tree(source)
    assert sum(each.fate == Fate.UNCHANGED for each in chain.sender.bundle.ledger.results) == had


# One way

ONE_WAY = LinkSettings(loss=parse_loss("10%"), rate=5e6), SourceSettings(hops=1)


def one_way_job(kind, tmp_path):
    """Returns it, and what the receiver should end with."""
    if kind == "stream":
        return stream(content(7_000_000)), {"stream": content(7_000_000)}
    sizes = {"file": 7_000_000} if kind == "file" else {f"top/{n}": 1000 * n for n in range(120)}
    source = make_tree(tmp_path / "source", sizes)
    return next(source.iterdir()), tree(source)


def last_job(chain):
    return chain.receiver.file_receiver.ended[-1]


@pytest.mark.parametrize("kind", ["file", "tree", "stream"])
def test_two_passes_that_each_lose_too_much_add_up(inbox, tmp_path, kind):
    chain, (job, expected) = DiskChain(inbox, [DARK], *ONE_WAY, one_way=True), one_way_job(kind, tmp_path)
    chain.links[0].set(Impairment(parse_loss("45%")), DARK)
    chain.carry(job)
    assert (last_job(chain).ok, stored(inbox)) == (False, {})
    chain.restart_receiver()
    chain.carry(job)
    assert (last_job(chain).ok, tree(inbox)) == (True, expected)


@pytest.mark.parametrize("kind", ["file", "tree", "stream"])
def test_two_passes_that_each_miss_a_different_part_add_up(inbox, tmp_path, kind):
    chain, (job, expected) = DiskChain(inbox, [DARK], *ONE_WAY, one_way=True), one_way_job(kind, tmp_path)
    link, clear = chain.links[0], Impairment(parse_loss("10%"))
    for dark_from, dark_until in ((0.35, 1.0), (1.5, 30)):
        link.set(clear, DARK)
        chain.network.at(chain.network.now + dark_from, lambda: link.set(DARK))
        chain.network.at(chain.network.now + dark_until, lambda: link.set(clear, DARK))
        chain.carry(job)
        run_for(chain, 30)
    assert [each.ok for each in chain.receiver.file_receiver.ended] == [False, True]
    assert tree(inbox) == expected


def test_a_stream_that_differs_from_the_last_pass_replaces_what_that_left(inbox):
    chain, first = DiskChain(inbox, [DARK], *ONE_WAY, one_way=True), content(7_000_000)
    link, second = chain.links[0], first[:100_000] + content(6_000_000)
    link.set(Impairment(), DARK)
    chain.network.at(1.0, lambda: link.set(Impairment(parse_loss("60%")), DARK))
    chain.carry(stream(first))
    link.set(Impairment(), DARK)
    chain.carry(stream(second))
    assert contents(inbox) == {"stream": second}


def test_a_pass_stores_again_what_has_been_removed_since_the_last(inbox, tmp_path):
    chain, (job, expected) = DiskChain(inbox, [DARK], *ONE_WAY, one_way=True), one_way_job("tree", tmp_path)
    chain.links[0].set(DARK)
    chain.network.at(0.9, lambda: chain.links[0].set(Impairment(), DARK))
    chain.carry(job)
    assert not last_job(chain).ok
    for path in (inbox / "top").iterdir():
        path.unlink()
    chain.carry(job)
    assert tree(inbox) == expected


# Names that meet


def test_files_of_one_name_size_and_time_do_not_spoil_each_other(inbox):
    datas = [content(300_000 + n)[:300_000] for n in range(12)]
    files = [File(b"x", 300_000, lambda at, length, data=data: data[at : at + length]) for data in datas]
    chain = DiskChain(inbox, [Impairment(parse_loss("30%"), delay=0.03, rate=5e6)])
    assert chain.carry(Listing.of(*files))[0].ok
    assert sorted(contents(inbox).values()) == sorted(datas)


@pytest.mark.parametrize(
    "second", [lambda data: data[:100_000] + content(2_000_000), lambda data: data[:500_000]]
)
def test_a_stream_that_pauses_is_not_harmed_by_another_that_begins_alike(inbox, second):
    chain, data = DiskChain(inbox, [LINK]), content(SIZE)
    network = chain.network

    def read(offset, length):
        if offset > 3_000_000 and network.now < 20:
            raise BlockingIOError
        return data[offset : offset + length]

    chain.begin(Listing(stream(b"").entries, lambda _: File(b"stream", 0, read)))
    run_for(chain, 8)
    other = FileSender(network.rng(), LinkSettings(), SourceSettings())
    network.join(host := network.add(other), chain.hosts[-1], LINK)
    other.start(stream(second(data)), network.now)
    network.wake(host)
    assert (chain.finish(60), other.outcome) == ((True, "stream"), (True, "stream"))
    run_for(chain, 1)
    assert contents(inbox) == {"stream.~1~": second(data), "stream": data}
