"""Measure what a tunnel delivers in time and what that costs, in virtual time.

    python -m tools.live reference     the named loads, against their targets
    python -m tools.live tune          random loads, to try a change on
    python -m tools.live report        other random loads: look at these only to report a result

Beside relayd's packets a datagram stand those of selective repeat and of a block code on each hop, for the
same delivery within the same latency.
"""

import argparse
import logging
import math
import multiprocessing
import statistics
import sys
from functools import partial
from typing import NamedTuple

from relayd.protocol.settings import LinkSettings
from tools.live import schemes
from tools.live.generate import random_load
from tools.live.model import Load
from tools.live.reference import REFERENCE
from tools.live.simulate import Result, measure
from tools.sweep import FIRST_SEED, select

CLOSE, CLOSE_WANTED = 1.1, 0.9  # times the better scheme's packets; on this share of the loads
_LEAST_LOST = 1e-4  # no run is long enough to tell less from none
_LEAST_SECONDS = 4.0  # two key frames


class Row(NamedTuple):
    ours: Result
    selective_repeat: float
    block_code: float

    @property
    def ratio(self) -> float:
        """0 if neither scheme can deliver as much."""
        return self.ours.packets / min(self.selective_repeat, self.block_code)


def compare(datagrams: int, link: LinkSettings, case: tuple[int, Load]) -> Row:
    seed, load = case
    seconds = max(datagrams / load.rate, _LEAST_SECONDS)
    ours = measure(load, seconds, seed, link)
    same = load, load.times(seconds), max(1 - ours.delivered, _LEAST_LOST), seed
    return Row(ours, schemes.selective_repeat(*same), schemes.block_code(*same))


def misses(load: Load, result: Result) -> list[str]:
    """The targets that it misses."""
    costs = (name for name in ("cost", "cost_back", "packets") if getattr(load.wanted, name))
    missed = [name for name in costs if getattr(result, name) > getattr(load.wanted, name)]
    missed += ["delivered"] * (result.delivered < load.wanted.delivered) + ["order"] * bool(result.faults)
    # A full link's queue is the network's delay, and counts against `delivered`.
    return missed + ["latency"] * (result.longest > load.latency and not load.is_rate_limited)


def _line(name: str, load: Load, row: Row) -> str:
    ours = row.ours
    return (
        f"{name:12}{len(load.links):5}{load.rate:6.0f}{load.size:6}{1e3 * load.latency:8.0f}"
        f"{ours.delivered:10.2%}{1e3 * ours.median:7.1f}{1e3 * ours.longest:8.1f}{ours.cost:6.2f}"
        f"{ours.cost_back:6.2f}{ours.packets:8.2f}{row.selective_repeat:7.2f}{row.block_code:7.2f}"
        f"  {' '.join(misses(load, ours))}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("loads", choices=["reference", *FIRST_SEED])
    add("--count", type=int, default=100, help="random loads")
    add("--only", metavar="NAME", help="one load, by its name or seed; it is printed in full")
    add("--datagrams", type=int, default=10_000, help="that count, in each load")
    add("--policy", choices=["adaptive", "baseline"], default="adaptive")
    add("--jobs", type=int, help="processes; by default one for each core")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    named = arguments.loads == "reference"
    cases = select(arguments.loads, REFERENCE, random_load, arguments.count, arguments.only)
    if arguments.only:
        print(*(load for _, load in cases.values()))
    if not cases:
        parser.error("no load has that name, or --count is under 1")
    run, rows = (
        partial(compare, arguments.datagrams, LinkSettings(adaptive=arguments.policy == "adaptive")),
        [],
    )
    heads = "hops  rate bytes latency delivered median longest  cost  back packets repeat  block  missed"
    print(f"{'load':12} {heads}")
    with multiprocessing.Pool(arguments.jobs) as pool:
        for (name, (_, load)), row in zip(cases.items(), pool.imap(run, cases.values()), strict=True):
            print(_line(name, load, row), flush=True)
            rows.append(row)
    missed = [misses(load, row.ours) for (_, load), row in zip(cases.values(), rows, strict=True)]
    close = statistics.fmean(row.ratio <= CLOSE for row in rows)
    ratios = [row.ratio for row in rows if row.ratio] or [math.nan]
    print(
        f"\n{len(rows)} loads: {close:.0%} within {CLOSE - 1:.0%} of the better scheme, at a median of "
        f"{statistics.median(ratios):.2f} times; {sum('delivered' not in each for each in missed)} met their "
        f"delivery, and {sum('latency' in each or 'order' in each for each in missed)} broke latency or order"
    )
    met = not any(missed) if named else close >= CLOSE_WANTED
    print("targets met" if met else "targets MISSED")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
