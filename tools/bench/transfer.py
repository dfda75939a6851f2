"""One timed and verified `relayd send`."""

import filecmp
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from relayd.lab.processes import Process, ProcessError
from tools.bench.rig import Rig, peak_mib

_PATIENCE, _SLOWEST = 120.0, 5e6  # a transfer is given up after these seconds plus its size at this rate
_POLL, _WATCH_INTERVAL = 0.005, 0.25


@dataclass(frozen=True)
class Transfer:
    size: int
    seconds: float
    sender_mib: float

    @property
    def megabits(self) -> float:
        """Goodput, in Mbit/s."""
        return self.size * 8 / self.seconds / 1e6


def verify_and_remove(original: Path, copy: Path) -> None:
    same = filecmp.cmp(original, copy, shallow=False)
    filecmp.clear_cache()
    copy.unlink()
    if not same:
        raise ProcessError("a different file arrived")


def send(
    rig: Rig,
    file: Path,
    output: Path,
    *flags: object,
    watch: Callable[[Process], None] | None = None,
    env: dict[str, str] | None = None,
) -> Transfer:
    """Time it from when the sender is up, as a peer that is already running would be, to its verdict.

    `watch` is given the sender four times a second.
    """
    sender = rig.start("send", file, "--metrics", rig.address(), "--timeout", "30s", *flags, env=env)
    launched, patience = time.monotonic(), _PATIENCE + file.stat().st_size / _SLOWEST
    started, watched, peak = None, launched, 0.0
    while not sender.stdout and sender.popen.poll() is None:
        now = time.monotonic()
        if now > launched + patience:
            link = sender.status()["links"]["forward"] | {"plan": None}
            raise ProcessError(f"the file was not through in {patience:.0f} s: {link}\n{sender.stderr}")
        peak = max(peak, peak_mib(sender.popen.pid))
        if started is None:
            started = now if _has_socket(sender.popen.pid) else None
        elif watch and now > max(watched, started) + _WATCH_INTERVAL:
            watched = now
            with suppress(OSError):  # it has just ended
                watch(sender)
        time.sleep(_POLL)
    seconds = time.monotonic() - (started or launched)
    if sender.popen.wait():
        raise ProcessError(f"send failed: {sender.stderr.strip()}")
    verify_and_remove(file, output / file.name)
    return Transfer(file.stat().st_size, seconds, peak)


def _has_socket(pid: int) -> bool:
    with suppress(OSError):
        return any(os.readlink(each).startswith("socket:") for each in Path(f"/proc/{pid}/fd").iterdir())
    return False
