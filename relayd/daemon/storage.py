"""Received files on disk. A file appears under its name only when it is whole, verified and synced.

No file is ever overwritten, and a verified one is never removed for want of a name.
"""

import errno
import fcntl
import hashlib
import logging
import os
import queue
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from relayd.daemon.naming import PARTIAL, UNSUPPORTED, Namer
from relayd.protocol.transfer.files import Outcome

log = logging.getLogger(__name__)

_THREADS = 16  # on a disk that hangs, an aborted upload keeps its thread
_ABANDONED_SECONDS = 48 * 3600  # well past the longest --timeout, so no live upload is this quiet
_HINTS = {
    errno.ENOSPC: " (the disk is full)",
    errno.EDQUOT: " (the disk is full)",
    errno.EFBIG: " (for the receiver's file system; FAT holds under 4 GiB a file, so split it)",
}


class Folder:
    def __init__(self, path: str) -> None:
        """Make the folder ready. Raises OSError if files cannot be stored in it."""
        self.path = Path(path).absolute()
        self.namer = Namer(self.path)
        self._uploads: list[DiskUpload] = []
        self.path.mkdir(parents=True, exist_ok=True)
        for partial in self.path.glob(PARTIAL + "*"):
            with suppress(OSError):
                _remove_if_abandoned(partial)
        partial, file = self.create_partial(0)
        with file:
            self.namer.try_renaming(partial)

    def begin(self, name: str, size: int) -> "DiskUpload | None":
        self._uploads = [upload for upload in self._uploads if upload.is_alive()]
        if len(self._uploads) >= _THREADS:
            return None
        self._uploads.append(DiskUpload(self, name, size))
        return self._uploads[-1]

    @property
    def busy(self) -> bool:
        return any(upload.is_alive() for upload in self._uploads)

    def create_partial(self, size: int) -> tuple[Path, BinaryIO]:
        """The name ends in the full size, by which a later start knows a file that is whole."""
        partial = self.namer.partial_path(f"-{size}")
        file = partial.open("x+b")
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        return partial, file

    def sync(self) -> None:
        with suppress(PermissionError):  # a drop box may be written to but not opened
            folder = os.open(self.path, os.O_RDONLY)
            try:
                _sync(folder)
            finally:
                os.close(folder)


def _remove_if_abandoned(partial: Path) -> None:
    with partial.open("r+b") as file:
        status = os.fstat(file.fileno())
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:  # a live receiver holds a lock on its partial files
            return
        except OSError:  # there are no locks here, so only its age can tell
            if time.time() - status.st_mtime < _ABANDONED_SECONDS:
                return
        if status.st_size and partial.name.removeprefix(PARTIAL).endswith(f"-{status.st_size}"):
            log.warning("%s arrived in full but was never named; check it, then rename or remove it", partial)
        else:
            partial.unlink()


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def _cause(error: OSError) -> str:
    return f"{error.strerror}{_HINTS.get(error.errno or 0, '')}"


class DiskUpload(threading.Thread):
    """Writes on its own thread, so a slow disk holds back only its sender. The window bounds the queue."""

    def __init__(self, folder: Folder, name: str, size: int) -> None:
        super().__init__(daemon=True)
        self.written = 0
        self.outcome: Outcome | None = None
        self._folder, self._file_name, self._size = folder, name, size
        self._work: queue.SimpleQueue[memoryview | bytes | None] = queue.SimpleQueue()
        self.start()

    def append(self, data: memoryview) -> None:
        self._work.put(data)

    def finish(self, digest: bytes) -> None:
        self._work.put(digest)

    def abort(self) -> None:
        with suppress(queue.Empty):
            while True:
                self._work.get_nowait()
        self._work.put(None)

    def run(self) -> None:
        try:
            self.outcome = self._store()
        except OSError as error:
            self.outcome = Outcome(False, f"cannot store it: {_cause(error)}")
        except Exception as error:
            log.exception("%s: storing it failed unexpectedly", self._file_name)
            self.outcome = Outcome(False, f"cannot store it: {type(error).__name__}; see the receiver's log")

    def _store(self) -> Outcome:
        self._check_space()
        partial, file = self._folder.create_partial(self._size)
        with file:
            verified = False
            try:
                self._check_size_limit(file)
                verified = self._write(file)
            finally:
                if not verified:
                    partial.unlink(missing_ok=True)
            if not verified:
                return Outcome(False, "its SHA-256 hash is not the sender's; nothing was stored")
            if partial.exists():
                return self._publish(partial)
            # Someone has cleared the folder, but an open file can still be read.
            partial, copy = self._folder.create_partial(self._size)
            with copy:
                try:
                    file.seek(0)
                    shutil.copyfileobj(file, copy)
                    copy.flush()
                    _sync(copy.fileno())
                except OSError:
                    partial.unlink(missing_ok=True)
                    raise
                return self._publish(partial)

    def _check_space(self) -> None:
        try:
            space = os.statvfs(self._folder.path)
        except OSError:  # not every file system tells, and then the writes will
            return
        if space.f_blocks and self._size > space.f_bavail * space.f_frsize:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _check_size_limit(self, file: BinaryIO) -> None:
        """Linux refuses to seek past the largest file that a file system holds, and a seek writes nothing."""
        try:
            os.lseek(file.fileno(), self._size, os.SEEK_SET)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise OSError(errno.EFBIG, os.strerror(errno.EFBIG)) from None
        else:
            os.lseek(file.fileno(), 0, os.SEEK_SET)

    def _write(self, file: BinaryIO) -> bool:
        """Whether the file has the sender's hash."""
        digest = hashlib.sha256()
        while isinstance(work := self._work.get(), memoryview):
            digest.update(work)
            file.write(work)
            self.written += len(work)
        if work != digest.digest():
            return False
        file.flush()
        _sync(file.fileno())
        return True

    def _publish(self, partial: Path) -> Outcome:
        try:
            stored = self._folder.namer.publish(partial, self._file_name)
        except OSError as error:
            return Outcome(False, f"verified, but cannot be named: {_cause(error)}; kept as {partial.name}")
        with suppress(OSError):
            partial.unlink()  # still there after a hard link, or beside an identical file
        try:
            self._folder.sync()
        except OSError as error:
            return Outcome(False, f"the folder cannot be synced: {_cause(error)}; a crash may lose {stored}")
        return Outcome(True, stored)
