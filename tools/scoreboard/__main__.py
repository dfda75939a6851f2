"""Measure relayd beside the bare link, and mark each line of the promise as held or not.

The exit code is 0 if all is held, 1 if not, and 2 for bad usage. docs/scoreboard.md has the method.
"""

import argparse
import json
import logging
import pathlib
import sys
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial

from tools.scoreboard import floor, report
from tools.scoreboard.promise import soundness
from tools.scoreboard.scores import MeasureAll, Plan, in_virtual_time, score
from tools.scoreboard.suites import SUITES, Choice


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number from 1 up")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    suites = "suites:\n" + "\n".join(f"  {name:12}{suite.about}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        "python -m tools.scoreboard",
        description=__doc__,
        epilog=suites,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suite", nargs="?", choices=SUITES, default="links", help="by default, links")
    add("--traces", type=pathlib.Path, metavar="DIR", help="recordings; without it, their rows are left out")
    add("--rows", action="append", metavar="GLOB", help="only rows with such a name; it can be repeated")
    add("--report", action="store_true", help="the seeds and stretches that nothing may be tuned on")
    add("--draws", type=_positive, metavar="N", help="of each row, or of random links")
    add("--real", action="store_true", help="real processes and the kernel's TCP; a named row is drawn once")
    add("--policy", choices=["adaptive", "baseline"], help="give every node this --policy")
    add(
        "--jobs", type=_positive, metavar="N", help="processes for virtual time; by default one for each core"
    )
    add("--json", type=pathlib.Path, metavar="FILE", help="also write every draw's figures there")
    add("--save-floor", action="store_true", help="with reference: replace the saved scores with these")
    return parser


def _plan(arguments: argparse.Namespace) -> Plan:
    """Raises OSError or ValueError for a recording that cannot be used."""
    suite, globs = SUITES[arguments.suite], arguments.rows or ["*"]
    count = arguments.draws or (1 if arguments.real and suite.needed is None else None)
    choice = Choice(
        arguments.report,
        count,
        arguments.traces,
        lambda name: any(fnmatch(name, g) for g in globs),
        arguments.real,
    )
    return {
        name: {draw: replace(case, policy=arguments.policy) for draw, case in cases.items()}
        for name, cases in suite.plan(choice).items()
    }


def _measurer(arguments: argparse.Namespace) -> MeasureAll:
    if not arguments.real:
        return partial(in_virtual_time, jobs=arguments.jobs)
    from tools.netlab.hosts import exit_on_signals
    from tools.scoreboard.real import measure_all

    exit_on_signals()
    return measure_all


def main(words: list[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(words)
    suite = SUITES[arguments.suite]
    if arguments.save_floor and (arguments.suite != "reference" or arguments.rows or arguments.real):
        parser.error("--save-floor takes the whole suite reference, in virtual time")
    try:
        plan = _plan(arguments)
        if arguments.json:
            arguments.json.touch()  # so that a bad path shows now, and not after minutes of work
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if not plan:
        parser.error("no row has such a name; the recorded links need --traces, and busy-cores needs --real")
    scores = score(plan, _measurer(arguments))
    if arguments.save_floor:
        floor.save(scores := list(scores))
    print(report.heading(suite))
    rows = []
    for each in scores:
        rows.append(report.Judged(each, [*suite.judge(each), *soundness(each)]))
        print(*report.lines(rows[-1]), sep="\n", flush=True)
    held, text = report.conclusion(suite, rows)
    if arguments.suite == "links" and not arguments.traces:
        text.append("the recorded links were left out; give --traces")
    print("", *text, "held" if held else "NOT HELD", sep="\n")
    if arguments.json:
        about = {"suite": arguments.suite, "real": arguments.real, "report": arguments.report, "held": held}
        found = {row.score.name: report.as_json(row) for row in rows}
        arguments.json.write_text(json.dumps(about | {"rows": found}, indent=1) + "\n")
    return int(not held)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
