"""Time each GF(256) kernel beside ISA-L: 16 by 16 fresh coefficients times 16 rows, set-up included."""

import ctypes
import ctypes.util
import json
import random
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from relayd.native import field

ROWS = 16
LENGTHS = (1280, 1340)
CALLS = 200
ROUNDS = 15
PEER = "isa-l"


def _load_loops() -> ctypes.CDLL:
    source = Path(__file__).resolve().with_suffix(".c")
    headers = source.parents[2] / "relayd" / "native"
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernel.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", f"-I{headers}", source, "-o", library], check=True)
        loops = ctypes.CDLL(library)
    loops.time_relayd.restype = loops.time_isal.restype = ctypes.c_double
    return loops


def _field_pointer() -> ctypes.c_void_p:
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int)
    return ctypes.c_void_p(signature(("PyCapsule_Import", ctypes.pythonapi))(b"relayd.native.field._api", 0))


def _medians(loops: ctypes.CDLL, isal: ctypes.CDLL | None, length: int) -> dict[str, float]:
    """Microseconds per call. The contenders take turns, and must all give the same bytes."""
    rng = random.Random(length)
    memory = ctypes.create_string_buffer(rng.randbytes(2 * ROWS * length + 64))
    start = (ctypes.addressof(memory) + 63) // 64 * 64
    rows = [start + i * length for i in range(2 * ROWS)]
    pointers = ctypes.c_void_p * ROWS
    work = (pointers(*rows[:ROWS]), pointers(*rows[ROWS:]), rng.randbytes(CALLS * ROWS * ROWS), length, CALLS)
    times: dict[str, list[float]] = {name: [] for name in field.kernels() + ([PEER] if isal else [])}
    answers = set()
    for _ in range(ROUNDS):
        for name, seconds in times.items():
            ctypes.memset(start, 0, ROWS * length)
            if isal and name == PEER:
                seconds.append(loops.time_isal(isal.ec_init_tables, isal.ec_encode_data, *work))
            else:
                field.use(name)
                seconds.append(loops.time_relayd(_field_pointer(), *work))
            answers.add(ctypes.string_at(start, ROWS * length))
    if len(answers) != 1:
        raise RuntimeError(f"the kernels disagree on rows of {length} bytes")
    return {name: statistics.median(seconds) * 1e6 for name, seconds in times.items()}


def measure() -> dict[str, Any]:
    """Median times by shape and kernel. `speed_vs_isal` is None when libisal is not installed."""
    loops, in_use = _load_loops(), field.kernel()
    path = ctypes.util.find_library("isal")
    isal = ctypes.CDLL(path) if path else None
    result: dict[str, Any] = {"kernel": in_use}
    try:
        for length in LENGTHS:
            medians = _medians(loops, isal, length)
            result[f"{ROWS}x{ROWS}x{length}"] = {
                "microseconds": {name: round(time, 2) for name, time in medians.items()},
                "speed_vs_isal": round(medians[PEER] / medians[in_use], 2) if isal else None,
            }
    finally:
        field.use(in_use)
    return result


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
