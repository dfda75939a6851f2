import math
import sys

import numpy as np
import pytest

from relayd.lab.matrices import matrix_ranks, simulate_ranks
from relayd.planning import PlanningError, gain_table, independent, line_ranks, parse_loss

galois = pytest.importorskip("galois")


@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (5, 2)])
def test_elimination_agrees_with_galois(shape):
    matrices = galois.GF(3).Random((40, *shape), seed=1)
    assert list(matrix_ranks(matrices)) == [np.linalg.matrix_rank(matrix) for matrix in matrices]


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("field", "packets"), [(2, 3), (2, 7), (3, 5), (4, 5)])
def test_expected_ranks_match_real_random_matrices(field, packets, systematic):
    loss = independent(0.2)
    [ranks] = simulate_ranks([loss], 4, field, packets, systematic=systematic, batches=5000, seed=1)
    expected = gain_table(loss, 4, field, systematic=systematic).expected_rank(4, packets)
    assert np.mean(ranks) == pytest.approx(expected, abs=4 * np.std(ranks) / math.sqrt(len(ranks)))


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("systematic", [False, True])
def test_ranks_along_unequal_links_follow_the_model(adaptive, systematic):
    losses = [parse_loss(spec) for spec in ("10%", "gemodel 6.25% 25%", "30%")]
    options = {"adaptive": adaptive, "systematic": systematic}
    simulated = simulate_ranks(losses, 6, 3, 6.5, batches=6000, seed=2, **options)
    for ranks, shares in zip(simulated, line_ranks(losses, 6, 6.5, 3, **options), strict=True):
        assert np.bincount(ranks, minlength=7) / len(ranks) == pytest.approx(shares, abs=0.025)
    assert (np.diff(simulated, axis=0) <= 0).all()


def test_a_seed_fixes_the_run():
    first, again, other = (simulate_ranks([independent(0.2)], 4, 3, 4, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


def test_a_dead_link_leaves_every_later_rank_at_zero():
    losses = [independent(0), independent(1), independent(0)]
    assert simulate_ranks(losses, 4, 3, 4, systematic=True, batches=2) == [[4, 4], [0, 0], [0, 0]]


def test_an_infinite_field_is_refused():
    with pytest.raises(PlanningError, match="infinite field"):
        simulate_ranks([independent(0.2)], 4, math.inf, 4)


def test_without_galois_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "galois", None)
    with pytest.raises(ImportError, match=r"relayd\[fields\]"):
        simulate_ranks([independent(0.2)], 4, 3, 4)
