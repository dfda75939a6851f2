"""Measure relayd beside its peers. Tables go to stdout as Markdown, and progress to stderr."""

import argparse
import importlib
import json
import os
import platform
import re
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from relayd import __version__
from relayd.native import field
from tools.bench.report import Options, Section
from tools.netlab.hosts import exit_on_signals

SECTIONS = (
    "relay",
    "tunnel-cpu",
    "ip",
    "overload",
    "file",
    "folders",
    "kernel",
    "outer",
    "planning",
    "chain",
    "tunnel",
    "video",
    "tcp",
    "hosts",
)


def hardware() -> dict[str, Any]:
    model = re.search(r"^(?:model name|Model)\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "linux": platform.release(),
        "python": platform.python_version(),
        "relayd": __version__,
        "kernel": field.kernel(),
        "load": round(os.getloadavg()[0], 2),
    }


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tools.bench", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    add("--json", type=Path, metavar="FILE", default=Path("build/bench.json"), help="default: %(default)s")
    add("--quick", action="store_true", help="one short round: shows that it all runs, and little more")
    add("--rounds", type=int, metavar="N", help="runs behind each median; 3 by default")
    add("--only", default="", metavar="REGEX", help="run only the cases whose names match")
    add("--udpspeeder", default="", metavar="PATH", help="UDPspeeder's binary, to include it as a peer")
    add(
        "--attach",
        default="",
        metavar="COMMAND",
        help="run this on each relayd process while `relay` or `tunnel-cpu` measures it, and end it with "
        "SIGINT: 'perf record -g -o perf.{pid} -p {pid}'",
    )
    arguments = parser.parse_intermixed_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.udpspeeder and not shutil.which(arguments.udpspeeder):
        parser.error(f"--udpspeeder: {arguments.udpspeeder} is not a program")
    if not shutil.which("cc"):
        parser.error("the benchmarks need a C compiler, `cc`")
    try:
        re.compile(arguments.only)
    except re.error as error:
        parser.error(f"--only: {error}")
    return arguments


def main() -> int:
    """A missed target is a result. Only a case that could not be measured makes the exit code 1."""
    arguments = parse()
    exit_on_signals()
    rounds = arguments.rounds or (1 if arguments.quick else 3)
    options = Options(arguments.quick, rounds, arguments.only, arguments.attach, arguments.udpspeeder)
    results: dict[str, Any] = {
        "hardware": hardware(),
        "quick": options.quick,
        "rounds": rounds,
        "sections": {},
    }
    arguments.json.parent.mkdir(parents=True, exist_ok=True)
    print(
        "# relayd {relayd}\n\n{cpu}, {cores} cores, {memory_gib} GiB; Linux {linux}, Python {python}; "
        "GF(256) kernel {kernel}; load {load} at the start.".format(**results["hardware"]),
        "A quick run: too short to judge by." if options.quick else f"Medians of {rounds} unless stated.",
        flush=True,
    )
    for name in arguments.sections or SECTIONS:
        section, started = Section(options), time.monotonic()
        importlib.import_module(f"tools.bench.{name.replace('-', '_')}").run(section)
        print(f"\n## {name}\n\n{section.markdown()}", flush=True)
        results["sections"][name] = section.data() | {"seconds": round(time.monotonic() - started, 1)}
        arguments.json.write_text(json.dumps(results, indent=2, ensure_ascii=False) + "\n")
    return int(any(section["failed"] for section in results["sections"].values()))


if __name__ == "__main__":
    sys.exit(main())
