"""Senders that meet at one receiver, and pipes that pause or trickle."""

import random

import pytest

from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.files import File, Listing
from relayd.protocol.transfer.sender import FileSender
from tests.daemon.rig import contents, make_file, stored
from tests.daemon.store.disk_chain import DiskChain, stream
from tests.protocol.helpers import DARK, content, run_for

LINK = Impairment(delay=0.005, rate=2e6, queue=0.05)


def start(chain, job, link=LINK):
    network = chain.network
    sender = FileSender(network.rng(), LinkSettings(), SourceSettings())
    network.join(host := network.add(sender), chain.hosts[-1], link)
    sender.start(job, network.now)
    network.wake(host)
    return sender


def finish(chain, senders, seconds):
    chain.network.run(chain.network.now + seconds, lambda: all(sender.outcome for sender in senders))
    run_for(chain, 2)
    return [sender.outcome for sender in senders]


def timed_pipe(chain, name, data, given_by):
    """`given_by` says how many bytes it has given by a time."""

    def read(offset, length):
        end = min(given_by(chain.network.now), offset + length)
        if offset >= end and offset < len(data):
            raise BlockingIOError
        return data[offset:end]

    return Listing(stream(b"", name).entries, lambda _: File(name, 0, read))


@pytest.mark.parametrize(
    ("count", "link"),
    [(3, LINK), (30, LINK), (12, Impairment(parse_loss("20%"), delay=0.2, rate=4e4, queue=0.5))],
    ids=["3", "30", "12 on slow links"],
)
def test_different_files_of_one_name_size_and_time_are_all_stored(inbox, count, link):
    chain, datas = DiskChain(inbox, [LINK]), [random.Random(n).randbytes(400_000) for n in range(count)]
    files = [File(b"reading.bin", len(d), lambda at, length, d=d: d[at : at + length]) for d in datas]
    assert finish(chain, [start(chain, file, link) for file in files], 300) == [(True, "reading.bin")] * count
    assert sorted(stored(inbox).values()) == sorted(datas)


def test_senders_of_such_files_each_go_on_from_their_own_part_after_a_restart(inbox):
    chain, datas = DiskChain(inbox, [LINK]), [random.Random(n).randbytes(3_000_000) for n in range(3)]
    pipes = [timed_pipe(chain, b"x", bytes(1 << 16) + data, lambda now: int(1e6 * now)) for data in datas]
    senders = [start(chain, pipe) for pipe in pipes]
    run_for(chain, 2.5)
    chain.receiver.flush(chain.network.now)
    chain.network.wake(chain.hosts[-1])
    run_for(chain, 0.1)
    chain.restart_receiver()
    assert finish(chain, senders, 60) == [(True, "x")] * 3
    assert sorted(data[1 << 16 :] for data in contents(inbox).values()) == sorted(datas)


def test_a_command_that_is_run_again_at_once_goes_on_from_what_its_killed_run_still_holds(inbox, tmp_path):
    chain, file = DiskChain(inbox, [LINK]), make_file(tmp_path / "file", 6_000_000)
    chain.begin(file)
    run_for(chain, 2.5)
    outcome, wire_bytes = chain.carry(file)
    run_for(chain, 100)
    assert (outcome.ok, contents(inbox)) == (True, {"file": file.read_bytes()})
    assert wire_bytes < 0.7 * 6_000_000


def test_more_pipes_than_places_pause_for_minutes_and_all_arrive(inbox, caplog):
    chain, datas = DiskChain(inbox, [LINK]), {f"pipe {n}": content(300_000 + n) for n in range(9)}
    pipes = [
        timed_pipe(chain, name.encode(), data, lambda now: 200_000 if now < 150 else 10**9)
        for name, data in datas.items()
    ]
    assert finish(chain, [start(chain, pipe) for pipe in pipes], 200) == [(True, name) for name in datas]
    assert (contents(inbox), chain.receiver.files.failed) == (datas, 0)
    assert "restarted" not in caplog.text


def test_a_pipe_with_something_to_send_does_not_wait_for_idle_ones(inbox):
    chain, data = DiskChain(inbox, [LINK]), content(300_000)
    for n in range(8):
        start(chain, timed_pipe(chain, b"%d" % n, data, lambda now: 200_000))
    run_for(chain, 10)
    assert finish(chain, [start(chain, stream(b"urgent"))], 10) == [(True, "stream")]


def test_a_pipe_that_lost_its_place_takes_an_idle_ones_when_it_goes_on(inbox):
    chain, data = DiskChain(inbox, [LINK]), content(300_000)
    first = start(chain, timed_pipe(chain, b"first", data, lambda now: 200_000 if now < 40 else 10**9))
    for n in range(8):
        run_for(chain, 2)
        start(chain, timed_pipe(chain, b"%d" % n, data, lambda now: 200_000))
    assert finish(chain, [first], 40) == [(True, "first")]


def test_a_file_does_not_wait_for_pipes_that_trickle_in_every_place(inbox):
    chain, data = DiskChain(inbox, [LINK]), content(6000)
    senders = [start(chain, timed_pipe(chain, b"%d" % n, data, lambda now: int(100 * now))) for n in range(8)]
    run_for(chain, 10)
    assert chain.send(b"urgent", limit=10) == (True, "file")
    assert all(outcome.ok for outcome in finish(chain, senders, 100))
    assert contents(inbox) == {"file": b"urgent"} | {str(n): data for n in range(8)}


@pytest.mark.parametrize(("one_way", "lag"), [(False, 6), (True, 25)], ids=["both ways", "one way"])
def test_what_a_pipe_trickles_reaches_the_receivers_disk_in_seconds(inbox, one_way, lag):
    link = LinkSettings(loss=parse_loss("1%") if one_way else None)
    chain, data = DiskChain(inbox, [LINK], link, SourceSettings(hops=1), one_way=one_way), content(6000)
    chain.links[0].set(LINK, DARK if one_way else LINK)
    chain.begin(timed_pipe(chain, b"log", data, lambda now: int(100 * now)))
    run_for(chain, 45)
    (saved,) = (path.read_bytes() for path in inbox.glob("*.data"))
    assert data.startswith(saved)
    assert len(saved) >= 100 * (45 - lag)
    assert chain.finish(60).ok
    run_for(chain, 5)
    assert contents(inbox) == {"log": data}


def test_a_pipe_that_slows_down_where_the_receiver_has_saved_it_arrives_whole(inbox):
    chain, data = DiskChain(inbox, [LINK]), content(4_000_000)
    chain.begin(timed_pipe(chain, b"log", data, lambda now: 3_500_000))
    run_for(chain, 10)
    chain.sender.flush(chain.network.now)
    chain.network.wake(chain.hosts[0])
    run_for(chain, 1)
    outcome, wire_bytes = chain.carry(
        timed_pipe(chain, b"log", data, lambda now: 1_200_000 if now < 50 else 10**9)
    )
    assert (outcome.ok, contents(inbox)) == (True, {"log": data})
    assert wire_bytes < 0.5 * len(data)
