"""Renames that never replace anything, on file systems that may lack the system calls for that."""

import ctypes
import errno
import os
import stat
from contextlib import suppress
from pathlib import Path

from relayd.daemon.store import disk

_AT_FDCWD, _RENAME_NOREPLACE, _RENAME_EXCHANGE = -100, 1, 2
_LIBC = ctypes.CDLL(None, use_errno=True)


def rename_atomically(source: Path, final: Path) -> bool:
    """Name a file in one step. False if the file system has no way to. Raises FileExistsError.

    FAT has no hard links, NFS has no such rename, and exFAT through FUSE has neither.
    """
    if _rename(source, final, _RENAME_NOREPLACE):
        return True
    try:
        os.link(source, final, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EACCES, errno.EMLINK, errno.EXDEV, *disk.UNSUPPORTED):
            raise
        return False
    return True


def exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step. False if the file system has no way to."""
    return _rename(first, second, _RENAME_EXCHANGE)


def rename_over_placeholder(source: Path, final: Path) -> None:
    """Of all who race for a name, in any case of its letters, only one can create it exclusively."""
    is_folder = stat.S_ISDIR(source.lstat().st_mode)
    (os.mkdir if is_folder else create_empty)(final)
    try:
        os.rename(source, final)
    except OSError:
        with suppress(OSError):  # a network file system can rename and still report an error
            if is_folder:
                final.rmdir()
            elif not final.stat().st_size:
                final.unlink()
        raise


def create_empty(path: Path, mode: int = disk.PRIVATE) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode))


def _rename(source: Path, final: Path, flag: int) -> bool:
    rename = getattr(_LIBC, "renameat2", None)
    if rename and rename(_AT_FDCWD, bytes(source), _AT_FDCWD, bytes(final), flag) == 0:
        return True
    if rename and ctypes.get_errno() not in (errno.EPERM, *disk.UNSUPPORTED):  # EPERM is a seccomp filter's
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return False
