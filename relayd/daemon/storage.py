"""Received files on disk. A file appears under its name only when it is whole, verified and synced."""

import ctypes
import errno
import fcntl
import filecmp
import hashlib
import itertools
import os
import queue
import secrets
import threading
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from relayd.protocol.transfer.files import Outcome
from relayd.protocol.wire.messages import MAX_NAME_BYTES

PARTIAL = ".relayd-partial-"
_THREADS = 16  # on a disk that hangs, an aborted upload keeps its thread
_AT_FDCWD, _RENAME_NOREPLACE = -100, 1


class Folder:
    def __init__(self, path: str) -> None:
        """Make the folder ready. Raises OSError if files cannot be stored in it."""
        self.path = Path(path).absolute()
        self._uploads: list[DiskUpload] = []
        self.path.mkdir(parents=True, exist_ok=True)
        for partial in self.path.glob(PARTIAL + "*"):
            # A live receiver holds a lock on its partial files. One that was killed does not.
            with suppress(OSError), partial.open("r+b") as stale:
                fcntl.flock(stale, fcntl.LOCK_EX | fcntl.LOCK_NB)
                partial.unlink()
        partial, file = self.create_partial()
        with file:
            partial.unlink(missing_ok=True)

    def begin(self, name: str, size: int) -> "DiskUpload | None":
        self._uploads = [upload for upload in self._uploads if upload.is_alive()]
        if len(self._uploads) >= _THREADS:
            return None
        self._uploads.append(DiskUpload(self, name, size))
        return self._uploads[-1]

    @property
    def busy(self) -> bool:
        return any(upload.is_alive() for upload in self._uploads)

    def create_partial(self) -> tuple[Path, BinaryIO]:
        partial = self.path / (PARTIAL + secrets.token_hex(8))
        file = partial.open("xb")
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        return partial, file

    def publish(self, partial: Path, name: str) -> str:
        """Give the file its name, or `name.1` and so on if a different file has that."""
        if name.startswith(PARTIAL):  # or the next start would delete it
            name = "_" + name[1:]
        for attempt in itertools.count():
            suffix = f".{attempt}" if attempt else ""
            stored = name.encode()[: MAX_NAME_BYTES - len(suffix)].decode(errors="ignore") + suffix
            final = self.path / os.fsdecode(stored.encode())
            try:
                _rename_new(partial, final)
                break
            except FileExistsError:
                with suppress(OSError):
                    if not final.is_symlink() and filecmp.cmp(partial, final, shallow=False):
                        break
        folder = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        return stored


def _rename_new(source: Path, final: Path) -> None:
    """Rename, but never over another file. FAT has no hard links and NFS no such rename, so try both."""
    rename = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if rename and rename(_AT_FDCWD, bytes(source), _AT_FDCWD, bytes(final), _RENAME_NOREPLACE) == 0:
        return
    if rename and ctypes.get_errno() not in (errno.EINVAL, errno.ENOSYS):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    os.link(source, final)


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
            space = os.statvfs(self._folder.path)
            if space.f_blocks and self._size > space.f_bavail * space.f_frsize:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            partial, file = self._folder.create_partial()
            try:
                with file:
                    outcome = self._store(partial, file)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            full = " (the disk is full)" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
            outcome = Outcome(False, f"cannot store it: {error.strerror}{full}")
        self.outcome = outcome

    def _store(self, partial: Path, file: BinaryIO) -> Outcome:
        digest = hashlib.sha256()
        while isinstance(work := self._work.get(), memoryview):
            digest.update(work)
            file.write(work)
            self.written += len(work)
        if work != digest.digest():
            return Outcome(False, "its SHA-256 hash is not the sender's; nothing was stored")
        file.flush()
        os.fsync(file.fileno())
        return Outcome(True, self._folder.publish(partial, self._file_name))
