"""Time each GF(256) kernel beside ISA-L: 16 by 16 fresh coefficients times 16 rows, set-up included."""

import ctypes
import ctypes.util
import random
import statistics
import subprocess
import tempfile
from pathlib import Path

from relayd.native import field
from tools.bench.report import Rows, Section, add_ratios, ratio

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


def run(section: Section) -> None:
    loops, in_use = _load_loops(), field.kernel()
    path = ctypes.util.find_library("isal")
    isal = ctypes.CDLL(path) if path else None
    if isal is None:
        section.skipped.append("ISA-L: install libisal2")
    rows: Rows = {}
    try:
        for length in LENGTHS:
            for name, microseconds in _medians(loops, isal, length).items():
                rows.setdefault(name, {})[f"µs, {length} bytes"] = microseconds
    finally:
        field.use(in_use)
    column = f"µs, {LENGTHS[0]} bytes"
    add_ratios(rows, column, PEER, "× ISA-L's time")
    section.table(
        "GF(256) kernels",
        f"""{ROWS} by {ROWS} fresh coefficients times {ROWS} rows, set-up included; medians of {ROUNDS}.
        `{in_use}` is the one in use. ISA-L picks its own best code for this CPU.""",
        rows,
    )
    section.at_least(f"{in_use}: speed against ISA-L", ratio(rows, PEER, in_use, column), 1)
