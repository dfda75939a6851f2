"""The host's part: build the wheels, boot the guest with a clone, and collect what it found."""

import json
import os
import shutil
import subprocess
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .image import GuestError, Image, base_image, run
from .page import ROOT, blocks

TOOLS = ("qemu-system-x86_64", "mmdebstrap", "mke2fs", "apt-get", "gcc", "/usr/bin/pip3")
TIME_LIMIT = 1500  # seconds: enough for an emulated CPU on a busy host

_FILES = ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE")
_FOLDERS = ("relayd", "config", "systemd", "docs", "tools")
# With addresses at random, QEMU would translate the code of every new process afresh.
_KERNEL_FLAGS = "root=/dev/nvme0n1 rw console=ttyS0 quiet panic=-1 mitigations=off no_timer_check norandmaps"
_INIT_FLAGS = "init=/lib/systemd/systemd systemd.unit=checks.service systemd.show_status=0"


@dataclass(frozen=True)
class Outcome:
    failures: dict[str, str | None]  # of each check that ran; None if it passed
    console: str


def run_checks(show_console: bool = False) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="relayd-guest-") as folder, ThreadPoolExecutor() as pool:
        work = Path(folder)
        image = pool.submit(base_image, ROOT / ".cache/guest")
        _pack_clone(work / "clone", work / "clone.tar")
        console, results = work / "console", work / "results"
        console.touch()
        serial = "stdio" if show_console else f"file:{console}"
        _boot(image.result(), work / "clone.tar", serial, results)
        lines = [json.loads(line) for line in results.read_text().splitlines()]
        return Outcome(dict(lines), console.read_text(errors="replace"))


def _pack_clone(clone: Path, archive: Path) -> None:
    for name in _FOLDERS:
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in _FILES:
        shutil.copy(ROOT / name, clone)
    # The system's Python is the guest's too, so the wheels suit it.
    run("sh", "-ec", blocks()["build"], cwd=clone, env=os.environ | {"PATH": "/usr/bin:/bin"})
    with tarfile.open(archive, "w") as tar:
        for name in ("dist", "config", "systemd", "docs", "tools"):
            tar.add(clone / name, name)


def _boot(image: Image, archive: Path, console: str, results: Path) -> None:
    command = [
        "qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-smp", "2", "-m", "1G",
        "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
        "-kernel", str(image.kernel), "-append", f"{_KERNEL_FLAGS} {_INIT_FLAGS}",
        "-serial", console, "-serial", f"file:{results}", "-device", "nvme,serial=disks",
    ]  # fmt: skip
    for number, disk in enumerate((image.disk, archive), start=1):
        command += ["-drive", f"id=disk{number},file={disk},format=raw,if=none,snapshot=on"]
        command += ["-device", f"nvme-ns,drive=disk{number},nsid={number}"]
    with suppress(subprocess.TimeoutExpired):  # the checks that it did not reach report that
        if code := subprocess.run(command, stdin=subprocess.DEVNULL, timeout=TIME_LIMIT).returncode:
            raise GuestError(f"QEMU exited {code}")
