"""The files that the package installs.

Debian 12's click, numpy and prometheus-client are too old for relayd, and it has no asyncio-dgram. So
relayd and its libraries get a virtual environment of their own, on the system's Python.
"""

import compileall
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
ENVIRONMENT = Path("usr/lib/relayd")
LIBRARIES = ENVIRONMENT / "lib" / PYTHON / "site-packages"

# From the repository, to the package.
_COPIES = {
    "systemd/relayd@.service": "usr/lib/systemd/system/relayd@.service",
    "systemd/relayd@.socket": "usr/lib/systemd/system/relayd@.socket",
    "systemd/relayd-buffers.service": "usr/lib/systemd/system/relayd-buffers.service",
    "systemd/sysusers.conf": "usr/lib/sysusers.d/relayd.conf",
    "CHANGELOG.md": "usr/share/doc/relayd/CHANGELOG.md",
    "README.md": "usr/share/doc/relayd/README.md",
    "tools/package/debian/lintian-overrides": "usr/share/lintian/overrides/relayd",
}
# The examples are not under doc/, which small systems tell dpkg to leave out.
_FOLDERS = {"config": "usr/share/relayd/examples", "docs": "usr/share/doc/relayd/docs"}
# What serves only to test a library, or to build against it.
_UNUSED = (
    "bin", "*/direct_url.json", "**/*.pyi", "numpy/**/tests", "numpy/**/*.pxd", "numpy/**/*.a",
    "numpy/_core/include", "numpy/distutils", "numpy/f2py", "numpy/random/_examples",
    "numpy/_core/_simd.*", "numpy/_core/_operand_flag_tests.*", "numpy/_core/_struct_ufunc_tests.*",
)  # fmt: skip
_LICENCE_NAME = re.compile("LICEN[CS]E|COPYING|NOTICE|AUTHORS", re.IGNORECASE)


def lay_out(wheel: Path, tree: Path) -> None:
    _add_program(wheel, tree)
    for source, target in _COPIES.items():
        (tree / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / source, tree / target)
    (at_boot := tree / "usr/lib/systemd/system/sysinit.target.wants").mkdir()
    (at_boot / "relayd-buffers.service").symlink_to("../relayd-buffers.service")
    for source, target in _FOLDERS.items():
        shutil.copytree(ROOT / source, tree / target, ignore=shutil.ignore_patterns("*.test.yml"))
    (tree / "usr/share/doc/relayd/copyright").write_text(_copyright(tree / LIBRARIES))
    # This imports the packaged relayd, so the manual describes that and not the checkout.
    environment = os.environ | {"PYTHONPATH": str(tree / LIBRARIES)}
    manual = Path(__file__).with_name("manual.py")
    subprocess.run([sys.executable, "-P", manual, tree / "usr/share"], env=environment, check=True)
    for path in tree.rglob("*"):
        if not path.is_symlink():
            path.chmod(0o755 if path.is_dir() or path == tree / "usr/bin/relayd" else 0o644)


def _add_program(wheel: Path, tree: Path) -> None:
    libraries, python = tree / LIBRARIES, ENVIRONMENT / "bin/python"
    flags = "--quiet", "--disable-pip-version-check", "--no-compile", "--target", str(libraries)
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, wheel], check=True)

    _, script = (libraries / "bin/relayd").read_text().split("\nimport ", 1)  # all but its interpreter
    (tree / "usr/bin").mkdir()
    (tree / "usr/bin/relayd").write_text(f"#!/{python}\nimport {script}")
    (tree / python).parent.mkdir()
    (tree / python).symlink_to(f"../../../bin/{PYTHON}")
    (tree / ENVIRONMENT / "pyvenv.cfg").write_text("home = /usr/bin\ninclude-system-site-packages = false\n")

    for pattern in _UNUSED:
        for path in list(libraries.glob(pattern)):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
    # A node cannot write byte code. The package is for one Python version, so it can carry its own.
    if not compileall.compile_dir(libraries, ddir=f"/{LIBRARIES}", quiet=1):
        sys.exit("error: some modules did not compile")


def _copyright(libraries: Path) -> str:
    parts = [(ROOT / "LICENSE").read_text(), f"The libraries in /{ENVIRONMENT} have their own licences.\n"]
    for library in sorted(distributions(path=[str(libraries)]), key=lambda each: each.name.lower()):
        if library.name == "relayd":
            continue
        metadata = (file for file in library.files or () if file.parts[0].endswith(".dist-info"))
        licences = [file for file in metadata if _LICENCE_NAME.search(file.name)]
        if not licences:
            sys.exit(f"error: {library.name} has no licence file, so the package cannot include it")
        for file in licences:
            title = f"{library.name} {library.version}: {Path(*file.parts[1:])}"
            parts.append(f"{title}\n{'=' * len(title)}\n\n{file.read_text()}")
    return "\n".join(parts)
