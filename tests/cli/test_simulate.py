import json

import pytest
from click.testing import CliRunner

from relayd.cli.simulate import command


def simulate(*arguments):
    result = CliRunner().invoke(command, [*map(str, arguments), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.output)


def test_the_protocol_meets_the_model_within_its_interval():
    report = simulate("--hops", 2, "--batches", 1000)
    assert report["engine"] == "protocol"
    for hop, expected in zip(report["hops"], (12.800, 12.172), strict=True):
        low, high = hop["confidence_interval"]
        assert hop["model_rank"] == pytest.approx(expected, abs=0.001)
        assert low < expected < high < low + 0.4


@pytest.mark.parametrize("recoding", ["systematic", "random"])
@pytest.mark.parametrize("policy", ["adaptive", "baseline"])
def test_with_a_budget_of_16_mean_ranks_are_within_one_percent_of_the_model(policy, recoding):
    flags = "--budget", 16, "--policy", policy, "--recoding", recoding
    hops = simulate(*flags, "--hops", 4, "--mtu", 512, "--batches", 1500)["hops"]
    assert [hop["mean_rank"] for hop in hops] == pytest.approx([hop["model_rank"] for hop in hops], rel=0.01)
    assert [hop["packets_per_batch"] for hop in hops] == pytest.approx([16] * 4, rel=0.01)


def test_a_seed_repeats_a_run():
    first, again, other = (simulate("--hops", 2, "--batches", 100, "--seed", seed) for seed in (1, 1, 2))
    assert first == again
    assert first["hops"] != other["hops"]


def test_each_link_plans_for_its_own_loss():
    hops = simulate("--loss", "5%", "--loss", "40%", "--batches", 500)["hops"]
    assert [hop["mean_rank"] for hop in hops] == pytest.approx([0.95 * 16, 0.6 * 16], rel=0.03)


def test_a_field_that_the_wire_lacks_is_simulated_with_matrices():
    report = simulate("--field", 3, "--batch-size", 1, "--hops", 1, "--batches", 2000)
    assert report["engine"] == "matrices"
    assert report["hops"][0]["mean_rank"] == pytest.approx(
        0.8 * 2 / 3, abs=0.04
    )  # it arrives, and is not zero


def test_the_comparison_ranks_the_schemes_under_bursts():
    (row,) = simulate("--compare", "--loss", "gemodel 6.25% 25%", "--hops", 4, "--batches", 400)
    rates = [row[name] for name in ("plain", "baseline", "adaptive", "interleaved", "top-up", "capacity")]
    assert rates == sorted(rates)
    assert row["plain"] == pytest.approx(0.8**4, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["--field", "6"], 2, "prime power"),
        (["--field", "inf"], 2, "relayd plan"),
        (["--loss", "0.2"], 2, "ambiguous"),
        (["--budget", "nan"], 2, "not a number"),
        (["--loss", "5%", "--loss", "5%", "--hops", "3"], 2, "2 links"),
        (["--loss", "100%"], 1, "no file would"),
        (["--field", "3", "--budget", "auto"], 1, "give --budget a number"),
    ],
)
def test_bad_input_gets_its_cause(arguments, code, cause):
    result = CliRunner().invoke(command, arguments)
    assert (result.exit_code, cause in result.output) == (code, True), result.output
