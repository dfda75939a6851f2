"""One of the scoreboard's cases through relayd in virtual time, with no key."""

from dataclasses import replace

from tools.scoreboard import virtual
from tools.scoreboard.figures import figures


def measure(case, seed=0):
    run = case.run(case.only, seed)
    return figures(run, virtual.measure(run, keyed=False))


def lasting(case, seconds):
    """The live case, with so many seconds that count."""
    return replace(case, load=replace(case.load, seconds=case.load.counted_from + seconds))
