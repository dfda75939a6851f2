"""Small files and links, written to a scratch folder so that many can be synced together before naming."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

from relayd.daemon.store import disk, saved
from relayd.daemon.store.attributes import Attributes
from relayd.protocol.transfer.names import stays_inside, target_in_tree
from relayd.protocol.wire.records import Entry, EntryKind, Record


class Drafts:
    def __init__(self, folder: Path, attributes: Attributes) -> None:
        self.written: dict[Entry, Path | OSError] = {}
        self._scratch, self._attributes = saved.scratch_path(folder, saved.SCRATCH), attributes
        self._lock: int | None = None  # it shows another receiver that the folder is in use

    def write(self, record: Record) -> None:
        """The record has all of its entry."""
        entry, draft = record.entry, self._scratch / str(len(self.written))
        try:
            self._make_folder()
            if entry.kind == EntryKind.LINK:
                _write_link(record, draft)
            else:
                with disk.opened(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as file:
                    disk.write_at(file, record.data, 0)
                    self._attributes.give(entry, file)
            self.written[entry] = draft
        except OSError as error:
            self.written[entry] = error

    def sync(self) -> None:
        """A link is synced with the folder that names it."""
        files = {
            entry: draft
            for entry, draft in self.written.items()
            if isinstance(draft, Path) and entry.kind != EntryKind.LINK
        }
        errors = disk.sync_all(list(files.values()))
        self.written |= {entry: error for entry, error in zip(files, errors, strict=True) if error}

    def close(self) -> None:
        if self._lock is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)
            os.close(self._lock)

    def _make_folder(self) -> None:
        if self._lock is None:
            self._scratch.mkdir(0o700, exist_ok=True)
            self._lock = os.open(self._scratch, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            disk.lock(self._lock)


def link_target(record: Record) -> bytes:
    """As it is stored."""
    return target_in_tree(bytes(record.data)).encode()


def _write_link(record: Record, draft: Path) -> None:
    if not stays_inside(record.entry.path, bytes(record.data)):
        raise OSError(errno.EPERM, "it is a symbolic link that leads out of its folder")
    os.symlink(link_target(record), draft)
    with suppress(OSError, OverflowError):
        os.utime(draft, ns=(record.entry.stamp,) * 2, follow_symlinks=False)
