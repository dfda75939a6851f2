"""Fuzz the C that reads network bytes with libFuzzer, under ASan and UBSan. It needs clang and its runtime.

The corpus is kept in .cache/fuzz, so each run goes on from the last. An input that fails is saved beside it.
"""

import argparse
import hashlib
import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

from tools.fuzz import sanitizers
from tools.fuzz.guided.targets import seeds

TARGETS = "frames", "traffic", "calls", "sockets", "device", "decoder"
_SANITIZERS = "address,undefined,float-cast-overflow"
_LONGEST_INPUT = 4000  # bytes. A record can ask to be padded or repeated, so this reaches every limit


def build() -> Path:
    """Returns the folder with the instrumented modules and the harness."""
    flags = f"-fsanitize=fuzzer-no-link,{_SANITIZERS}", "-O1", "-DRELAYD_FUZZING"
    source = Path(__file__).with_name("harness.c")
    folder = sanitizers.build_modules("clang", flags, source.read_bytes())
    if not (folder / "harness").exists():
        setting = sysconfig.get_config_var
        shared = (
            setting("Py_ENABLE_SHARED")
            or Path(setting("LIBDIR"), f"libpython{setting('LDVERSION')}.so").exists()
        )
        library = setting("LIBDIR" if shared else "LIBPL")
        sanitizers.compile_with(
            "clang", f"-fsanitize=fuzzer,{_SANITIZERS}", f"-I{sysconfig.get_path('include')}", str(source),
            f"-L{library}", f"-Wl,-rpath,{library}", f"-lpython{setting('LDVERSION')}", "-rdynamic",
            *shlex.split(setting("LIBS")), "-o", str(folder / "harness"),
        )  # fmt: skip
    return folder


def run(folder: Path, target: str, arguments: list[str]) -> bool:
    corpus = sanitizers.CACHE / f"corpus-{target}"
    corpus.mkdir(exist_ok=True)
    for seed in seeds(target):
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    environment = sanitizers.environment(folder) | {
        "RELAYD_FUZZ_PYTHON": sys.executable,
        "RELAYD_FUZZ_TARGET": target,
        "PYTHONPATH": str(sanitizers.ROOT),
    }
    flags = f"-max_len={_LONGEST_INPUT}", f"-artifact_prefix={corpus}-", "-timeout=60", "-detect_leaks=0"
    done = subprocess.run(
        [folder / "harness", *flags, *arguments, corpus],
        env=os.environ | environment, capture_output=True, text=True, errors="replace", check=False,
    )  # fmt: skip
    lines = done.stderr.splitlines()
    summary = [line for line in lines if "\tDONE" in line]
    print(
        f"{target}: {summary[-1]}" if summary and not done.returncode else "\n".join(lines[-80:]), flush=True
    )
    return done.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.fuzz.guided", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"by default all: {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=600, help="for each target (default 600)")
    parser.add_argument("--seed", type=int, default=1, help="of libFuzzer's mutations")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"{min(unknown)} is not a target; choose from {', '.join(TARGETS)}")
    if options.seconds < 1:
        parser.error("--seconds must be at least 1")
    try:
        folder = build()
    except sanitizers.BuildError as error:
        parser.exit(1, f"error: {error}\n")
    arguments = [f"-max_total_time={options.seconds}", f"-seed={options.seed}"]
    passed = [run(folder, target, arguments) for target in options.targets or TARGETS]
    return int(not all(passed))


sys.exit(main())
