"""What the install page builds on the host: the release, wheels from source, and the last release."""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from tools.revisions import RELEASES

from .image import GuestError, run
from .page import ROOT, blocks

TOOLS = ("gcc", "git", "make", "dpkg-shlibdeps", "/usr/bin/pip3")
OLD_RELEASE = RELEASES["0.2.0"]

_FILES = ("Makefile", "pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "CHANGELOG.md", "LICENSE")
_FOLDERS = ("relayd", "config", "systemd", "docs", "tools/package")
# The system's Python is the guest's too, so the wheels suit it. An outer make must not steer an inner one.
_ENVIRONMENT = os.environ | {"PATH": "/usr/bin:/bin", "MAKEFLAGS": "", "PYTHONDONTWRITEBYTECODE": ""}
_ENVIRONMENT |= {"DEBFULLNAME": "Test Builder", "DEBEMAIL": "builder@example.invalid"}
_IMPORTED_BY_NODES = "relayd.cli.run, relayd.cli.keygen, relayd.daemon.web, asyncio_dgram"


def release() -> Path:
    """The `dist` folder of a fresh copy of the sources."""
    return _from_sources("dist") / "dist"


def from_source() -> Path:
    """A fresh copy of the sources, with `wheels`."""
    return _from_sources("build")


def old_release() -> Path:
    """The last release's `dist` folder, built as its own page says. Needs the project's history."""

    def build(folder: Path) -> None:
        run("git", "archive", "--output", folder / "sources.tar", OLD_RELEASE, cwd=ROOT)
        run("tar", "-xf", "sources.tar", cwd=folder)
        run("sh", "-ec", blocks(folder)["dist"], cwd=folder, env=_ENVIRONMENT)

    return _cached("old", OLD_RELEASE, build) / "dist"


def make_environment(clone: Path, target: Path) -> None:
    """Run the `python3` lines of a source install and upgrade, with `target` for /opt/relayd.

    The guest runs the other lines. It would take most of a minute over what pip does here in seconds.
    """

    def follow(block: str) -> None:
        lines = [line for line in blocks(clone)[block].splitlines() if line.startswith("python3 ")]
        commands = "\n".join(lines).replace("/opt/relayd", str(target))
        run("sh", "-ec", commands, cwd=clone, env=_ENVIRONMENT | {"PIP_NO_COMPILE": "false"})  # sic

    follow("source-install")
    (marker,) = target.glob("lib/*/site-packages/relayd/py.typed")
    marker.write_text("the old release")
    follow("source-upgrade")
    if marker.read_text():
        raise GuestError("the block `source-upgrade` did not replace relayd")
    # This compiles what a node needs, and no more.
    run(target / "bin/python", "-c", f"import {_IMPORTED_BY_NODES}", cwd=target, env=_ENVIRONMENT)
    script = target / "bin/relayd"
    script.write_text(script.read_text().replace(str(target), "/opt/relayd"))


def _from_sources(block: str) -> Path:
    found = (path for name in _FOLDERS for path in sorted((ROOT / name).rglob("*")) if path.is_file())
    names = [*_FILES, *(str(path.relative_to(ROOT)) for path in found if path.suffix not in (".so", ".pyc"))]
    sources = {name: (ROOT / name).read_bytes() for name in names}

    def build(folder: Path) -> None:
        for name, data in sources.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
        run("sh", "-ec", blocks(folder)[block], cwd=folder, env=_ENVIRONMENT)

    return _cached(block, hashlib.sha256(repr(sources).encode()).hexdigest()[:12], build)


def _cached(kind: str, key: str, build: Callable[[Path], None]) -> Path:
    """Keep the latest build of each kind, so that tests in other processes need not repeat it."""
    cache = ROOT / ".cache/builds" / kind
    cache.parent.mkdir(parents=True, exist_ok=True)
    with cache.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (cache / key).exists():
            shutil.rmtree(cache, ignore_errors=True)
            (cache / "draft").mkdir(parents=True)
            build(cache / "draft")
            (cache / "draft").rename(cache / key)
    return cache / key
