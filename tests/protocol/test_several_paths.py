"""Files and live traffic over more than one path."""

import logging
import random
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.lab.memory_disk import MemoryUpload
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import CLEAN, DARK, content, run_for

RADIO = [Impairment(parse_loss("10%"), delay=0.003, rate=6e6 / 8)] * 2
MODEM = [Impairment(parse_loss("2%"), delay=0.035, rate=9e6 / 8)]
CAPACITY = (0.9 * 6e6 + 0.98 * 9e6) / 8
BAD = {
    "60% loss": [Impairment(parse_loss("60%"), delay=0.005, rate=6e6 / 8)],
    "600 ms": [Impairment(delay=0.6, rate=6e6 / 8)],
    "dead": [DARK],
}
LIVE = SourceSettings(latency=0.2)


def joined(kind, paths, *settings, seed=0):
    chain = kind(paths[0], *settings, seed=seed, paths=len(paths))
    return chain, [chain.links, *map(chain.add_path, paths[1:])]


def seconds_for(size, chain):
    data = content(size)
    outcome = chain.send(data, limit=300)
    assert outcome.ok, outcome.text
    assert chain.folder == {"file": data}
    return chain.network.now


def test_a_file_takes_the_sum_of_the_paths():
    size = round(12 * CAPACITY)
    assert size / CAPACITY / seconds_for(size, joined(FileChain, [RADIO, MODEM])[0]) >= 0.85


@pytest.mark.parametrize("cut", [0, 1], ids=["radio", "modem"])
def test_a_file_goes_on_when_a_path_is_cut_and_uses_it_again_when_it_is_back(cut):
    chain, paths = joined(FileChain, [RADIO, MODEM])
    link, sent = paths[cut][-1], []
    chain.network.at(1, lambda: link.set(DARK))
    chain.network.at(4, lambda: (link.set((RADIO, MODEM)[cut][-1]), sent.append(link.forward.counts.bytes)))
    assert seconds_for(12_000_000, chain) < 12_000_000 / CAPACITY / 0.85 + 5
    assert link.forward.counts.bytes - sent[0] > 1_000_000


@pytest.mark.parametrize("cut", [0, 1], ids=["radio", "modem"])
def test_a_file_outlasts_a_path_that_stays_dead_for_longer_than_its_timeout(cut):
    slow = [[replace(each, rate=each.rate / 40) for each in path] for path in (RADIO, MODEM)]
    chain, paths = joined(FileChain, slow)
    chain.network.at(5, lambda: paths[cut][-1].set(DARK))
    assert seconds_for(2_500_000, chain) > 70
    run_for(chain, 5)
    assert (chain.receiver.files.done, chain.receiver.files.failed, chain.receiver.flow_count) == (1, 0, 0)


@pytest.mark.parametrize("bad", BAD)
def test_a_bad_path_does_not_slow_a_file(bad):
    alone = seconds_for(size := 14_000_000, FileChain(MODEM))
    for paths in ([MODEM, BAD[bad]], [BAD[bad], MODEM]):
        assert seconds_for(size, joined(FileChain, paths)[0]) <= 1.03 * alone


def with_two_receivers(delays, store):
    chain = FileChain([replace(CLEAN, delay=delays[0])], paths=2)
    other = Receiver(chain.network.rng(), LinkSettings(), lambda _: MemoryUpload(chain.folder))
    other.file_receiver.store = store
    chain.add_path([replace(CLEAN, delay=delays[1])], chain.network.add(other))
    return chain


@pytest.mark.parametrize("size", [10, 300_000])
@pytest.mark.parametrize("delays", [(0.001, 0.001), (0.001, 0.8), (0.8, 0.001)])
def test_paths_that_lead_to_two_receivers_fail_the_job_and_each_of_its_files(delays, size):
    chain = with_two_receivers(delays, store=1)
    outcome = chain.send(content(size))
    assert not outcome.ok
    assert "--next 1 and 2 lead to different receivers" in outcome.text
    assert not chain.sender.bundle.ledger.results


def test_of_paths_that_lead_to_two_workers_of_one_receiver_one_is_used(caplog):
    seconds_for(300_000, with_two_receivers((0.001, 0.002), store=0))
    assert "--next 1 and 2 lead to different workers" in caplog.text


