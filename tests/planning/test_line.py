import math

import numpy as np
import pytest
from scipy.stats import binom

from relayd.planning import (
    best_setting,
    gain_table,
    independent,
    line,
    line_ranks,
    parse_loss,
    path_rates,
    solve,
)

BURSTY = "gemodel 6.25% 25%"


def mean(shares):
    return shares @ np.arange(len(shares))


@pytest.mark.parametrize(
    ("size", "field", "spec", "adaptive", "baseline"),
    [
        (16, 256, "20%", [12.800, 12.172, 11.528, 10.894], [12.800, 11.912, 11.122, 10.422]),
        (16, 16, "20%", [12.798, 12.154, 11.495, 10.846], [12.798, 11.899, 11.098, 10.387]),
        (16, 2, "20%", [12.626, 11.620, 10.569, 9.507], [12.626, 11.466, 10.322, 9.220]),
        (16, 256, BURSTY, [12.799, 11.458, 9.971, 8.477], [12.799, 10.985, 8.994, 7.104]),
        (8, 256, BURSTY, [6.398, 5.554, 4.592, 3.652], [6.398, 5.308, 3.954, 2.618]),
    ],
)
def test_mean_ranks_match_an_independent_implementation(size, field, spec, adaptive, baseline):
    for policy, expected in ((True, adaptive), (False, baseline)):
        after = line_ranks([parse_loss(spec)] * 8, size, size, field, adaptive=policy)
        assert [mean(after[hops - 1]) for hops in (1, 2, 4, 8)] == pytest.approx(expected, abs=5e-4)


def test_interleaving_recovers_most_of_what_bursts_cost():
    assert mean(line_ranks([parse_loss(BURSTY).spaced(8)] * 8, 16, 16)[-1]) == pytest.approx(10.79, abs=5e-3)


def test_over_an_infinite_field_the_baseline_rank_is_the_fewest_arrivals_on_any_link():
    rates = [0.1, 0.4, 0.25]
    shares = line_ranks([independent(rate) for rate in rates], 8, 10, math.inf, adaptive=False)[-1]
    at_least = np.prod([binom.sf(np.arange(9) - 1, 10, 1 - rate) for rate in rates], axis=0)
    assert np.cumsum(shares[::-1])[::-1] == pytest.approx(at_least)


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("size", "budget", "field"), [(8, 5.5, 2), (8, 9.3, 3), (256, 290.5, 256)])
def test_each_hop_has_the_mean_that_its_plan_expects(size, budget, field, systematic):
    losses = [parse_loss(spec) for spec in ("10%", BURSTY, "state 5% 25% 10% 50% 1%")]
    after = line_ranks(losses, size, budget, field, systematic=systematic)
    for loss, before, shares in zip(losses[1:], after, after[1:], strict=False):
        plan = solve(gain_table(loss, size, field, systematic=systematic), before, budget)
        assert mean(shares) == pytest.approx(plan.expected_rank, abs=1e-9)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("loss", "budget", "rank"), [(1, 4, 0), (0.2, 0, 0), (0.9, 1e6, 4), (0, 1e6, 4)])
def test_extreme_links_deliver_all_or_nothing(loss, budget, rank, systematic, adaptive):
    after = line_ranks([independent(loss)] * 2, 4, budget, adaptive=adaptive, systematic=systematic)
    assert after[-1][rank] == pytest.approx(1)


def test_path_rates_set_coding_between_forwarding_and_capacity():
    last = path_rates([independent(0.2)] * 8, 16, 16)[-1]
    assert (last.adaptive, last.baseline) == pytest.approx((10.894 / 16, 10.422 / 16), abs=1e-4)
    unequal = path_rates([independent(0.1), independent(0.5), independent(0.2)], 16, 16)
    assert [hop.forwarding for hop in unequal] == pytest.approx([0.9, 0.45, 0.36])
    assert [hop.capacity for hop in unequal] == pytest.approx([0.9, 0.5, 0.5])


@pytest.mark.parametrize("specs", [["20%"] * 4, ["5%", "60%", BURSTY], ["0%"]])
def test_the_best_setting_matches_exhaustive_search(specs):
    losses = [parse_loss(spec) for spec in specs]
    payloads = {size: 1 - size / 80 for size in (1, 4, 8, 16)}
    rate, size, budget = max(
        (mean(line_ranks(losses, size, budget)[-1]) / budget * share, size, budget)
        for size, share in payloads.items()
        for budget in range(size, 3 * size + 1)
    )
    best = best_setting(losses, payloads)
    assert (best.batch_size, best.budget, best.rate) == (size, budget, pytest.approx(rate))


def test_a_line_too_large_to_keep_gives_the_same_ranks(monkeypatch):
    losses = [independent(rate) for rate in (0.1, 0.3, 0.2, 0.1, 0.3)]
    kept = line_ranks(losses, 8, 9)
    monkeypatch.setattr(line, "_KEPT_BY_LINE", 0)
    assert [list(ranks) for ranks in line_ranks(losses, 8, 9)] == [list(ranks) for ranks in kept]
