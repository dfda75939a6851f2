"""Run one target's cases in this process, and report each distinct fault once."""

import faulthandler
import logging
import os
import pkgutil
import random
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable

from tools.fuzz import sanitizers

TARGETS = {
    "frames": "engine:frames",
    "traffic": "engine:traffic",
    "calls": "engine:calls",
    "field": "native:fuzz_field",
    "outer": "native:fuzz_outer",
    "udp": "native:fuzz_udp",
    "messages": "roles:fuzz_messages",
    "handshakes": "roles:fuzz_handshakes",
    "datagrams": "roles:fuzz_datagrams",
    "relay": "roles:fuzz_relay",
    "send": "roles:fuzz_send",
    "receive": "roles:fuzz_receive",
    "entry": "roles:fuzz_entry",
    "exit": "roles:fuzz_exit",
    "config": "text:fuzz_config",
    "key": "text:fuzz_key",
    "loss": "text:fuzz_loss",
}
_HANG_TIME = 120  # a case takes under a few seconds


def find(name: str) -> Callable[[random.Random], None]:
    """Targets are imported late, so that the sanitized C can be loaded first."""
    target: Callable[[random.Random], None] = pkgutil.resolve_name(f"tools.fuzz.{TARGETS[name]}")
    return target


def run(
    name: str, target: Callable[[random.Random], None], seeds: range, seconds: float, progress: int
) -> int:
    """Return the number of distinct faults. The file `progress` holds the seed of the case under way."""
    faults: Counter[tuple[type, str, int | None]] = Counter()
    stop, cases = time.monotonic() + seconds, 0
    for seed in seeds:
        os.pwrite(progress, b"%-24d" % seed, 0)
        faulthandler.dump_traceback_later(_HANG_TIME, exit=True, file=2)
        try:
            target(random.Random(f"{name} {seed}"))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = type(error), frame.filename, frame.lineno
            if place not in faults:
                print(f"{name}: fault; repeat it with --seed {seed} --seconds 0")
                print("".join(traceback.format_exception(error, limit=-6)), flush=True)
            faults[place] += 1
        cases += 1
        if time.monotonic() >= stop:
            break
    faulthandler.cancel_dump_traceback_later()
    os.ftruncate(progress, 0)
    print(f"{name}: {cases} cases, {faults.total()} failed, {len(faults)} distinct faults", flush=True)
    return len(faults)


def main(name: str, seed: str, seconds: str, progress: str) -> int:
    if not sanitizers.load():
        faulthandler.enable()
    logging.disable()
    seeds = range(int(seed), sys.maxsize)
    return int(run(name, find(name), seeds, float(seconds), os.open(progress, os.O_WRONLY)) > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
