"""A file's share of capacity with default settings, on the slower reference paths and a few random ones."""

import statistics
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain
from tests.protocol.helpers import carry, run_for
from tools.paths import simulate
from tools.paths.generate import random_path
from tools.paths.model import Hop, Path
from tools.paths.reference import REFERENCE


def measure(path, seed=0):
    return simulate.measure(path, simulate.size_for(path, 60), seed)


def slowed(path, factor):
    """The faster paths take minutes at full size, which is left to `tools.paths`."""

    def scale(link):
        return replace(link, rate=link.rate / factor) if link.rate and link.rate > 1e5 else link

    return replace(path, hops=tuple(Hop(*map(scale, hop)) for hop in path.hops))


@pytest.mark.parametrize(
    ("name", "factor"),
    [("slow radio", 1), ("very slow radio", 1), ("one channel", 2), ("narrow way back", 10), ("jitter", 10)],
)
def test_a_reference_path_is_filled_with_a_short_queue_and_few_drops(name, factor):
    path = slowed(REFERENCE[name], factor)
    result = measure(path)
    assert result.share >= path.share_wanted
    assert result.dropped < 0.03
    assert result.queue <= 1


def test_random_paths_are_filled():
    seeds = [seed for seed in range(2_000_000, 2_000_100) if random_path(seed).capacity < 30_000][:21]
    results = [measure(random_path(seed), seed) for seed in seeds]
    assert [result.failure for result in results] == [""] * 21
    assert statistics.median(result.share for result in results) >= 0.85


@pytest.mark.parametrize("seed", range(4))
def test_a_file_crosses_eight_links_on_one_slow_channel(seed):
    path = Path(REFERENCE["very slow radio"].hops * 4, one_channel=True)
    assert not measure(path, seed).failure


@pytest.mark.parametrize("size", [100, 4000])
@pytest.mark.parametrize("name", ["slow radio", "very slow radio", "satellite"])
def test_a_small_file_brings_no_flood_at_its_start_or_its_end(name, size):
    spent = []
    for seed in range(5):
        chain = FileChain([hop.forward for hop in REFERENCE[name].hops], seed=seed)
        carry(chain, size)
        run_for(chain, 300)
        spent.append(chain.busiest_bytes())
    assert statistics.median(spent) < 1.5 * size + 2500
