"""Fuzz the parsers, the protocol roles and the C, under ASan and UBSan."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.fuzz import sanitizers
from tools.fuzz.cases import TARGETS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"by default all: {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=float, default=10, help="for each target (default 10)")
    parser.add_argument("--seed", type=int, default=0, help="of the first case; each next case adds 1")
    parser.add_argument(
        "--no-sanitizers", action="store_true", help="use the installed C: more cases a second"
    )
    options = parser.parse_args()
    for name in options.targets:
        if name not in TARGETS:
            parser.error(f"{name} is not a target; choose from {', '.join(TARGETS)}")
    try:
        environment = {} if options.no_sanitizers else sanitizers.prepare()
    except sanitizers.BuildError as error:
        parser.exit(1, f"error: {error}\n")
    passed = [_run(name, options.seed, options.seconds, environment) for name in options.targets or TARGETS]
    return int(not all(passed))


def _run(name: str, seed: int, seconds: float, environment: dict[str, str]) -> bool:
    """A sanitizer ends the process that it catches, so each target has its own."""
    with tempfile.NamedTemporaryFile(prefix="relayd-fuzz-") as progress:
        code = subprocess.call(
            [sys.executable, "-m", "tools.fuzz.cases", name, str(seed), str(seconds), progress.name],
            cwd=sanitizers.ROOT,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment,
        )
        unfinished = Path(progress.name).read_text().strip()
    if unfinished:
        print(f"{name}: crashed or hung; repeat it with --seed {unfinished} --seconds 0", flush=True)
    return code == 0


sys.exit(main())
