"""Build the C extensions with ASan and UBSan, and load that build in place of the installed one."""

import hashlib
import os
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = ("field", "outer", "packets", "udp")

_SOURCES = ROOT / "relayd" / "native"
_FOLDER_VARIABLE = "RELAYD_FUZZ_BUILD"
# Unoptimised: no faulty access is optimised away, and the kernels build five times as fast.
_FLAGS = (
    "-O0", "-g1", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-omit-frame-pointer",
    "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all",
    "-DPy_LIMITED_API=0x030B0000", f"-I{sysconfig.get_path('include')}",
)  # fmt: skip


class BuildError(Exception):
    pass


def prepare(sources: Path = _SOURCES, cache: Path = ROOT / ".cache" / "fuzz") -> dict[str, str]:
    """Build what is not cached, and return the environment in which `load` finds it."""
    runtime = _gcc("-print-file-name=libasan.so").strip()
    if not os.path.isabs(runtime):
        raise BuildError("gcc has no libasan; install it, or add --no-sanitizers")
    contents = b"".join(path.read_bytes() for path in sorted(sources.glob("*.[ch]")))
    folder = cache / hashlib.sha256(f"{runtime}{_FLAGS}".encode() + contents).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda name: _build(name, sources, folder), MODULES))
    return {
        _FOLDER_VARIABLE: str(folder),
        # ASan must find the C++ runtime when it starts, or it fails on the first throw in numpy.
        "LD_PRELOAD": f"{runtime} libstdc++.so.6",
        "PYTHONMALLOC": "malloc",  # Python's own allocator would hide an overrun of a small object
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=4",  # Python frees little when it exits
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }


def load() -> bool:
    """Import the build that the environment names, if any. Call this before anything imports the C."""
    folder = os.environ.get(_FOLDER_VARIABLE)
    if folder:
        import_module("relayd.native").__path__.insert(0, folder)
        for name in MODULES:
            if not str(import_module(f"relayd.native.{name}").__file__).startswith(folder):
                raise BuildError(f"relayd.native.{name} was imported before its sanitized build")
    return bool(folder)


def _build(name: str, sources: Path, folder: Path) -> None:
    library, draft = folder / f"{name}.abi3.so", folder / f"{name}.{os.getpid()}"
    if not library.exists():
        _gcc(*_FLAGS, *map(str, sorted(sources.glob(f"{name}*.c"))), "-o", str(draft))
        draft.rename(library)


def _gcc(*arguments: str) -> str:
    try:
        return subprocess.run(["gcc", *arguments], check=True, capture_output=True, text=True).stdout
    except FileNotFoundError:
        raise BuildError("the sanitized build needs gcc; install it, or add --no-sanitizers") from None
    except subprocess.CalledProcessError as error:
        raise BuildError(f"the sanitized build failed:\n{error.stderr}") from None
