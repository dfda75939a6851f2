"""Build an earlier revision of relayd from this repository's history, to run it beside today's."""

import fcntl
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"0.2.0": "47b74a0"}


class RevisionError(Exception):
    pass


def in_history(revision: str) -> bool:
    """False in a shallow clone, or a copy of the sources."""
    command = "git", "cat-file", "-e", f"{revision}^{{commit}}"
    return subprocess.run(command, cwd=ROOT, capture_output=True, check=False).returncode == 0


def build(revision: str) -> Path:
    """Return a folder to put on PYTHONPATH, with the revision's sources and its C built in place."""
    commit = _run("git", "rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    cache = ROOT / ".cache/revisions"
    cache.mkdir(parents=True, exist_ok=True)
    tree = cache / f"{commit[:12]}-{sysconfig.get_config_var('SOABI')}"
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not tree.exists():
            draft = cache / "draft"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            _run("tar", "-x", cwd=draft, stdin=_run("git", "archive", commit))
            _run(sys.executable, "setup.py", "--quiet", "build_ext", "--inplace", cwd=draft)
            draft.rename(tree)
    return tree


def environment(tree: Path) -> dict[str, str]:
    """In this environment, `python -P` imports relayd and its tools from that tree."""
    return os.environ | {"PYTHONPATH": str(tree)}


def _run(*command: str, cwd: Path = ROOT, stdin: bytes = b"") -> bytes:
    done = subprocess.run(command, cwd=cwd, input=stdin, capture_output=True, check=False)
    if done.returncode:
        raise RevisionError(f"`{' '.join(command)}` failed: {done.stderr.decode().strip()}")
    return done.stdout
