"""Every GF(256) kernel against galois: in Python, natively, under emulated intrinsics and under qemu."""

import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from relayd.native import field

ROOT = Path(__file__).parents[2]
NATIVE = ROOT / "relayd" / "native"
SET, ACCUMULATE, ADD_SCALED = range(3)
LENGTHS = [0, 1, 7, 15, 16, 17, 31, 32, 33, 48, 63, 64, 65, 97, 127, 128, 129, 255, 256, 257, 321, 1206, 1340]
SHAPES = [(0, 2), (2, 0), (1, 1), (2, 3), (3, 20), (4, 21), (7, 37), (16, 16)]


class Case(NamedTuple):
    operation: int
    offset: int
    coefficients: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    expected: np.ndarray


@pytest.fixture(scope="module")
def cases():
    galois = pytest.importorskip("galois")
    elements = galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate").elements
    product = np.array(elements[:, None] * elements[None, :], np.uint8)
    rng = np.random.default_rng(1)

    def case(operation, coefficients, inputs):
        outputs = rng.integers(256, size=(len(coefficients), inputs.shape[1]), dtype=np.uint8)
        sums = np.bitwise_xor.reduce(product[coefficients[:, :, None], inputs[None]], axis=1)
        expected = sums if operation == SET else sums ^ outputs
        return Case(operation, int(rng.integers(64)), coefficients, outputs, inputs, expected)

    every_byte = np.arange(256, dtype=np.uint8)
    made = []
    for operation in (SET, ACCUMULATE, ADD_SCALED):
        made += [case(operation, part[:, None], every_byte[None]) for part in np.split(every_byte, 4)]
        for length in LENGTHS:
            for outs, ins in SHAPES:
                coefficients = rng.integers(256, size=(outs, ins), dtype=np.uint8)
                made.append(
                    case(operation, coefficients, rng.integers(256, size=(ins, length), dtype=np.uint8))
                )
    return made


@pytest.fixture(params=field.kernels())
def kernel(request):
    before = field.kernel()
    field.use(request.param)
    yield request.param
    field.use(before)


def build(folders, compiler, *flags):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    program = folders.mktemp("kernels") / "driver"
    sources = [Path(__file__).with_name("test_field_driver.c"), NATIVE / "field_kernels.c"]
    subprocess.run(
        [compiler, "-std=gnu11", *flags, f"-I{NATIVE}", *sources, "-lm", "-o", program], check=True
    )
    return program


@pytest.fixture(scope="module")
def native_driver(tmp_path_factory):
    return build(tmp_path_factory, "gcc", "-O2")


@pytest.fixture(scope="module")
def emulated_driver(tmp_path_factory):
    if not Path("/usr/include/simde/x86/gfni.h").exists():
        pytest.skip("libsimde-dev is not installed")
    return build(tmp_path_factory, "gcc", "-O0", "-Wno-psabi", "-DFIELD_EMULATE_X86")


def check_driver(command, cases):
    script = b"".join(
        struct.pack("=5I", c.operation, *c.coefficients.shape, c.inputs.shape[1], c.offset)
        + b"".join(part.tobytes() for part in (c.coefficients, c.outputs, c.inputs))
        for c in cases
    )
    answer = subprocess.run(command, input=script, capture_output=True, check=True).stdout
    for c in cases:
        got, answer = answer[: c.expected.size], answer[c.expected.size :]
        assert got == c.expected.tobytes(), (c.operation, c.coefficients.shape, c.inputs.shape)


def test_combine_matches_galois_and_writes_nothing_outside_its_rows(kernel, cases):
    assert field.kernel() == kernel
    for c in cases:
        margins = ((0, 0), (c.offset, 65))
        inside = slice(c.offset, -65)
        outputs, inputs = (np.pad(rows, margins, constant_values=0xA5) for rows in (c.outputs, c.inputs))
        field.combine(list(outputs[:, inside]), list(inputs[:, inside]), c.coefficients, c.operation != SET)
        assert np.array_equal(outputs, np.pad(c.expected, margins, constant_values=0xA5))


@pytest.mark.parametrize("name", field.kernels())
def test_c_interface_matches_galois(name, native_driver, cases):
    check_driver([native_driver, name], cases)


@pytest.mark.parametrize("name", ["gfni-avx512", "gfni-avx2"])
def test_gfni_matches_galois_with_emulated_intrinsics(name, emulated_driver, cases):
    check_driver([emulated_driver, name], cases)


def test_neon_matches_galois_under_qemu(tmp_path_factory, cases):
    if not shutil.which("qemu-aarch64"):
        pytest.skip("qemu-aarch64 is not installed")
    program = build(tmp_path_factory, "aarch64-linux-gnu-gcc", "-O3", "-static")
    check_driver(["qemu-aarch64", program, "neon"], cases)


def import_with(name):
    command = [sys.executable, "-c", "from relayd.native import field; print(field.kernel())"]
    environment = os.environ | {"RELAYD_KERNEL": name}
    return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)


def test_environment_forces_a_kernel_and_the_default_is_the_fastest():
    assert import_with("portable").stdout == "portable\n"
    assert import_with("").stdout == field.kernels()[0] + "\n"


def test_unknown_kernel_in_the_environment_is_refused_with_the_choices():
    message = import_with("abacus").stderr.splitlines()[-1]
    assert "RELAYD_KERNEL: 'abacus'" in message
    assert "portable" in message


def test_kernel_for_another_cpu_is_refused():
    before = field.kernel()
    for name in {"gfni-avx512", "avx2", "neon"} - set(field.kernels()):
        with pytest.raises(ValueError, match=f"'{name}' is not a kernel that this CPU can run"):
            field.use(name)
    assert field.kernel() == before


def test_combine_refuses_rows_that_do_not_fit():
    row = bytearray(8)
    with pytest.raises(ValueError, match="one coefficient"):
        field.combine([row], [bytes(8)], b"ab")
    with pytest.raises(ValueError, match="same length"):
        field.combine([row], [bytes(7)], b"a")
    with pytest.raises(ValueError, match="overlap"):
        field.combine([row], [row], b"a")
    with pytest.raises(BufferError):
        field.combine([bytes(8)], [row], b"a")
