"""Giving a received file or folder its name, on whatever file system it is, and never over another."""

import ctypes
import errno
import hashlib
import itertools
import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from relayd.daemon.store import disk
from relayd.protocol.wire.messages import MAX_NAME_BYTES

log = logging.getLogger(__name__)

T = TypeVar("T")

PARTIAL = ".relayd-partial-"
_EXTENSION_BYTES = 16  # a shortened name keeps an extension up to this long; a longer one is no file type
_AT_FDCWD, _RENAME_NOREPLACE = -100, 1
_LIBC = ctypes.CDLL(None, use_errno=True)


class Namer:
    def __init__(self, path: Path, needs_placeholders: bool = True) -> None:
        self.path, self._needs_placeholders = path, needs_placeholders

    def inside(self, path: Path) -> "Namer":
        """For a folder under this one."""
        return Namer(path, self._needs_placeholders)

    def try_renaming(self) -> None:
        """Find out whether this file system can name a file in one step. Raises OSError if it takes none."""
        first, renamed = self.partial_path(""), self.partial_path("")
        _create_empty(first)
        with suppress(OSError):  # if the fault lasts, each upload will name it
            self._needs_placeholders = not _rename_atomically(first, renamed)
        first.unlink(missing_ok=True)
        renamed.unlink(missing_ok=True)

    def publish(self, file: Path, name: str, size: int, digest: bytes) -> tuple[str, bool]:
        """Give the file its name, or the nearest that is free or has its copy. Says whether it was free."""

        def take(stored: str) -> tuple[str, bool] | None:
            final = self.path_of(stored)
            try:
                if not _rename_atomically(file, final):
                    _rename_over_placeholder(file, final)
            except FileExistsError:
                return (stored, False) if self._is_copy(final, size, digest) else None
            return stored, True

        return self._nearest(name, take)

    def find_copy(self, name: str, size: int, digest: bytes) -> str | None:
        """The name under which `publish` would find a copy of that file, unless it has to be respelled."""
        for stored in _numbered(_unreserved(name), MAX_NAME_BYTES):
            if not os.path.lexists(final := self.path_of(stored)):
                break
            if self._is_copy(final, size, digest):
                return stored
        return None

    def open_folder(self, name: str, create: bool) -> tuple[int, str, bool]:
        """Returns its descriptor, its name, and whether it is new. A link or a file is passed over."""

        def take(stored: str) -> tuple[int, str, bool] | None:
            path, is_new = self.path_of(stored), False
            if create:
                with suppress(FileExistsError):
                    os.mkdir(path)
                    is_new = True
            try:
                return os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW), stored, is_new
            except OSError as error:
                if error.errno not in (errno.ENOTDIR, errno.ELOOP):
                    raise
            return None

        if create:
            return self._nearest(name, take)
        return next(filter(None, map(take, _numbered(_unreserved(name), MAX_NAME_BYTES))))

    def _nearest(self, name: str, take: Callable[[str], T | None]) -> T:
        """`take` gives None for a name that is in use, and raises OSError for one that is refused."""
        refusals: list[OSError] = []
        for spelling in self._spellings(name := _unreserved(name)):
            for most_bytes in range(MAX_NAME_BYTES, 0, -1):
                try:
                    for stored in _numbered(spelling, most_bytes):
                        if (taken := take(stored)) is not None:
                            if refusals:
                                _log_refusal(name, refusals[0], stored)
                            return taken
                except OSError as error:
                    # File systems share no errno for a bad name: EINVAL on FAT, ENOENT on exFAT through FUSE.
                    refusals.append(error)
                    if error.errno != errno.ENAMETOOLONG:
                        break
        raise refusals[0]

    def partial_path(self, ending: str) -> Path:
        return self.path_of(PARTIAL + secrets.token_hex(8) + ending)

    def path_of(self, name: str) -> Path:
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
        yield "relayd-" + hashlib.sha256(name.encode()).hexdigest()[:16]

    def _refuses(self, character: str) -> bool:
        probe = self.partial_path(character + "x")
        try:
            _create_empty(probe)
        except OSError:
            return True
        with suppress(OSError):
            probe.unlink()
        return False

    def _is_copy(self, final: Path, size: int, digest: bytes) -> bool:
        """Where placeholders are used, an empty file may be another upload's."""
        return bool(size or not self._needs_placeholders) and disk.has_contents(final, size, digest)


def _log_refusal(name: str, error: OSError, stored: str) -> None:
    log.warning("%s: the file system refuses the name (%s); stored as %s", name, error.strerror, stored)


def _unreserved(name: str) -> str:
    """A name like a partial file's, in either case, would be taken for one."""
    return "_" + name[1:] if name.casefold().startswith(PARTIAL) else name


def _numbered(name: str, most_bytes: int) -> Iterator[str]:
    """`name`, then `name.1` and so on."""
    for number in itertools.count():
        yield _fitted(name, f".{number}" if number else "", most_bytes)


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
    rename = getattr(_LIBC, "renameat2", None)
    if rename and rename(_AT_FDCWD, bytes(source), _AT_FDCWD, bytes(final), _RENAME_NOREPLACE) == 0:
        return True
    if rename and ctypes.get_errno() not in (
        errno.EPERM,
        *disk.UNSUPPORTED,
    ):  # EPERM is from a seccomp filter
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    try:
        os.link(source, final)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EACCES, errno.EMLINK, errno.EXDEV, *disk.UNSUPPORTED):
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