def spent(links, seconds, chain):
    """Bytes that each link is given in so many seconds from now."""
    before = [link.forward.counts.bytes for link in links]
    run_for(chain, seconds)
    return [link.forward.counts.bytes - then for link, then in zip(links, before, strict=True)]


def both_ways(chain, rate, seconds):
    start = chain.network.now
    chain.offer(rate, 1200, seconds)
    run_for(chain, 0.5)
    chain.offer(rate, 1200, seconds - 0.5, backward=True)
    run_for(chain, seconds + 2)
    for stream in (chain.forward, chain.backward):
        assert (stream.faults, stream.reordered) == (0, 0)
    return min(chain.forward.delivered(), chain.backward.delivered(start=start + 1))


@pytest.mark.parametrize("seed", [0, 3])
def test_a_stream_loses_nothing_to_speak_of_as_each_path_in_turn_is_cut(seed):
    """Order needs a latency that covers noticing the cut, the burst of copies, and one repair of those."""
    chain, paths = joined(TunnelChain, [RADIO, MODEM], LinkSettings(), replace(LIVE, latency=0.5), seed=seed)
    for start, cut in ((2, 0), (5, 1), (8, 0), (11, 1)):
        chain.network.at(start, lambda cut=cut: paths[cut][-1].set(DARK))
        chain.network.at(start + 1.5, lambda cut=cut: paths[cut][-1].set((RADIO, MODEM)[cut][-1]))
    assert both_ways(chain, 250, 14) >= 0.999
    assert chain.forward.delay(0.999) <= 0.5


@pytest.mark.parametrize("backward", [False, True], ids=["forward", "replies"])
@pytest.mark.parametrize("hop", range(3))
@pytest.mark.parametrize("source", [SourceSettings(), LIVE], ids=["auto", "200 ms"])
def test_a_cut_of_any_link_of_the_path_in_use_costs_a_stream_nothing(source, hop, backward):
    quick = [Impairment(parse_loss("1%"), delay=0.005)] * 3
    chain, _ = joined(TunnelChain, [quick, MODEM], LinkSettings(), replace(source, delivery=0.99999))
    chain.offer(1, 100, 1)
    run_for(chain, 1)
    chain.offer(200, 1200, 4, backward)
    run_for(chain, 2)
    chain.links[hop].set(DARK)
    run_for(chain, 4)
    stream = chain.backward if backward else chain.forward
    assert (stream.delivered(2), stream.faults) == (1, 0)


def test_a_stream_takes_the_quicker_path_and_spills_over_when_that_is_full():
    shares = []
    for rate in (200, 1100):  # 2 and 10.6 Mbit/s
        chain, paths = joined(TunnelChain, [RADIO, MODEM], LinkSettings(), LIVE)
        chain.offer(rate, 1200, 7)
        run_for(chain, 4)
        radio, modem = spent([path[-1] for path in paths], 4, chain)
        shares.append(modem / (radio + modem))
        assert chain.forward.delivered(start=4) >= 0.999
    assert shares[0] < 0.2 < shares[1]


@pytest.mark.parametrize("down", [2, 70])
@pytest.mark.parametrize("hop", [0, 1])
def test_a_path_that_comes_back_is_used_again_within_a_few_seconds(hop, down):
    chain, _ = joined(TunnelChain, [RADIO, MODEM])
    chain.offer_at([*(n / 100 for n in range(200)), *(down + n / 100 for n in range(200, 700))], 1200)
    run_for(chain, 1.5)
    chain.links[hop].set(DARK)
    run_for(chain, down + 0.5)
    chain.links[hop].set(RADIO[hop])
    run_for(chain, 3)
    assert spent(chain.links[-1:], 2, chain)[0] > 0.8 * 200 * 1200


@pytest.mark.parametrize("hop", [0, 1])
def test_a_stream_leaves_a_path_for_heavy_loss_on_any_link_and_returns_when_that_ends(hop):
    chain, paths = joined(TunnelChain, [RADIO, MODEM], seed=hop)
    chain.offer(150, 1200, 40)
    run_for(chain, 2)
    chain.links[hop].set(replace(RADIO[hop], loss=parse_loss("70%")))
    assert spent(paths[1], 12, chain)[0] > 0.9 * 12 * 150 * 1200
    chain.links[hop].set(RADIO[hop])
    run_for(chain, 24)  # a few packets a second must outweigh the hundreds that showed the loss
    assert spent(paths[1], 2, chain)[0] < 0.4 * 2 * 150 * 1200
    assert chain.forward.delivered(2, 14) > 0.98


