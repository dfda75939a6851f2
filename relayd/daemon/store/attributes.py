"""The modes and times of received files and folders. Where the file system has none, they are left out."""

import os
import stat
from contextlib import suppress
from dataclasses import dataclass

from relayd.protocol.wire.records import Entry, EntryKind

# A folder's own record comes after its contents. Until then it is private, and the sticky bit tells it from
# one that someone has made private.
UNFINISHED = stat.S_ISVTX | stat.S_IRWXU


@dataclass(frozen=True)
class Attributes:
    """The receiver always keeps what it needs to compare a file with a later one, and to add to a folder."""

    allowed_mode: int
    allows_execute: bool

    def give(self, entry: Entry, descriptor: int) -> None:
        """To a new file."""
        allowed = self.allowed_mode if self.allows_execute else self.allowed_mode & 0o666
        with suppress(OSError):
            os.fchmod(descriptor, entry.mode & allowed | stat.S_IRUSR)
        if entry.kind != EntryKind.STREAM:
            set_time(descriptor, entry.stamp)

    def refresh(self, entry: Entry, descriptor: int) -> None:
        """Those of a file that was there already. It may become more private, and never less."""
        status = os.fstat(descriptor)
        _change_mode(descriptor, status.st_mode, status.st_mode & (entry.mode | stat.S_IRUSR))
        if entry.kind != EntryKind.STREAM and status.st_mtime_ns != entry.stamp:
            set_time(descriptor, entry.stamp)

    def narrow_folder(self, entry: Entry, descriptor: int) -> bool:
        """Returns whether it was more open than the entry."""
        is_wider = bool(os.fstat(descriptor).st_mode & ~entry.mode & 0o077)
        if is_wider:
            self.finish_folder(entry, descriptor)
        return is_wider

    def finish_folder(self, entry: Entry, descriptor: int) -> None:
        """One that was there already may become more private, and never less."""
        old = os.fstat(descriptor).st_mode
        is_new = old & (stat.S_ISVTX | 0o777) == UNFINISHED
        kept = stat.S_ISGID & old | self.allowed_mode if is_new else old
        mode = kept & (entry.mode | stat.S_ISGID | stat.S_ISVTX) | stat.S_IRWXU
        # systemd's RestrictSUIDSGID refuses even a bit that is set already.
        if not _change_mode(descriptor, old, mode):
            _change_mode(descriptor, old, mode & ~stat.S_ISGID)


def set_time(descriptor: int, nanoseconds: int) -> None:
    with suppress(OSError, OverflowError):  # it may be another user's
        os.utime(descriptor, ns=(nanoseconds, nanoseconds))


def _change_mode(descriptor: int, old: int, new: int) -> bool:
    with suppress(OSError):
        if stat.S_IMODE(old) != new:
            os.fchmod(descriptor, new)
        return True
    return False
