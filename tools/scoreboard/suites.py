"""The sets of rows that can be run, the draws that each takes, and what each is held against."""

import math
import pathlib
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from tools.scoreboard import generate, paths, rows, schemes
from tools.scoreboard.figures import Figures
from tools.scoreboard.floor import floor
from tools.scoreboard.model import Bulk, Carrier, Case, Draw, Row
from tools.scoreboard.promise import Verdict, promise
from tools.scoreboard.reference import REFERENCE
from tools.scoreboard.scores import Plan, Score, packets

_FIRST_REPORTING_SEED = 1_000_000
_STRETCHES = 4  # of 30 s, which is what the shortest recordings have. Tuning takes the even ones
# A named row takes as many draws as come to so many packets, since a short run is both cheap and noisy.
_PACKETS, _LEAST_DRAWS, _MOST_DRAWS = 12_000, 2, 8
_QUICK_SECONDS = 8.0
_QUICK = "long-stalls", "half-duplex-voice", "key-frames", "narrow-voice", "reordering"

_LEAST_SHARE, _MOST_DROPPED = 0.70, 0.03  # on a random path
_BANDS = {"under 20 kbit/s": 20e3, "20 to 300 kbit/s": 300e3, "faster": math.inf}  # the most bits a second
_WHOLE, _CUT, _SHARED = "all with a file of the full length", "with a file cut to 40 MB", "one shared channel"
_CLOSE = 1.1  # times the better scheme's packets
_LEAST_LOST = 1e-4  # no run is long enough to tell less from none


class Choice(NamedTuple):
    """What the command line chose."""

    report: bool = False
    count: int | None = None  # of draws
    traces: pathlib.Path | None = None
    wanted: Callable[[str], bool] = lambda name: True
    real: bool = False

    def draws(self, usual: int) -> list[Draw]:
        first = _FIRST_REPORTING_SEED * self.report
        return [Draw(first + n, (2 * n + self.report) % _STRETCHES) for n in range(self.count or usual)]


class Suite(NamedTuple):
    about: str
    plan: Callable[[Choice], Plan]
    judge: Callable[[Score], Iterable[Verdict]]
    beside: str = "bare"  # what relayd is held against
    needed: float | None = None  # for random rows, the share of the draws that must hold every line
    summarise: Callable[[list[Score]], Iterable[str]] = lambda scores: ()


def _named(named: dict[str, Row], choice: Choice) -> Plan:
    plan = {}
    for name in filter(choice.wanted, named):
        first = named[name](Draw(0, 0))
        if first.busy and not choice.real:  # virtual time has no cores to keep busy
            continue
        usual = round(_PACKETS / packets(first))
        plan[name] = {
            draw: named[name](draw) for draw in choice.draws(min(max(usual, _LEAST_DRAWS), _MOST_DRAWS))
        }
    return plan


def _links(choice: Choice) -> Plan:
    return _named((rows.recorded(choice.traces) if choice.traces else {}) | rows.MADE_UP | rows.LONG, choice)


def _reference(choice: Choice) -> Plan:
    return _named({name: lambda _, case=case: case for name, case in REFERENCE.items()}, choice)


def _quick(choice: Choice) -> Plan:
    def shortened(case: Case) -> Case:
        load = replace(case.load, seconds=_QUICK_SECONDS)
        return replace(case, load=replace(load, size=None) if isinstance(load, Bulk) else load)

    return {
        name: {draw: shortened(rows.MADE_UP[name](draw)) for draw in choice.draws(1)}
        for name in filter(choice.wanted, _QUICK)
    }


def _random(make: Callable[[int], dict[str, Case]], usual: int) -> Callable[[Choice], Plan]:
    """Each draw has rows of its own, whose names start with its seed."""

    def plan(choice: Choice) -> Plan:
        cases = ((draw, *each) for draw in choice.draws(usual) for each in make(draw.seed).items())
        every = {f"{draw.seed}/{name}": {draw: case} for draw, name, case in cases}
        return {name: every[name] for name in filter(choice.wanted, every)}

    return plan


def _judge_file(score: Score) -> Iterator[Verdict]:
    ours, (hops,) = score.mean(Carrier.FILE), score.case.paths
    note = (
        f"{len(hops)} hops, {paths.capacity(hops) / paths.MBIT:.3f} Mbit/s, round trip "
        f"{1e3 * paths.round_trip(hops):.0f} ms; dropped {ours.dropped:.1%}"
    )
    yield Verdict("a file's share", "share", None, ours.share, _LEAST_SHARE, note=note)


def summary(files: list[Figures]) -> dict[str, float]:
    shares = sorted(each.share for each in files)
    return {
        "median share": statistics.median(shares),
        "5th percentile": shares[len(shares) // 20],
        "failed": statistics.fmean(not each.finished for each in files),
        "with under 3% dropped": statistics.fmean(each.dropped < _MOST_DROPPED for each in files),
    }


def groups(case: Case) -> list[str]:
    """Those that a random file is counted in."""
    (hops,) = case.paths
    band = next(name for name, most in _BANDS.items() if 8 * paths.capacity(hops, at=0) < most)
    found = [band, _WHOLE] if case.load.size < generate.MOST_FILE_BYTES else [_CUT]
    return ["all", *found, *[_SHARED] * bool(hops[0].forward.shared)]


def _summarise_files(scores: list[Score]) -> Iterator[str]:
    for group in ("all", *_BANDS, _WHOLE, _CUT, _SHARED):
        if files := [score.mean(Carrier.FILE) for score in scores if group in groups(score.case)]:
            figures = ", ".join(f"{name} {value:.1%}" for name, value in summary(files).items())
            yield f"{len(files)} paths, {group}: {figures}"


def _judge_load(score: Score) -> Iterator[Verdict]:
    """Beside the better of selective repeat and a block code, for the same delivery and latency."""
    ours, ((draw, case),) = score.mean(Carrier.TUNNEL), score.cases.items()
    task = schemes.Task([hop.forward for hop in case.paths[0]], case.latency)
    times = [time for time in case.load.times() if time >= case.load.counted_from]
    same = task, times, max(1 - ours.in_time, _LEAST_LOST), draw.seed
    best = min(schemes.selective_repeat(*same), schemes.block_code(*same))
    note = f"{len(task.links)} hops, {ours.in_time:.2%} within {1e3 * case.latency:.0f} ms"
    if math.isinf(best):
        yield Verdict(
            "packets a datagram", "ratio", None, ours.packets, note=f"{note}, which neither scheme can"
        )
    else:
        yield Verdict("packets a datagram", "ratio", best, ours.packets, most=_CLOSE * best, note=note)


SUITES = {
    "links": Suite("recorded links, made-up links, and TCP over long links", _links, promise),
    "reference": Suite("the reference paths and loads, against 0.2.0's scores", _reference, floor, "0.2.0"),
    "shapes": Suite(
        "20 random links that stall, wander, hand over, take turns or queue deeply",
        _random(generate.random_shape, 20),
        promise,
        needed=19 / 20,
    ),
    "paths": Suite(
        "a file on each of 300 random lossy paths",
        _random(lambda seed: {"file": generate.random_file(seed)}, 300),
        _judge_file,
        "",
        0.95,
        _summarise_files,
    ),
    "loads": Suite(
        "80 random live loads, beside selective repeat and a block code",
        _random(lambda seed: {"live": generate.random_load(seed)}, 80),
        _judge_load,
        "schemes",
        0.9,
    ),
    "quick": Suite("a short form of five made-up links", _quick, promise),
}