def stream_under_faults(seed):
    chain, paths = joined(TunnelChain, [RADIO, MODEM], seed=seed)
    rng, start = random.Random(seed), 2
    chain.offer(150, 1200, 20)
    while start < 18:
        link = rng.choice([*paths[0], *paths[1]])
        usual = link.forward.impairment
        bad = rng.choice([DARK, replace(usual, rate=20_000), replace(usual, loss=parse_loss("70%"))])
        chain.network.at(start, lambda link=link, bad=bad: link.set(bad))
        chain.network.at(end := start + rng.uniform(0.5, 3), lambda link=link, usual=usual: link.set(usual))
        start = end + 1
    run_for(chain, 22)
    return chain.forward


def test_a_stream_never_falls_to_nothing_while_one_of_its_paths_works():
    streams = [stream_under_faults(seed) for seed in range(4)]
    assert min(each.delivered(second, second + 1) for each in streams for second in range(1, 20)) > 0.5
    assert sum(each.delivered() for each in streams) / 4 > 0.96
    assert [each.faults for each in streams] == [0] * 4


@pytest.mark.parametrize("last", [False, True], ids=["given first", "given last"])
@pytest.mark.parametrize("bad", BAD)
def test_a_bad_path_costs_a_stream_none_of_its_delivery(bad, last):
    chain, _ = joined(TunnelChain, [RADIO, BAD[bad]] if last else [BAD[bad], RADIO], LinkSettings(), LIVE)
    chain.entry.watch_paths(0)
    chain.network.wake(chain.hosts[0])
    run_for(chain, 0.5)
    assert both_ways(chain, 250, 4) >= 0.999
    assert chain.entry.paths_up(chain.network.now)[int(last)] == (bad != "dead") or bad == "60% loss"


def test_unordered_datagrams_that_go_on_two_paths_come_out_once():
    chain, paths = joined(TunnelChain, [RADIO, MODEM], LinkSettings(), replace(LIVE, unordered=True))
    for link in (paths[0][0], paths[1][0]):  # with no confirmations, all is copied
        chain.network.at(2, lambda link=link: link.backward.set(DARK))
    chain.offer(200, 100, 4)
    run_for(chain, 5)
    assert chain.exit.traffic.forward.drops[Drop.LATE] > 0  # the second of each
    assert (chain.forward.delivered() > 0.99, chain.forward.faults) == (True, 0)


@pytest.mark.parametrize("down", [0.2, 0.4, 0.6])
def test_a_restarted_exit_does_not_deliver_the_copies_of_what_the_old_one_had_not_confirmed(down):
    chain, _ = joined(TunnelChain, [BAD["600 ms"], RADIO], LinkSettings(), replace(LIVE, unordered=True))
    chain.offer(200, 100, 7)
    run_for(chain, 3)
    chain.hosts[-1].node = None
    run_for(chain, down)
    chain.hosts[-1].node = chain.new_exit()
    run_for(chain, 6)
    assert (chain.forward.faults, chain.forward.delivered(3 + down + 2)) == (0, 1)


@pytest.mark.parametrize("unordered", [False, True])
def test_replies_come_out_once_when_the_exit_restarts(unordered):
    chain, _ = joined(TunnelChain, [RADIO, MODEM], LinkSettings(), replace(LIVE, unordered=unordered))
    chain.offer(20, 100, 6)
    chain.offer(200, 100, 6, backward=True)
    for restart in (2, 4):
        chain.network.run(restart)
        chain.hosts[-1].node = chain.new_exit()
    run_for(chain, 3)
    assert (chain.backward.faults, chain.backward.delivered(3, 3.8), chain.backward.delivered(5)) == (0, 1, 1)


def test_of_two_exits_the_last_gets_the_stream(caplog):
    chain = TunnelChain([CLEAN], paths=2)
    end = chain.network.add(last := Exit(chain.network.rng(), LinkSettings()))
    chain.add_path([replace(CLEAN, delay=0.02)], end)
    chain.offer(100, 100, 4)
    run_for(chain, 5)
    assert (chain.forward.delivered(), sum(map(len, last.deliveries.values()))) == (0, 400)
    warnings = [each.message for each in caplog.records if each.levelno == logging.WARNING]
    assert warnings == ["--next 1 and 2 lead to different exits, or workers of one; only the last is used"]
