"""Turn a tree of files into a Debian package, with dpkg's own tools."""

import gzip
import hashlib
import os
import shutil
import subprocess
from email.utils import formatdate, parseaddr
from pathlib import Path

from .contents import LIBRARIES, PYTHON

_DEBIAN = Path(__file__).with_name("debian")


def build(tree: Path, version: str, output: Path) -> None:
    """`tree` is WORK/debian/relayd, where dpkg's tools look for it."""

    def run(*command: str | Path) -> None:
        subprocess.run(command, cwd=tree.parents[1], check=True)

    (tree.parent / "control").write_text(
        (_DEBIAN / "control").read_text().replace("@MAINTAINER@", maintainer())
    )
    changelog = _changelog(version)
    (tree.parent / "changelog").write_text(changelog)
    (tree / "usr/share/doc/relayd/changelog.gz").write_bytes(gzip.compress(changelog.encode(), mtime=0))

    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    sums = (f"{hashlib.md5(file.read_bytes()).hexdigest()}  {file.relative_to(tree)}\n" for file in files)
    control = tree / "DEBIAN"
    control.mkdir()
    (control / "md5sums").write_text("".join(sums))
    for script in ("postinst", "prerm", "postrm"):
        shutil.copyfile(_DEBIAN / script, control / script)
        (control / script).chmod(0o755)

    # Depends follows what the wheels link to. PyPI's numpy brings its own BLAS; others use the system's.
    binaries = [file for file in files if ".so" in file.suffixes]
    private = [f"-l{folder}" for folder in (tree / LIBRARIES).glob("*.libs")]
    run("dpkg-shlibdeps", "--warnings=0", *private, *binaries)
    run("dpkg-gencontrol", f"-P{tree}", f"-Vpython:Depends={PYTHON}")
    # zstd unpacks several times faster than xz. Debian 12's dpkg reads it, though Debian's archive would not.
    run("dpkg-deb", "--root-owner-group", "-Zzstd", "-z9", "--build", tree, output)


def maintainer() -> str:
    """As in Debian's own tools, DEBEMAIL may be a bare address or `Name <address>`."""
    name, address = parseaddr(os.environ.get("DEBEMAIL", ""))
    name = os.environ.get("DEBFULLNAME") or name or "The relayd authors"
    return f"{name} <{address or 'relayd@example.invalid'}>"


def _changelog(version: str) -> str:
    heading = f"relayd ({version}) unstable; urgency=medium"
    return f"{heading}\n\n  * Release {version}.\n\n -- {maintainer()}  {formatdate(localtime=True)}\n"
