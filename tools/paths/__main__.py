"""Measure the share of a path's capacity that a file gets, in virtual time.

    python -m tools.paths reference     the named paths
    python -m tools.paths tune          random paths, to try a change on
    python -m tools.paths report        other random paths: look at these only to report a result

A file lasts 60 s at capacity. On random paths it has at most --megabytes, which makes the fastest shorter.
"""

import argparse
import logging
import math
import multiprocessing
import statistics
import sys
from functools import partial

from tools.paths.generate import random_path
from tools.paths.model import Path
from tools.paths.reference import REFERENCE
from tools.paths.simulate import Result, measure, size_for
from tools.sweep import FIRST_SEED, select

MOST_DROPPED, MEDIAN_WANTED, FIFTH_PERCENTILE_WANTED = 0.03, 0.85, 0.70
# Paths whose file has its full length, by the most bits a second of their capacity.
_BANDS = {"under 20 kbit/s": 20e3, "20 to 300 kbit/s": 300e3, "faster": math.inf}
_WHOLE, _CUT = "all with a file of the full length", "with a file cut to --megabytes"
_ONE_CHANNEL = "one shared channel"


def _run(seconds: float, most_bytes: float, case: tuple[int, Path]) -> Result:
    seed, path = case
    return measure(path, size_for(path, seconds, most_bytes), seed)


def _row(name: str, path: Path, result: Result) -> str:
    return (
        f"{name:16}{len(path.hops):5}{8e-6 * path.capacity:10.3f}{1e3 * path.round_trip:8.0f}"
        f"{result.share:7.0%}{result.dropped:9.1%}{result.queue:7.1f}{result.wire_bytes:7.2f}"
        f"  {result.failure}"
    )


def summary(results: list[Result]) -> dict[str, float]:
    shares = sorted(result.share for result in results)
    return {
        "median share": statistics.median(shares),
        "5th percentile": shares[len(shares) // 20],
        "failed": statistics.fmean(bool(result.failure) for result in results),
        "with under 3% dropped": statistics.fmean(result.dropped < MOST_DROPPED for result in results),
        "with a short queue": statistics.fmean(result.queue <= 1 for result in results),
    }


def _print_summary(which: str, results: list[Result]) -> None:
    figures = ", ".join(f"{name} {value:.1%}" for name, value in summary(results).items())
    print(f"{len(results)} paths, {which}: {figures}")


def groups(paths: list[Path], results: list[Result], most_bytes: float) -> dict[str, list[Result]]:
    """Random paths by their capacity, and those that are one channel. An empty group is left out."""
    found: dict[str, list[Result]] = {name: [] for name in (*_BANDS, _WHOLE, _CUT, _ONE_CHANNEL)}
    for path, result in zip(paths, results, strict=True):
        if result.size < most_bytes:
            found[next(name for name, most in _BANDS.items() if 8 * path.capacity < most)].append(result)
        found[_WHOLE if result.size < most_bytes else _CUT].append(result)
        if path.one_channel:
            found[_ONE_CHANNEL].append(result)
    return {name: group for name, group in found.items() if group}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("paths", choices=["reference", *FIRST_SEED])
    add("--count", type=int, default=300, help="random paths")
    add("--only", metavar="NAME", help="one path, by its name or seed; it is printed in full")
    add("--seconds", type=float, default=60.0, help="that a file lasts at capacity")
    add("--megabytes", type=float, default=40.0, help="the largest file on a random path")
    add("--jobs", type=int, help="processes; by default one for each core")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    named = arguments.paths == "reference"
    cases = select(arguments.paths, REFERENCE, random_path, arguments.count, arguments.only)
    if arguments.only:
        for _, path in cases.values():
            print(*path.hops, path.step, sep="\n")
    if not cases:
        parser.error("no path has that name, or --count is under 1")
    most_bytes = math.inf if named else arguments.megabytes * 1e6
    run, results = partial(_run, arguments.seconds, most_bytes), []
    print(f"{'path':16} hops    Mbit/s  rtt ms  share  dropped  queue  bytes")
    with multiprocessing.Pool(arguments.jobs) as pool:
        for (name, (_, path)), result in zip(cases.items(), pool.imap(run, cases.values()), strict=True):
            print(_row(name, path, result), flush=True)
            results.append(result)
    figures = summary(results)
    print()
    _print_summary("all", results)
    if named:
        pairs = zip(cases.values(), results, strict=True)
        met = all(
            each.share >= path.share_wanted and each.dropped < MOST_DROPPED for (_, path), each in pairs
        )
    else:
        for name, group in groups([path for _, path in cases.values()], results, most_bytes).items():
            _print_summary(name, group)
        met = (
            figures["median share"] >= MEDIAN_WANTED and figures["5th percentile"] >= FIFTH_PERCENTILE_WANTED
        )
    met = met and not figures["failed"] and figures["with a short queue"] == 1
    print("targets met" if met else "targets MISSED")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
