"""Declare the C extensions; everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup


def extension(name: str) -> Extension:
    """Build `relayd.native.NAME` from the C files whose names start with NAME, or in the folder NAME."""
    return Extension(
        f"relayd.native.{name}",
        sources=sorted(glob(f"relayd/native/{name}*.c") + glob(f"relayd/native/{name}/*.c")),
        depends=sorted(glob("relayd/native/**/*.h", recursive=True)),
        libraries=["dl", "m"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"],
        py_limited_api=True,
    )


setup(
    ext_modules=[extension(name) for name in ("engine", "field", "linux", "outer", "udp")],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
