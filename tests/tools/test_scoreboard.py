"""The scoreboard: its short form on today's core, and that each of its verdicts can go either way."""

import json
from dataclasses import replace

import pytest

from relayd.lab.shapes import Opportunities
from tools.scoreboard import floor, generate, report, rows, virtual
from tools.scoreboard.__main__ import main
from tools.scoreboard.figures import Figures, figures
from tools.scoreboard.model import Carrier, Case, Draw, KeyFrames, Live, Result
from tools.scoreboard.paths import link, path
from tools.scoreboard.promise import Verdict, promise, soundness
from tools.scoreboard.reference import REFERENCE
from tools.scoreboard.scores import Column, Score, score
from tools.scoreboard.suites import SUITES, Choice


def test_the_short_form_holds_every_line(tmp_path, capsys):
    assert main(["quick", "--jobs", "1", "--json", str(tmp_path / "out")]) == 0, capsys.readouterr().out
    found = json.loads((tmp_path / "out").read_text())["rows"]
    lines = [(name, each["line"], each["held"]) for name, row in found.items() for each in row["lines"]]
    assert sum(held is not None for *_, held in lines) >= 10


def scored(name, case=None, **columns):
    """A keyword is a carrier, and after it the number of a path that it has alone."""
    draws = {
        Column(Carrier(key.rstrip("01")), int(key[-1]) if key[-1].isdigit() else None): [Figures(**values)]
        for key, values in columns.items()
    }
    return Score(name, {Draw(0, 0): case or rows.MADE_UP[name](Draw(0, 0))}, draws)


def missed(verdicts):
    return [each.line for each in verdicts if each.held is False]


@pytest.mark.parametrize(
    ("cubic", "file", "tun", "queue", "lines"),
    [
        (0.6, 0.72, 0.51, 0.1, []),
        (0.6, 0.71, 0.51, 0.1, ["file"]),
        (0.6, 0.72, 0.50, 0.1, ["TCP in --tun"]),
        (0.6, 0.72, 0.51, 0.11, ["queue under a file"]),
    ],
)
def test_bulk_lines_are_held_at_their_bounds_and_no_further(cubic, file, tun, queue, lines):
    bare = {"cubic": {"share": cubic, "queue": 0.1}, "bbr": {"share": 0.8}}
    row = scored("deep-queue", **bare, file={"share": file, "queue": queue}, tun={"share": tun})
    assert missed(promise(row)) == lines


@pytest.mark.parametrize(("cubic", "lines"), [(0.84, []), (0.85, ["queue under a file"])])
def test_the_queue_is_not_judged_where_random_loss_holds_cubic_back(cubic, lines):
    full, case = {"share": 1, "queue": 0.1}, rows.LONG["3-hop-fetch/20MB"](Draw(0, 0))
    assert missed(promise(scored("", case, cubic={"share": cubic}, bbr=full, file=full, tun=full))) == lines


@pytest.mark.parametrize(
    ("name", "bare", "delivered", "delay", "lines"),
    [
        ("after-a-dip", 1, 0.997, 0.045, []),
        ("after-a-dip", 1, 0.996, 0.046, ["live, delivered", "live, median delay"]),
        ("after-a-dip", 0.98, 0.98, 1, []),
        ("reordering", 1, 1, 0.1, []),
        ("reordering", 1, 1, 0.101, ["live, median delay"]),
        ("narrow-voice", 1, 1, 0.1, []),
        ("narrow-voice", 0.98, 1, 0.101, ["live, standing queue"]),
    ],
)
def test_live_lines_are_held_at_their_bounds_and_no_further(name, bare, delivered, delay, lines):
    udp = {"delivered": bare, "median": 0.02, "standing": 0.02}
    row = scored(name, udp=udp, tunnel={"delivered": delivered, "median": delay, "standing": delay})
    assert missed(promise(row)) == lines


@pytest.mark.parametrize("is_worse", [False, True])
def test_a_thin_flow_and_several_paths_are_held_against_their_own_measures(is_worse):
    thin = scored(
        "deep-queue/thin", cubic={"slow": 2, "delivered": 1}, tun={"slow": 2 + is_worse, "delivered": 1}
    )
    both = scored(
        "radio-and-modem", file0={"goodput": 3}, file1={"goodput": 5}, file={"goodput": 5 - is_worse}
    )
    assert (
        missed([*promise(thin), *promise(both)]) == ["thin flow, 95th percentile", "several paths"] * is_worse
    )


def test_a_failed_run_or_a_changed_datagram_is_never_held():
    plan = SUITES["quick"].plan(Choice(wanted=lambda name: name == "key-frames"))
    (row,) = score(plan, lambda runs: [Result(failure="no root"), Result(faults=1)])
    assert missed(soundness(row)) == ["every run ends well", "nothing repeated or changed"]
    assert len(report.lines(report.Judged(row, list(promise(row))))) == 2


