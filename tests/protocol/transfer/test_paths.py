"""A file's share of capacity with default settings, on the slower reference paths and a few random ones."""

import statistics
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain
from tests.protocol.helpers import carry, run_for
from tests.simulated import measure
from tools.scoreboard.generate import random_file
from tools.scoreboard.model import Hop
from tools.scoreboard.paths import capacity, path
from tools.scoreboard.reference import ONE_CHANNEL, PATHS, file_case


def slowed(hops, factor):
    """The faster paths take minutes at full size, which is left to the scoreboard."""

    def scale(link):
        return replace(link, rate=link.rate / factor) if link.rate and link.rate > 1e5 else link

    return tuple(Hop(*map(scale, hop)) for hop in hops)


@pytest.mark.parametrize(
    ("name", "factor"),
    [("slow radio", 1), ("one channel", 2), ("narrow way back", 10), ("jitter", 10)],
)
def test_a_reference_path_is_filled_with_few_drops(name, factor):
    hops = slowed(PATHS[name], factor)
    result = measure(file_case(hops))
    assert result.share >= 0.85
    assert result.dropped < 0.03


def test_a_very_slow_radio_is_filled_with_few_drops():
    """Its file is about 50 packets, so one run's share depends on how many of those the link loses."""
    results = [measure(file_case(PATHS["very slow radio"]), seed=seed) for seed in range(8)]
    assert statistics.mean(result.share for result in results) >= 0.75
    assert statistics.mean(result.dropped for result in results) < 0.03


def test_random_paths_are_filled():
    cases = {seed: random_file(seed) for seed in range(2_000_000, 2_000_100)}
    seeds = [seed for seed, case in cases.items() if capacity(case.paths[0], at=0) < 30_000][:21]
    results = [measure(cases[seed]) for seed in seeds]
    assert [result.finished for result in results] == [1] * 21
    assert statistics.median(result.share for result in results) >= 0.78


@pytest.mark.parametrize("seed", range(4))
def test_a_file_crosses_eight_links_on_one_slow_channel(seed):
    hops = path(replace(PATHS["very slow radio"][0].forward, shared=ONE_CHANNEL), 8)
    assert measure(file_case(hops), seed).finished


@pytest.mark.parametrize("size", [100, 4000])
@pytest.mark.parametrize("name", ["slow radio", "very slow radio", "satellite"])
def test_a_small_file_brings_no_flood_at_its_start_or_its_end(name, size):
    spent = []
    for seed in range(5):
        chain = FileChain([hop.forward for hop in PATHS[name]], seed=seed)
        carry(chain, size)
        run_for(chain, 300)
        spent.append(chain.busiest_bytes())
    assert statistics.median(spent) < 1.5 * size + 2500


@pytest.mark.parametrize("seed", [47, 59])
def test_a_file_crosses_a_slow_policer_that_passes_two_packets_at_once(seed):
    case = random_file(seed)
    assert any(hop.forward.policer for hop in case.paths[0])
    assert measure(case).share >= 0.4
