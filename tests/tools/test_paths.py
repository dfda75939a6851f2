"""The yardstick for rate control measures what it says."""

from dataclasses import replace

import pytest

from tools.paths import generate, simulate
from tools.paths.__main__ import groups, summary
from tools.paths.model import Step
from tools.paths.reference import REFERENCE


@pytest.mark.parametrize(
    ("name", "megabits", "round_trip"),
    [
        ("satellite", 19.6, 0.608),
        ("very slow radio", 0.00864, 0.2),
        ("one channel", 1.7, 0.006),
        ("uneven", 6.5, 0.03),
    ],
)
def test_a_paths_capacity_is_that_of_its_narrowest_link_or_its_share_of_the_channel(
    name, megabits, round_trip
):
    path = REFERENCE[name]
    assert (8e-6 * path.capacity, path.round_trip) == pytest.approx((megabits, round_trip))


def test_a_step_counts_only_until_another_link_is_the_narrowest():
    path = replace(REFERENCE["uneven"], step=Step(hop=1, factor=2, after=0.5))
    size = 2 * 6.5 * 9.5 * 125_000  # each half takes 9.5 s at 6.5 Mbit/s, or 6.5 s at 9.5
    assert path.share(size, 32.06) == pytest.approx(0.5)


def test_random_paths_repeat_and_cover_their_whole_range():
    paths = [generate.random_path(seed) for seed in range(600)]
    assert paths[:5] == [generate.random_path(seed) for seed in range(5)]
    hops = [hop for path in paths for hop in path.hops]
    ranges = {
        (9600, 200e6): [8 * link.rate for link, _ in hops],
        (0.0005, 0.3): [link.delay for link, _ in hops],
        (1, 8): [len(path.hops) for path in paths],
        (1 / 300, 1): [back.rate / link.rate for link, back in hops],
    }
    for (least, most), values in ranges.items():
        assert least <= min(values) < 1.3 * least
        assert most / 1.3 < max(values) <= most
    assert 0.39 < max(link.loss_rate for link, _ in hops) <= 0.4
    assert {path.step.factor for path in paths if path.step} == {0.5, 2}
    kinds = {(len(link.loss.state_loss), bool(link.fades), link.policer) for link, _ in hops}
    assert len(kinds) == 6
    assert any(path.one_channel for path in paths)


@pytest.mark.parametrize("name", ["one channel", "policer", "slow radio"])
def test_a_file_gets_no_more_than_the_capacity_less_its_headers(name):
    path = REFERENCE[name]
    result = simulate.measure(path, simulate.size_for(path, 60, 500_000), seed=0)
    assert not result.failure
    assert 0.2 < result.share < 1340 / 1442 + 0.03  # a lucky run loses a little less than the mean
    assert (result.queue == 0) == (name == "policer")


def test_a_failure_counts_as_no_share():
    good = simulate.Result(1, "", 0.9, 0.01, 0.5, 1.2)
    figures = summary([good] * 9 + [good._replace(failure="no", share=0, dropped=0.5, queue=2)])
    assert list(figures.values()) == pytest.approx([0.9, 0, 0.1, 0.9, 0.9])


def test_results_are_grouped_by_capacity_and_by_whether_the_file_was_cut():
    names = "very slow radio", "slow radio", "one channel", "satellite"
    results = [simulate.Result(size, "", 0.9, 0, 0, 1) for size in (1, 2, 3, 10)]
    found = groups([REFERENCE[name] for name in names], results, 10)
    assert {name: [each.size for each in group] for name, group in found.items()} == {
        "under 20 kbit/s": [1],
        "20 to 300 kbit/s": [2],
        "faster": [3],
        "all with a file of the full length": [1, 2, 3],
        "with a file cut to --megabytes": [10],
        "one shared channel": [3],
    }
