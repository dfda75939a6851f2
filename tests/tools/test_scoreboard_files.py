"""The scoreboard's reference and random paths, and a file's share of them, are what they say."""

import pytest

from tests.simulated import measure
from tools.scoreboard import generate, paths
from tools.scoreboard.figures import Figures, figures
from tools.scoreboard.model import Bulk, Carrier, Case, Result
from tools.scoreboard.reference import PATHS, file_case
from tools.scoreboard.suites import groups, summary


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
    hops = PATHS[name]
    assert (8e-6 * paths.capacity(hops), paths.round_trip(hops)) == pytest.approx((megabits, round_trip))


def test_a_step_counts_only_until_another_link_is_the_narrowest():
    size = 2 * 6.5 * 9.5 * 125_000  # each half takes 9.5 s at 6.5 Mbit/s, or 6.5 s at 9.5
    case = generate.with_step(Case((PATHS["uneven"],), Bulk(size, 100)), hop=1, factor=2, after=0.5)
    result = Result(delivered=size, seconds=32.06)
    assert figures(case.run(Carrier.FILE, 0), result).share == pytest.approx(0.5)


def test_random_paths_repeat_and_cover_their_whole_range():
    cases = [generate.random_file(seed) for seed in range(600)]
    assert cases[:5] == [generate.random_file(seed) for seed in range(5)]
    hops = [hop for case in cases for hop in case.paths[0]]
    ranges = {
        (9600, 200e6): [8 * link.rate for link, _ in hops],
        (0.0005, 0.3): [link.delay for link, _ in hops],
        (1, 8): [len(case.paths[0]) for case in cases],
        (1 / 300, 1): [back.rate / link.rate for link, back in hops],
    }
    for (least, most), values in ranges.items():
        assert least <= min(values) < 1.3 * least
        assert most / 1.3 < max(values) <= most
    assert 0.39 < max(link.loss_rate for link, _ in hops) <= 0.4
    assert {link.capacity.values[1] / link.rate for link, _ in hops if link.capacity} == {0.5, 2}
    kinds = {(len(link.loss.state_loss), bool(link.fades), link.policer) for link, _ in hops}
    assert len(kinds) == 6
    assert any(link.shared for link, _ in hops)


@pytest.mark.parametrize("name", ["one channel", "policer", "slow radio"])
def test_a_file_gets_no_more_than_the_capacity_less_its_headers(name):
    result = measure(file_case(PATHS[name], 500_000))
    assert result.finished
    assert 0.2 < result.share < 1340 / 1442 + 0.03  # a lucky run loses a little less than the mean
    assert (result.queue_95th == 0) == (name == "policer")


def test_a_failure_counts_as_no_share():
    run = file_case(PATHS["uneven"]).run(Carrier.FILE, 0)
    failed = figures(run, Result(seconds=10, failure="no"))._replace(dropped=0.5)
    found = summary([Figures(share=0.9, finished=1, dropped=0.01)] * 9 + [failed])
    assert list(found.values()) == pytest.approx([0.9, 0, 0.1, 0.9])


def test_results_are_grouped_by_capacity_and_by_whether_the_file_was_cut():
    names = "very slow radio", "slow radio", "one channel", "satellite"
    whole = "all with a file of the full length"
    assert [groups(file_case(PATHS[name], generate.MOST_FILE_BYTES)) for name in names] == [
        ["all", "under 20 kbit/s", whole],
        ["all", "20 to 300 kbit/s", whole],
        ["all", "faster", whole, "one shared channel"],
        ["all", "with a file cut to 40 MB"],
    ]
