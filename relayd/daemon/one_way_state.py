"""What one-way links keep on disk, so that a recording is refused after a restart too.

A sender keeps a counter, and a listener the highest that it has taken. Several processes may share either.
"""

import fcntl
import json
import logging
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relayd.daemon.config import ConfigError
from relayd.protocol.ports.freshness import STAMPS_A_SECOND, Freshness, StampCounter
from relayd.protocol.wire.greetings import Announcement, OneWayKey

log = logging.getLogger(__name__)

_RESERVE = 20 * STAMPS_A_SECOND  # so a counter costs a sync every 20 s. More would wear a memory card out
_BOOT = Path("/proc/sys/kernel/random/boot_id")


class _Counters:
    """They never fall, even in a power cut.

    One file has their values. It is not synced, so it holds only until the host next starts. The other is,
    and has a ceiling for each, which then stands for its value.
    """

    def __init__(self, name: str) -> None:
        """Raises ConfigError."""
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
        folder = Path(home, "relayd")
        self._path, self._boot = folder / f"{name}.json", _BOOT.read_text()
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            with self.changing():
                pass
        except (OSError, ValueError) as error:
            why = error.strerror if isinstance(error, OSError) else "it is damaged; remove it"
            raise ConfigError(
                f"--one-way keeps its state in {self._path}: {why}. XDG_STATE_HOME names another folder"
            ) from None

    @contextmanager
    def changing(self) -> Iterator[dict[str, int]]:
        """Raises OSError or ValueError."""
        with open(os.open(self._path.with_suffix(".now"), os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            ceilings = _checked(json.loads(self._path.read_bytes())) if self._path.exists() else {}
            before = ceilings
            with suppress(ValueError, TypeError):
                boot, recent = json.load(file)
                if boot == self._boot:
                    before = _checked(recent)
            values = dict(before)
            yield values
            if passed := {name: n + _RESERVE for name, n in values.items() if n > ceilings.get(name, -1)}:
                self._sync({name: passed.get(name) or ceilings[name] for name in values})
            if values != before:
                file.seek(0)
                file.write(json.dumps([self._boot, values]).encode())
                file.truncate()

    def _sync(self, ceilings: dict[str, int]) -> None:
        draft = self._path.with_suffix(".new")
        with draft.open("w") as file:
            file.write(json.dumps(ceilings))
            file.flush()
            os.fsync(file)
        draft.replace(self._path)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _checked(counters: object) -> dict[str, int]:
    if not isinstance(counters, dict) or not all(isinstance(each, int) for each in counters.values()):
        raise ValueError("the file is damaged")
    return counters


class Stamps(StampCounter):
    """Never behind the wall clock either, which mends a counter that was restored from a backup."""

    def __init__(self) -> None:
        super().__init__(secrets.randbits(64))
        self._counters = _Counters("one-way-sent")

    def __call__(self, now: float) -> tuple[int, int]:
        self.latest = max(super().__call__(now)[1], int(time.time() * STAMPS_A_SECOND))
        try:
            with self._counters.changing() as stamps:
                host = next(iter(stamps), str(self.host))
                self.host = int(host)
                self.latest = stamps[host] = max(self.latest, stamps.get(host, 0) + 1)
        except (OSError, ValueError) as error:
            log.warning("cannot save the count of one-way sessions: %s", error)
        return self.host, self.latest


class SavedFreshness(Freshness):
    def __init__(self, port: int) -> None:
        super().__init__()
        self._counters = _Counters(f"one-way-taken-{port}")

    def admit(self, announcement: Announcement, is_running: bool) -> list[OneWayKey] | None:
        if is_running and not self.untaken(announcement):
            return []
        try:
            with self._counters.changing() as self.highest:
                return super().admit(announcement, is_running)
        except (OSError, ValueError) as error:
            log.error("refusing one-way sessions, since it cannot record that they were taken: %s", error)
            return None
