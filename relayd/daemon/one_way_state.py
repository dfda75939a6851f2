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
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from relayd.daemon.config import ConfigError
from relayd.protocol.ports.freshness import Freshness
from relayd.protocol.ports.one_way import Announcement

log = logging.getLogger(__name__)

_STAMPS_A_SECOND = 16  # more than a sender uses, so the wall clock overtakes a counter that was rolled back
_SYNC_SECONDS = 20  # between syncs. One for each announcement would wear a memory card out
_SESSIONS_A_SECOND = 2  # of one link, at most
_BOOT = Path("/proc/sys/kernel/random/boot_id")


class _File:
    def __init__(self, name: str) -> None:
        """Raises ConfigError."""
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
        self._path = Path(
            os.environ.get("STATE_DIRECTORY", "").rpartition(":")[2] or Path(home, "relayd"), name
        )
        self._synced_at = -float(_SYNC_SECONDS)
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with self.changing():
                pass
        except (OSError, ValueError) as error:
            why = error.strerror if isinstance(error, OSError) else "it is damaged; remove it"
            raise ConfigError(
                f"--one-way keeps its state in {self._path}: {why}. XDG_STATE_HOME names another folder"
            ) from None

    @contextmanager
    def changing(self) -> Iterator[dict[str, Any]]:
        """Raises OSError or ValueError."""
        path, draft = self._path, self._path.with_suffix(".new")
        with path.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            state = dict(json.loads(path.read_bytes())) if path.exists() else {}
            yield state
            with draft.open("w") as file:
                json.dump(state, file)
                if time.monotonic() - self._synced_at >= _SYNC_SECONDS:
                    self._synced_at = time.monotonic()
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(path)


class Stamps:
    """A sender's counter."""

    def __init__(self) -> None:
        self._file, self._host, self._stamp = _File("one-way-sent.json"), secrets.randbits(64), 0

    def __call__(self, now: float) -> tuple[int, int]:
        self._stamp = max(self._stamp + 1, int(time.time() * _STAMPS_A_SECOND))
        try:
            with self._file.changing() as state:
                self._host = state.setdefault("host", self._host)
                self._stamp = state["stamp"] = max(self._stamp, state.get("stamp", 0) + 1)
        except (OSError, ValueError) as error:
            log.warning("cannot save the count of one-way sessions: %s", error)
        return self._host, self._stamp


class SavedFreshness(Freshness):
    """A listener's. After a power cut, all that may have come since the last sync counts as taken."""

    def __init__(self, port: int) -> None:
        super().__init__()
        self._file, self._boot = _File(f"one-way-taken-{port}.json"), _BOOT.read_text()

    def admit(self, announcement: Announcement, is_running: bool) -> range | None:
        try:
            with self._file.changing() as state:
                unsynced = 0 if state.get("boot") == self._boot else _SYNC_SECONDS
                self.stamps = {host: n + unsynced * _STAMPS_A_SECOND for host, n in state.get("stamps", ())}
                self.indexes = {
                    link: n + unsynced * _SESSIONS_A_SECOND for link, n in state.get("indexes", ())
                }
                indexes = super().admit(announcement, is_running)
                state.update(boot=self._boot, stamps=[*self.stamps.items()], indexes=[*self.indexes.items()])
        except (OSError, ValueError) as error:
            log.error("refusing one-way sessions, since it cannot record that they were taken: %s", error)
            return None
        return indexes
