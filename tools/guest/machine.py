"""The host's part: boot the guest with a disk of things to install, and collect what it found."""

import json
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tools.revisions import in_history

from . import builds
from .image import GuestError, Image, base_image, run
from .page import ROOT

TOOLS = ("qemu-system-x86_64", "mmdebstrap", "mke2fs", "apt-get", *builds.TOOLS)
TIME_LIMIT = 1500  # seconds: enough for an emulated CPU on a busy host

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
        _make_disk(work / "srv", work / "srv.img")
        console, results = work / "console", work / "results"
        console.touch()
        serial = "stdio" if show_console else f"file:{console}"
        _boot(image.result(), work / "srv.img", serial, results)
        lines = [json.loads(line) for line in results.read_text().splitlines()]
        return Outcome(dict(lines), console.read_text(errors="replace"))


def _make_disk(folder: Path, disk: Path) -> None:
    for name in ("docs", "tools/guest"):
        shutil.copytree(ROOT / name, folder / name)
    with ThreadPoolExecutor() as pool:
        packages = {"dist": pool.submit(builds.release)}
        if in_history(builds.OLD_RELEASE):
            packages["old"] = pool.submit(builds.old_release)
        clone = builds.from_source()
        for name in ("config", "systemd", "docs"):
            shutil.copytree(clone / name, folder / "source" / name)
        builds.make_environment(clone, folder / "source/environment")
        for name, built in packages.items():
            shutil.copytree(built.result(), folder / name)
    run("mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", folder, disk, "1G")


def _boot(image: Image, files: Path, console: str, results: Path) -> None:
    command = [
        "qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-smp", "2", "-m", "1G",
        "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
        "-kernel", str(image.kernel), "-append", f"{_KERNEL_FLAGS} {_INIT_FLAGS}",
        "-serial", console, "-serial", f"file:{results}", "-device", "nvme,serial=disks",
    ]  # fmt: skip
    for number, disk in enumerate((image.disk, files), start=1):
        command += ["-drive", f"id=disk{number},file={disk},format=raw,if=none,snapshot=on"]
        command += ["-device", f"nvme-ns,drive=disk{number},nsid={number}"]
    with suppress(subprocess.TimeoutExpired):  # the checks that it did not reach report that
        if code := subprocess.run(command, stdin=subprocess.DEVNULL, timeout=TIME_LIMIT).returncode:
            raise GuestError(f"QEMU exited {code}")
