"""Removes saved state that has not grown for a time, and what a killed receiver left.

A host with no clock of its own starts in the past and then jumps by years, so a file's time cannot tell its
age. Age is counted in the host's running time instead, from when a sweep first saw the state as it is. The
count is kept in a file beside the state, so that it goes on after a restart.
"""

import json
import logging
import os
import shutil
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from relayd.daemon.store import disk, saved

log = logging.getLogger(__name__)

_ABANDONED_SECONDS = 48 * 3600  # well past the longest --timeout, so no live upload is this quiet


class _Age(NamedTuple):
    mark: int  # changes whenever the state does
    seconds: float
    boot: str  # when it was last counted
    uptime: float

    def brought_up_to(self, now: "_Age") -> "_Age":
        since = now.uptime - (self.uptime if self.boot == now.boot else 0)
        return now._replace(seconds=self.seconds + max(since, 0)) if self.mark == now.mark else now


class Sweeper:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ages: dict[Path, _Age] = {}  # also in memory, since a full disk takes no file

    def sweep(self, keep_seconds: float) -> None:
        groups: dict[Path, list[Path]] = defaultdict(list)  # by the file that has their age
        for path in self._folder.glob(saved.PARTIAL + "*"):
            if saved.SAVED_NAME.fullmatch(path.name):
                groups[saved.age_of(path)] += [path] * (path.suffix != saved.AGE)
        ages, self._ages = self._ages, {}
        for record, paths in groups.items():
            with suppress(OSError):
                now = _Age(sum(path.lstat().st_mtime_ns for path in paths), 0.0, disk.boot_id(), _uptime())
                age = (ages.get(record) or _load(record) or now).brought_up_to(now)
                if not paths or age.seconds > keep_seconds:
                    _remove_unless_in_use(record, paths)
                else:
                    self._ages[record] = age
                    with disk.opened(record, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
                        disk.write_at(descriptor, json.dumps(age._asdict()).encode() + b"\n", 0)

    def tidy(self) -> None:
        """For a receiver that starts."""
        for path in self._folder.glob(saved.PARTIAL + "*"):
            with suppress(OSError):
                if saved.SAVED_NAME.fullmatch(path.name):
                    with disk.opened(path) as descriptor:
                        if os.fstat(descriptor).st_nlink <= 1:  # or else it has its name too
                            disk.lock(descriptor, wait=False)
                            disk.make_private(descriptor)
                else:
                    _remove_if_abandoned(path)


def _uptime() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _load(record: Path) -> _Age | None:
    with suppress(OSError, ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
        age = json.loads(saved.read(record))
        return _Age(int(age["mark"]), float(age["seconds"]), str(age["boot"]), float(age["uptime"]))
    return None


def _remove_unless_in_use(record: Path, paths: list[Path]) -> None:
    """Raises BlockingIOError if an upload has it, as that of a pipe that has paused does."""
    for path in sorted(paths, key=lambda path: path.suffix != saved.DATA):
        with disk.opened(path, os.O_RDWR if os.access(path, os.W_OK) else os.O_RDONLY) as descriptor:
            disk.lock(descriptor, wait=False)
            path.unlink()
    record.unlink(missing_ok=True)


def _remove_if_abandoned(path: Path) -> None:
    with disk.opened(path, os.O_RDONLY if path.suffix == saved.SCRATCH else os.O_RDWR) as descriptor:
        status = os.fstat(descriptor)
        # A live receiver holds a lock. Where there are none, only age can tell.
        if not disk.lock(descriptor, wait=False) and time.time() - status.st_mtime < _ABANDONED_SECONDS:
            return
        if path.suffix == saved.SCRATCH:
            shutil.rmtree(path)
        elif status.st_size and path.name.removeprefix(saved.PARTIAL).endswith(f"-{status.st_size}"):
            log.warning("%s arrived in full but was never named; check it, then rename or remove it", path)
        else:
            path.unlink()
