"""The guest's kernel and root disk: the host's Debian release, from the host's mirrors. Built once."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

# No compiler and no pip: only what the package depends on, and what the checks use.
PACKAGES = ("apt", "systemd", "dbus", "kmod", "mount", "iproute2", "python3")
MODULES = ("sch_netem", "sch_tbf", "sch_prio", "cls_u32", "veth", "tun")

# The second disk has the checks, and what they install. Whatever happens, the guest then powers off.
_UNIT = """\
[Unit]
Wants=dbus.service
After=dbus.service
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
Type=oneshot
ExecStart=mount /dev/nvme0n2 /srv
ExecStart=env --chdir=/srv python3 -u -m tools.guest.checks
StandardOutput=file:/dev/console
"""


class GuestError(Exception):
    """The guest could not be built or run."""


@dataclass(frozen=True)
class Image:
    kernel: Path
    disk: Path


def run(*command: object, **options: object) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if done.returncode:
        raise GuestError(f"`{' '.join(words)}` exited {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def base_image(cache: Path) -> Image:
    """Needs root, as mmdebstrap does."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    folder = cache / f"{release}-{hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]}"
    if not folder.exists():
        shutil.rmtree(cache, ignore_errors=True)  # images of other recipes
        cache.mkdir(parents=True)
        with tempfile.TemporaryDirectory(prefix="relayd-image-") as work:
            _build(release, Path(work), cache / "partial")
        (cache / "partial").rename(folder)
    return Image(folder / "kernel", folder / "root.img")


def _build(release: str, work: Path, result: Path) -> None:
    root = work / "root"
    work.chmod(0o755)  # apt downloads as its own user
    run(
        "mmdebstrap", "--variant=essential", f"--include={','.join(PACKAGES)}",
        "--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/doc/*",
        "--dpkgopt=path-exclude=/usr/share/man/*", "--dpkgopt=path-exclude=/usr/share/locale/*",
        release, root, *_sources(),
    )  # fmt: skip
    result.mkdir()
    _add_kernel(root, work, result / "kernel")
    (root / "etc/systemd/system/checks.service").write_text(_UNIT)
    (root / "etc/dpkg/dpkg.cfg.d/99mmdebstrap").write_text("force-unsafe-io\n")  # and leave out no more files
    (root / "etc/apt/apt.conf.d/99checks").write_text('APT::Get::Assume-Yes "true";\n')
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
    (root / "etc/resolv.conf").write_text("")
    run("mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", root, result / "root.img", "1G")


def _sources() -> list[str]:
    """The Debian archives that the host's apt has lists from."""
    line = "deb $(REPO_URI) $(RELEASE) main"
    filters = "Origin: Debian", "Component: main", "Created-By: Packages"
    sources = sorted(set(run("apt-get", "indextargets", "--format", line, *filters).splitlines()))
    if not sources:
        raise GuestError("apt knows no Debian archive; run `apt-get update`")
    return sources


def _add_kernel(root: Path, work: Path, kernel: Path) -> None:
    """The cloud kernel has NVMe and ext4 built in, so unpacking it is enough: it needs no initrd."""
    depends = run("apt-cache", "depends", "linux-image-cloud-amd64", env=os.environ | {"LC_ALL": "C"})
    version = re.findall(r"Depends: linux-image-(\S+)", depends)[0]
    unpacked = work / "kernel"
    run("apt-get", "download", f"linux-image-{version}", cwd=work)
    run("dpkg-deb", "--extract", *work.glob("linux-image-*.deb"), unpacked)
    shutil.copy(unpacked / f"boot/vmlinuz-{version}", kernel)
    modules = next(unpacked.glob(f"**/lib/modules/{version}"))
    shutil.copytree(modules, root / "lib/modules" / version, symlinks=True)
    run("chroot", root, "depmod", version)
    (root / "etc/modules-load.d/checks.conf").write_text("".join(f"{name}\n" for name in MODULES))
