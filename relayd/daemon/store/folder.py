"""The output folder: it starts uploads, and clears away what earlier ones have left."""

import logging
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from relayd.daemon.store import disk
from relayd.daemon.store.naming import PARTIAL, Namer
from relayd.daemon.store.saved import DATA, SAVED_NAME, STATE
from relayd.daemon.store.unpacker import SCRATCH
from relayd.daemon.store.upload import DiskUpload
from relayd.protocol.transfer.files import Delivery

log = logging.getLogger(__name__)

_THREADS = 16  # on a disk that hangs, an upload that has ended keeps its thread
_ABANDONED_SECONDS = 48 * 3600  # well past the longest --timeout, so no live upload is this quiet


class Folder:
    def __init__(self, path: str, keep_seconds: float, allows_execute: bool = False) -> None:
        """Make the folder ready. Raises OSError if files cannot be stored in it."""
        self.path = Path(path).absolute()
        self.keep_seconds, self.allows_execute = keep_seconds, allows_execute
        self._namer = Namer(self.path)
        self._uploads: list[DiskUpload] = []
        self.path.mkdir(parents=True, exist_ok=True)
        self.sweep(at_start=True)
        self._namer.try_renaming()

    def begin(self, delivery: Delivery) -> DiskUpload | None:
        self._uploads = [upload for upload in self._uploads if not upload.closed]
        if len(self._uploads) >= _THREADS:
            return None
        self._uploads.append(DiskUpload(self._namer, delivery, self.allows_execute, self._uploads))
        return self._uploads[-1]

    def sweep(self, at_start: bool = False) -> None:
        """Remove saved state that has not grown for `keep_seconds`, and what a killed receiver left."""
        for path in self.path.glob(PARTIAL + "*"):
            with suppress(OSError):
                if SAVED_NAME.fullmatch(path.name):
                    self._remove_if_expired(path)
                elif at_start:
                    _remove_if_abandoned(path)

    def _remove_if_expired(self, path: Path) -> None:
        """A file's bytes are as old as its state, since they may have been given the sender's time."""
        written = path.lstat().st_ctime if path.suffix == DATA else path.lstat().st_mtime
        with suppress(FileNotFoundError):
            written = path.with_suffix(STATE).lstat().st_mtime if path.suffix == DATA else written
        if time.time() - written > self.keep_seconds:
            if path.suffix == STATE:
                path.with_suffix(DATA).unlink(missing_ok=True)
            path.unlink()


def _remove_if_abandoned(path: Path) -> None:
    """A name that ends in its file's size is a whole one's. Release 0.1.0 gathered every file under such."""
    with disk.opened(path, os.O_RDONLY if path.suffix == SCRATCH else os.O_RDWR) as descriptor:
        status = os.fstat(descriptor)
        # A live receiver holds a lock. Where there are none, only age can tell.
        if not disk.lock(descriptor, wait=False) and time.time() - status.st_mtime < _ABANDONED_SECONDS:
            return
        if path.suffix == SCRATCH:
            shutil.rmtree(path)
        elif status.st_size and path.name.removeprefix(PARTIAL).endswith(f"-{status.st_size}"):
            log.warning("%s arrived in full but was never named; check it, then rename or remove it", path)
        else:
            path.unlink()
