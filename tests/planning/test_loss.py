import itertools
import math
import random

import numpy as np
import pytest

from relayd.planning import PlanningError, four_state, gilbert_elliott, independent, markov_chain, parse_loss
from relayd.planning.loss import fit_counts

SPECS = ["20%", "gemodel 6.25% 25%", "gemodel 5% 30% 80% 2%", "state 5% 25% 10% 50% 1%"]


@pytest.mark.parametrize(
    ("spec", "rate", "burst"),
    [
        ("20%", 0.2, 1.25),
        ("  Loss RANDOM 20 % ", 0.2, 1.25),
        ("gemodel 20%", 0.2, 1.25),
        ("state 20%", 0.2, 1.25),
        ("0%", 0, 1),
        ("100%", 1, math.inf),
        ("gemodel 6.25% 25%", 0.2, 4),
        ("state 6.25% 25%", 0.2, 4),
        ("gemodel 10% 10% 50%", 0.25, 1 / 0.55),
        ("gemodel 0% 0%", 0, 1),
        ("gemodel 1% 0%", 1, math.inf),
        ("gemodel 100% 100%", 0.5, 1),
        ("state 0% 100% 0% 100% 25%", 0.2, 1),
        # Balance gives the states weights 1, 0.04, 0.2 and 0.01; bursts start at 0.05 + 0.01 + 0.02.
        ("state 5% 25% 10% 50% 1%", 0.21 / 1.25, 0.21 / 0.08),
    ],
)
def test_netem_words_give_the_rate_and_burst_worked_by_hand(spec, rate, burst):
    model = parse_loss(spec)
    assert (model.loss_rate, model.mean_burst) == pytest.approx((rate, burst))


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ("0.2", r'ambiguous.*write "20%" or "0.2%"'),
        ("gemodel 0.1 0.3", "ambiguous"),
        ("20", 'write "20%"'),
        ("101%", "out of range"),
        ("-1%", "out of range"),
        ("nan%", "not a percentage"),
        ("2,5%", "not a percentage"),
        ("", "not a loss model"),
        ("gemodel", "not a loss model"),
        ("bursty 5%", "not a loss model"),
        ("random 20% 25%", "correlation"),
        ("gemodel 1% 2% 3% 4% 5%", "at most 4"),
        ("state 10% 60% 60%", r"p31 \+ p32 is 120%"),
    ],
)
def test_a_bad_spec_is_refused_with_its_reason(spec, reason):
    with pytest.raises(PlanningError, match=reason):
        parse_loss(spec)


def test_a_model_prints_a_spec_that_parses_back_to_it():
    rng = random.Random(1)
    for _ in range(30):
        values = [rng.random() ** 4 / 2 for _ in range(5)]
        bursty = gilbert_elliott(*values[:4])
        for model in (independent(values[0]), bursty, bursty.spaced(3), four_state(*values)):
            assert {parse_loss(str(model))} == {model}
    assert [str(parse_loss(spec)) for spec in SPECS] == SPECS


@pytest.mark.parametrize("spec", SPECS)
def test_samples_show_the_models_statistics(spec):
    model = parse_loss(spec)
    draw = model.sampler(random.Random(2))
    lost = np.array([draw() for _ in range(150_000)])
    bursts = [len(list(run)) for was_lost, run in itertools.groupby(lost.tolist()) if was_lost]
    assert lost.mean() == pytest.approx(model.loss_rate, rel=0.04)
    assert np.mean(bursts) == pytest.approx(model.mean_burst, rel=0.04)
    assert (lost[2:] & lost[1:-1] & lost[:-2]).mean() == pytest.approx(model.all_lost(3), rel=0.1)
    assert (lost[4:] & lost[:-4]).mean() == pytest.approx(model.spaced(4).all_lost(2), rel=0.07)


def test_a_sampler_starts_in_the_stationary_state():
    model, rng = gilbert_elliott(0.001, 0.003), random.Random(3)
    assert np.mean([model.sampler(rng)() for _ in range(4000)]) == pytest.approx(0.25, abs=0.025)


def test_spacing_a_periodic_chain_keeps_its_loss_rate():
    every_other = gilbert_elliott(1, 1).spaced(2)
    assert (every_other.loss_rate, every_other.all_lost(50)) == (0.5, 0.5)


def test_any_chain_has_its_long_run_loss():
    cycle = markov_chain([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [1, 0, 0])
    fork = markov_chain([[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]], [0, 1, 0])
    assert (cycle.loss_rate, fork.loss_rate) == pytest.approx((1 / 3, 0.25))


@pytest.mark.parametrize(
    ("transitions", "losses", "reason"),
    [([[0.5, 0.4], [0, 1]], [0, 1], "sum to 0.9"), ([[1, 0]], [0], "square"), ([[1]], [math.nan], "nan")],
)
def test_a_bad_chain_is_refused(transitions, losses, reason):
    with pytest.raises(PlanningError, match=reason):
        markov_chain(transitions, losses)


@pytest.mark.parametrize(
    ("counts", "spec"),
    [
        ((0, 0, 0), "0%"),
        ((100, 100, 1), "100%"),
        ((1000, 200, 155), "20%"),
        ((1000, 2, 1), "0.2%"),
        ((1000, 200, 50), "gemodel 6.25% 25%"),
        ((312.5, 62.5, 15.625), "gemodel 6.25% 25%"),
    ],
)
def test_a_fit_is_bursty_only_when_the_counts_show_it(counts, spec):
    assert str(fit_counts(*counts)) == spec


@pytest.mark.parametrize("counts", [(10, 11, 1), (10, -1, 0), (math.nan, 1, 1), (10, 1, math.inf)])
def test_impossible_counts_are_refused(counts):
    with pytest.raises(PlanningError, match="not a possible count"):
        fit_counts(*counts)