def test_the_floor_has_several_seeds_of_every_reference_row_and_can_be_fallen_under():
    assert floor.saved().keys() == REFERENCE.keys()
    for name, seeds in floor.saved().items():
        assert len(seeds["seeds"]) >= 3
        same = {key: sum(values) / len(values) for key, values in seeds.items() if key != "seeds"}
        worse = {
            key: 1.11 * value if key == "cost" else min(seeds[key]) - 0.031 for key, value in same.items()
        }
        for values, held in ((same, True), (worse, False)):
            row = scored(name, REFERENCE[name], **{REFERENCE[name].only: values | {"cost_back": 0}})
            assert {each.held for each in floor.floor(row)} == {held}


@pytest.mark.parametrize(("bad", "held"), [(1, True), (2, False)])
def test_19_of_20_random_shapes_must_hold_all_their_lines(bad, held):
    judged = [
        report.Judged(Score(name, cases), [Verdict("line", "share", 1, next(iter(cases)).seed, least=bad)])
        for name, cases in SUITES["shapes"].plan(Choice()).items()
    ]
    assert report.conclusion(SUITES["shapes"], judged)[0] == held


def test_tuning_and_reporting_share_no_seed_and_no_stretch():
    tuning, reporting = (Choice(report).draws(300) for report in (False, True))
    for one, other in zip(zip(*tuning, strict=True), zip(*reporting, strict=True), strict=True):
        assert len(set(one)) > 1
        assert not set(one) & set(other)


def test_random_shapes_repeat_and_put_every_load_on_every_shape():
    assert generate.random_shape(3) == generate.random_shape(3)
    names = {name for seed in range(200) for name in generate.random_shape(seed)}
    assert names == {
        f"{shape}/{load}" for shape in generate.SHAPES for load in ("bulk", "thin", *generate.LOADS)
    }


def test_a_recorded_row_takes_its_stretch_from_the_folder_that_it_is_given(tmp_path, capsys):
    (tmp_path / "mahimahi").mkdir()
    for way in ("up", "down"):  # 1.2 Mbit/s for 30 s, and then half of that
        times = [*range(0, 30_000, 10), *range(30_000, 60_000, 20)]
        (tmp_path / f"mahimahi/Verizon-LTE-short.{way}").write_text("\n".join(map(str, times)))
    row = rows.recorded(tmp_path)["verizon/stream"]
    assert [row(Draw(0, n)).load.frame_rate for n in (0, 1)] == pytest.approx([75_000 / 1228, 37_500 / 1228])
    for name, words in [("verizon/stream", "nothing after 60 s"), ("att/*", "No such file"), ("x", "no row")]:
        with pytest.raises(SystemExit, match="2"):
            main(["--traces", str(tmp_path), "--rows", name])
        assert words in capsys.readouterr().err


def test_orbits_first_three_files_go_forward_and_the_next_three_back(tmp_path):
    (tmp_path / "orbit").mkdir()
    for lost in range(6):
        (tmp_path / f"orbit/{lost}").write_text("".join(f"{n} 20\n" for n in range(lost, 300)))
    (hops,) = rows.recorded(tmp_path)["orbit/bulk"](Draw(0, 0)).paths
    assert [[sum(way.erasures) for way in hop] for hop in hops] == [[0, 3], [1, 4], [2, 5]]


def test_a_virtual_packet_misses_a_recordings_chance_at_time_0_as_a_real_one_does():
    hops = path(link(None, 10, capacity=Opportunities((0, 50), 1000)))
    run = Case((hops,), Live(1, 100, 1)).run(Carrier.UDP, 0)
    assert virtual.measure(run).delays == pytest.approx([0.06], abs=1e-4)


def test_the_draws_of_long_stalls_spread_over_the_period():
    cases = map(rows.MADE_UP["long-stalls"], Choice(report=True).draws(8))
    assert {int(4 * case.paths[0][0].forward.stalls.phase) for case in cases} == {0, 1, 2, 3}


def test_a_row_with_busy_cores_is_only_for_real_processes(capsys):
    assert "busy-cores" in SUITES["links"].plan(Choice(real=True))
    with pytest.raises(SystemExit, match="2"):
        main(["--rows", "busy-cores"])
    assert "busy-cores needs --real" in capsys.readouterr().err


def test_live_figures_leave_out_what_is_not_counted():
    load = Live(1, 100, 4, frame=1, key_frames=KeyFrames(2, 2), counted_from=1)
    run = Case((path(link(None, 10)),), load, latency=0.05).run(Carrier.TUNNEL, 0)
    found = figures(run, Result(delays=(None, None, 0.02, 0.03, None, 0.07)))
    assert (found.delivered, found.in_time, found.whole_key_frames) == (0.75, 0.5, 0)
    assert (found.whole_frames, found.median, found.longest_added) == pytest.approx((2 / 3, 0.03, 0.06))


@pytest.mark.parametrize("echo", [False, True])
def test_a_bare_path_loses_and_delays_as_its_hops_do_together(echo):
    case = rows.MADE_UP["telemetry"](Draw(0, 0))
    run = replace(case, load=replace(case.load, echo=echo)).run(Carrier.UDP, 0)
    found, hops = figures(run, virtual.measure(run)), 4 if echo else 2
    assert found.delivered == pytest.approx(0.95**hops, abs=0.025)
    assert found.median == pytest.approx(hops * (0.02 + 68 / 7200))
