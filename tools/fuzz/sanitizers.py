"""Build the C extensions with ASan and UBSan, and load that build in place of the installed one."""

import hashlib
import os
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = ("engine", "field", "outer", "udp")

CACHE = ROOT / ".cache" / "fuzz"

_SOURCES = ROOT / "relayd" / "native"
_FOLDER_VARIABLE = "RELAYD_FUZZ_BUILD"
_FLAGS = (
    "-g1", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-omit-frame-pointer",
    "-DPy_LIMITED_API=0x030B0000", f"-I{sysconfig.get_path('include')}",
)  # fmt: skip
# Unoptimised: no faulty access is optimised away, and the kernels build five times as fast.
_GCC_FLAGS = "-O0", "-fsanitize=address,undefined,float-cast-overflow"


class BuildError(Exception):
    pass


def prepare() -> dict[str, str]:
    """Build with gcc what is not cached, and return the environment in which `load` finds it."""
    runtime = compile_with("gcc", "-print-file-name=libasan.so").strip()
    if not os.path.isabs(runtime):
        raise BuildError("gcc has no libasan; install it, or add --no-sanitizers")
    # ASan must find the C++ runtime when it starts, or it fails on the first throw in numpy.
    folder = build_modules("gcc", _GCC_FLAGS, runtime.encode())
    return environment(folder) | {"LD_PRELOAD": f"{runtime} libstdc++.so.6"}


def build_modules(compiler: str, flags: tuple[str, ...], also_depends_on: bytes) -> Path:
    contents = b"".join(path.read_bytes() for path in sorted(_SOURCES.rglob("*.[ch]")))
    command = compiler, *_FLAGS, *flags, "-fno-sanitize-recover=all"
    folder = CACHE / hashlib.sha256(f"{command}".encode() + also_depends_on + contents).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda name: _build(command, name, folder), MODULES))
    return folder


def environment(folder: Path) -> dict[str, str]:
    return {
        _FOLDER_VARIABLE: str(folder),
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


def compile_with(compiler: str, *arguments: str) -> str:
    try:
        return subprocess.run([compiler, *arguments], check=True, capture_output=True, text=True).stdout
    except FileNotFoundError:
        raise BuildError(f"the sanitized build needs {compiler}; install it") from None
    except subprocess.CalledProcessError as error:
        raise BuildError(f"the sanitized build failed:\n{error.stderr}") from None


def _build(command: tuple[str, ...], name: str, folder: Path) -> None:
    library, draft = folder / f"{name}.abi3.so", folder / f"{name}.{os.getpid()}"
    if not library.exists():
        sources = sorted([*_SOURCES.glob(f"{name}*.c"), *_SOURCES.glob(f"{name}/*.c")])
        compile_with(*command, *map(str, sources), "-o", str(draft))
        draft.rename(library)
