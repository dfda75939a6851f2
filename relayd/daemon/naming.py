"""Giving a received file its name, on whatever file system it is, and never over another file."""

import ctypes
import errno
import filecmp
import itertools
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from relayd.protocol.wire.messages import MAX_NAME_BYTES

log = logging.getLogger(__name__)

PARTIAL = ".relayd-partial-"
_EXTENSION_BYTES = 16  # a shortened name keeps an extension up to this long; a longer one is no file type
_AT_FDCWD, _RENAME_NOREPLACE = -100, 1
UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)


class Namer:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._needs_placeholders = True

    def try_renaming(self, partial: Path) -> None:
        """Find out whether this file system can name a file in one step. The file is then removed."""
        renamed = self.partial_path("")
        with suppress(OSError):  # if the fault lasts, each upload will name it
            self._needs_placeholders = not _rename_atomically(partial, renamed)
        partial.unlink(missing_ok=True)
        renamed.unlink(missing_ok=True)

    def publish(self, partial: Path, name: str) -> str:
        """Give the file its name, or the nearest that the file system takes, and return that."""
        if name.startswith(PARTIAL):  # or the next start would delete it
            name = "_" + name[1:]
        refusals: list[OSError] = []
        for spelling in self._spellings(name):
            for most_bytes in range(MAX_NAME_BYTES, 0, -1):
                try:
                    stored = self._take_free_name(partial, spelling, most_bytes)
                except OSError as error:
                    # File systems share no errno for a bad name: EINVAL on FAT, ENOENT on exFAT through FUSE.
                    refusals.append(error)
                    if error.errno != errno.ENAMETOOLONG:
                        break
                else:
                    if refusals:
                        why = refusals[0].strerror
                        log.warning(
                            "%s: the file system refuses the name (%s); stored as %s", name, why, stored
                        )
                    return stored
        raise refusals[0]

    def partial_path(self, ending: str) -> Path:
        return self._path_of(PARTIAL + secrets.token_hex(8) + ending)

    def _path_of(self, name: str) -> Path:
        return self.path / os.fsdecode(name.encode())  # UTF-8 in any locale

    def _spellings(self, name: str) -> Iterator[str]:
        """Names to try in turn, each further from the sender's."""
        yield name
        refused = {
            each for each in set(name) if not (each.isascii() and each.isalnum()) and self._refuses(each)
        }
        name = "".join("_" if each in refused else each for each in name)
        yield name
        name = name.rstrip(". ").ljust(len(name), "_")  # Windows allows neither at the end
        yield name
        yield "_" + name  # nor the name of a device, such as aux.txt
        yield "relayd-" + secrets.token_hex(8)

    def _refuses(self, character: str) -> bool:
        probe = self.partial_path(character + "x")
        try:
            _create_empty(probe)
        except OSError:
            return True
        with suppress(OSError):
            probe.unlink()
        return False

    def _take_free_name(self, partial: Path, name: str, most_bytes: int) -> str:
        """Use `name.1` and so on if a different file has the name."""
        numbers = itertools.count(1)
        stored = _fitted(name, "", most_bytes)
        while True:
            final = self._path_of(stored)
            try:
                if not _rename_atomically(partial, final):
                    _rename_over_placeholder(partial, final)
                return stored
            except FileExistsError:
                if self._is_copy(final, partial):
                    return stored
            stored = _fitted(name, f".{next(numbers)}", most_bytes)

    def _is_copy(self, final: Path, partial: Path) -> bool:
        try:
            if self._needs_placeholders and not partial.stat().st_size:
                return False  # the empty file there may be another upload's placeholder
            return not final.is_symlink() and filecmp.cmp(partial, final, shallow=False)
        except OSError:
            return False


def _fitted(name: str, suffix: str, most_bytes: int) -> str:
    """`name + suffix`, cut between characters before the extension if it is too long."""
    stem, extension = os.path.splitext(name)
    if len(extension.encode()) > _EXTENSION_BYTES:
        stem, extension = name, ""
    room = max(0, most_bytes - len((extension + suffix).encode()))
    return (stem.encode()[:room].decode(errors="ignore") or "_") + extension + suffix


def _rename_atomically(source: Path, final: Path) -> bool:
    """Name a file in one step, never over another. False if the file system has no way to.

    FAT has no hard links, NFS has no such rename, and exFAT through FUSE has neither.
    """
    rename = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if rename and rename(_AT_FDCWD, bytes(source), _AT_FDCWD, bytes(final), _RENAME_NOREPLACE) == 0:
        return True
    if rename and ctypes.get_errno() not in (errno.EPERM, *UNSUPPORTED):  # EPERM is from a seccomp filter
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    try:
        os.link(source, final)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EACCES, errno.EMLINK, errno.EXDEV, *UNSUPPORTED):
            raise
        return False
    return True


def _rename_over_placeholder(source: Path, final: Path) -> None:
    """Of all who race for a name, in any case of its letters, only one can create it exclusively."""
    _create_empty(final)
    try:
        os.rename(source, final)
    except OSError:
        with suppress(OSError):
            if not final.stat().st_size:  # a network file system can rename and still report an error
                final.unlink()
        raise


def _create_empty(path: Path) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
