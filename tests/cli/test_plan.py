import json
import shlex
import sys

import pytest
from click.testing import CliRunner

from relayd.cli.plan import command

EXAMPLE = "--ranks 0.0625,0.25,0.375,0.25,0.0625 --budget 4 --field inf --loss 20%"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text("0,0,0\n0,1,1\n0,1,1.8\n")
    (tmp_path / "convex.csv").write_text("0,0,0\n0,0,0.8\n")
    (tmp_path / "binary").write_bytes(b"\x89PNG")
    return tmp_path


def run(arguments):
    return CliRunner().invoke(command, shlex.split(arguments), catch_exceptions=False)


def report(arguments):
    result = run(f"{arguments} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_json_for_one_node_gives_the_worked_example():
    answer = report(EXAMPLE)
    assert answer["recoding_numbers"] == pytest.approx([0, 2.25, 4, 6, 7])
    assert answer["multiplier"] == pytest.approx(0.032)
    assert answer["expected_rank"] == pytest.approx(
        0.25 * 0.968 + 0.375 * 1.9712 + 0.25 * 2.981376 + 0.247600
    )
    assert answer["distribution"][1] == pytest.approx({"2": 0.75, "3": 0.25})


def test_the_table_for_one_node_has_a_row_for_each_rank():
    rows = [line.split() for line in run(EXAMPLE).stdout.splitlines()]
    assert ["1", "0.2500", "2.25", "0.968"] in rows


def test_unspent_budget_is_pointed_out():
    assert "Only 2 of the budget" in run("--loss 0% --ranks 0,0,1 --budget 1e6 --field inf").stdout


def test_a_path_gives_each_schemes_rate_and_the_header_cost():
    answer = report("--loss 20% --hops 8")
    expected = {"adaptive": 10.894 / 16, "baseline": 10.422 / 16, "forwarding": 0.8**8, "capacity": 0.8}
    assert answer["hops"][-1]["rates"] == pytest.approx(expected, abs=1e-4)
    assert answer["rate"] == pytest.approx(10.894 / 16 * (1400 - 28 - 16 - 16) / 1400, abs=1e-4)

    best = answer["best"]
    again = report(f"--loss 20% --hops 8 --batch-size {best['batch_size']} --budget {best['budget']}")
    assert answer["rate"] < again["rate"] == pytest.approx(best["rate"])


@pytest.mark.parametrize(("field", "coefficients"), [(2, 2), (3, 4), (16, 8), ("inf", 16), (65536, 32)])
def test_coefficients_cost_their_bits(field, coefficients):
    answer = report(f"--loss 0% --recoding systematic --field {field} --mtu 500")
    assert answer["rate"] == pytest.approx((500 - 44 - coefficients) / 500)


def test_the_table_for_a_path_has_a_row_for_each_link():
    rows = [line.split() for line in run("--loss 20% --loss 20%").stdout.splitlines()]
    assert ["2", "20%", "12.172", "0.761", "0.744", "0.640", "0.800"] in rows


def test_interleaving_spaces_out_bursts():
    answer = report("--loss 'gemodel 6.25% 25%' --hops 8 --interleave 8")
    assert answer["expected_rank"] == pytest.approx(10.79, abs=0.005)


@pytest.mark.parametrize("arguments", ["--loss 100% --hops 2", "--loss 20% --budget 0", "--loss 20% --cap 0"])
def test_a_path_that_carries_nothing_has_rate_zero(arguments):
    assert report(arguments)["rate"] == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_trace_is_fitted(folder, encoding):
    (folder / "trace").write_text(("0" * 16 + "1111\n") * 50, encoding=encoding, newline="\r\n")
    assert report("--trace trace --ranks 0,1")["loss"] == "gemodel 6.25% 25%"


def test_a_users_table_is_solved():
    answer = report("--table table.csv --ranks 0,1,1 --budget 1.5")
    assert (answer["recoding_numbers"], answer["expected_rank"]) == ([0, 1, 2], pytest.approx(1.4))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("", "one of --loss, --trace or --table"),
        ("--loss 0.2", 'write "20%" or "0.2%"'),
        ("--loss 20% --field 6", "not a prime power"),
        ("--loss 20% --field big", "not a field size"),
        ("--loss 20% --ranks 1,-1", "rank 1 is -1"),
        ("--loss 20% --ranks 1,nan", "rank 1 is nan"),
        ("--loss 20% --ranks 1,,2", "not a number"),
        ("--loss 20% --ranks 1", "each rank"),
        ("--loss 20% --budget nan", "budget is nan"),
        ("--loss 20% --ranks 0,1 --batch-size 4", "4 by --batch-size, 1 by --ranks"),
        ("--loss 20% --ranks 0,1 --hops 2", "one node"),
        ("--loss 20% --loss 5% --hops 3", "2 links"),
        ("--loss 20% --mtu 20", "no room"),
        ("--table convex.csv", "convex.csv: expected rank is not concave at r=1, t=1"),
        ("--table table.csv --field 2", "--field cannot change"),
        ("--trace table.csv", "table.csv: line 3"),
        ("--trace binary", "not UTF-8"),
        ("--trace absent", "does not exist"),
    ],
)
def test_bad_usage_exits_with_2_and_the_reason(arguments, reason):
    result = run(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert reason in result.stderr


def test_a_plot_shows_the_water_line_and_each_scheme(folder):
    pytest.importorskip("matplotlib")
    answer = report("--loss 20% --hops 3 --plot path.svg")
    drawing = (folder / "path.svg").read_text(encoding="utf-8")
    for label in (f"λ = {answer['multiplier']:.3g}", "adaptive", "baseline", "forwarding", "capacity"):
        assert label in drawing


@pytest.mark.parametrize(
    ("name", "code", "reason"), [("plot.doc", 2, "not supported"), ("absent/plot.png", 1, "cannot write")]
)
def test_a_plot_that_cannot_be_saved_says_why(name, code, reason):
    pytest.importorskip("matplotlib")
    result = run(f"{EXAMPLE} --plot {name}")
    assert result.exit_code == code
    assert reason in result.stderr


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = run(f"{EXAMPLE} --plot plot.png")
    assert result.exit_code == 1
    assert "relayd[plot]" in result.stderr
