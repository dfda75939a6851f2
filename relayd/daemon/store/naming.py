"""Giving a received file or folder its name, on whatever file system it is.

The newest takes the name, and what had it is kept as NAME.~1~, NAME.~2~ and so on. Only where two entries of
one job come to the same name does the later one become NAME.1.
"""

import errno
import hashlib
import itertools
import logging
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from relayd.daemon.store import disk, renaming, saved
from relayd.daemon.store.attributes import UNFINISHED
from relayd.daemon.store.output import Output
from relayd.protocol.wire.limits import MAX_NAME_BYTES

log = logging.getLogger(__name__)

T = TypeVar("T")

_EXTENSION_BYTES = 16  # a shortened name keeps an extension up to this long; a longer one is no file type
_BACKUP = re.compile(r"(.+)\.~([0-9]{1,9})~")
_TRIES = 32  # at a name that others keep taking first; twice the uploads that a receiver can have


class _InTheWayError(OSError):
    """The file system takes the name, but what has it cannot be moved."""


class Namer:
    """For one folder, as one job sees it."""

    def __init__(self, output: Output, path: Path, stored_as: str, claimed: set[int]) -> None:
        """`stored_as` is its path under the output folder, with a slash after each name.

        `claimed` has a hash of each path that the job has stored so far, in any folder.
        """
        self.path, self.stored_as = path, stored_as
        self._output, self._claimed = output, claimed

    def publish(self, file: Path, name: str, is_copy: Callable[[Path], bool]) -> tuple[str, bool]:
        """Give the file its name, unless a copy has it. Returns the name, and whether the file took it."""

        def take(stored: str) -> tuple[str, bool] | None:
            final = self.path_of(stored)
            for _ in range(_TRIES):
                with suppress(FileExistsError):
                    _rename(file, final)
                    return stored, True
                if is_copy(final):
                    return stored, False
                if self._key(stored) in self._claimed:
                    return None
                if self._displace(stored, file):
                    return stored, True
            raise _InTheWayError(errno.EEXIST, "others keep taking its name")

        with ExitStack() as stack:
            if self._output.needs_placeholders:  # so that no upload displaces another's placeholder
                with suppress(PermissionError):
                    disk.lock(stack.enter_context(disk.opened(f"{self.path}/.")))
            stored, is_new = self._nearest(name, take)
        self.claim(stored)
        return stored, is_new

    def find_copy(self, name: str, is_copy: Callable[[Path], bool]) -> str | None:
        """The name under which `publish` would find a copy of a file, unless it has to be respelled."""
        for stored in _numbered(self._allowed(name), MAX_NAME_BYTES):
            if is_copy(self.path_of(stored)):
                self.claim(stored)
                return stored
            if self._key(stored) not in self._claimed:
                break
        return None

    def last_numbered(self, name: str) -> Path | None:
        """The last of NAME.1, NAME.2 and so on. Some output folders hold a file's newest version there."""
        paths = map(self.path_of, _numbered(self._allowed(name), MAX_NAME_BYTES))
        numbered = list(itertools.takewhile(os.path.lexists, paths))[1:]
        return numbered[-1] if numbered else None

    def open_folder(self, name: str, create: bool) -> tuple[int, str]:
        """Returns its descriptor and its name. A link is never followed."""

        def take(stored: str) -> tuple[int, str] | None:
            path = self.path_of(stored)
            for _ in range(_TRIES):
                if create:
                    with suppress(FileExistsError):
                        os.mkdir(path, UNFINISHED)
                try:
                    return os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW), stored
                except OSError as error:
                    if error.errno not in (errno.ENOTDIR, errno.ELOOP):
                        raise
                    if self._key(stored) in self._claimed:
                        return None
                    if not create:
                        raise
                self._displace(stored, None)
            raise _InTheWayError(errno.EEXIST, "others keep taking its name")

        if create:
            return self._nearest(name, take)
        return next(filter(None, map(take, _numbered(self._allowed(name), MAX_NAME_BYTES))))

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path_of(self._allowed(name)))

    def claim(self, stored: str) -> bool:
        """Keep the job's later entries from displacing that one. Returns whether it is the first time."""
        is_first = (key := self._key(stored)) not in self._claimed
        self._claimed.add(key)
        return is_first

    def path_of(self, name: str) -> Path:
        return self.path / os.fsdecode(name.encode())  # UTF-8 in any locale

    def _key(self, stored: str) -> int:
        path = self.stored_as + stored
        return hash(unicodedata.normalize("NFC", path.casefold()) if self._output.folds_case else path)

    def _allowed(self, name: str) -> str:
        """A dot name at the top could be a home folder's `.ssh`. One like a partial file's could be swept."""
        is_reserved = name.casefold().startswith(saved.PARTIAL if self.stored_as else ".")
        return "_" + name[1:] if is_reserved else name

    # What had the name

    def _displace(self, stored: str, file: Path | None) -> bool:
        """Move it to a backup's name. Returns whether the file took its place in the same step."""
        final = self.path_of(stored)
        try:
            if file and self._output.can_exchange:
                return self._exchange(file, stored)
            self._to_backup(final, stored, renaming.rename_over_placeholder)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR):  # or another was quicker
                raise _InTheWayError(error.errno, f"{error.strerror}, in moving what has its name") from None
        return False

    def _exchange(self, file: Path, stored: str) -> bool:
        """At no moment is the name missing, or the old version under a name that gets cleared away."""
        backup = self._to_backup(file, stored, _rename)
        try:
            if not renaming.exchange(backup, self.path_of(stored)):
                raise OSError(errno.EPERM, os.strerror(errno.EPERM))
        except OSError:
            os.rename(backup, file)
            raise
        return True

    def _to_backup(self, source: Path, stored: str, rename: Callable[[Path, Path], None]) -> Path:
        most_bytes, number = MAX_NAME_BYTES, self._last_backups.get(stored, 0) + 1
        while True:
            backup = self.path_of(_fitted(stored, f".~{number}~", most_bytes))
            try:
                rename(source, backup)
            except FileExistsError:
                number += 1
            except OSError as error:
                if error.errno != errno.ENAMETOOLONG or most_bytes == len(stored.encode()):
                    raise
                most_bytes = len(stored.encode())
            else:
                return backup

    @cached_property
    def _last_backups(self) -> dict[str, int]:
        """By name, its highest number. Versions count on from there, even if early ones were removed."""
        with suppress(PermissionError):  # a drop box may be written to but not listed
            found = filter(None, map(_BACKUP.fullmatch, os.listdir(self.path)))
            return dict(sorted((match[1], int(match[2])) for match in found))
        return {}

    # Names that the file system refuses

    def _nearest(self, name: str, take: Callable[[str], T | None]) -> T:
        """`take` gives None for a name that the job has used, and raises OSError for one that is refused."""
        refusals: list[OSError] = []
        for spelling in self._spellings(name := self._allowed(name)):
            for most_bytes in range(MAX_NAME_BYTES, 0, -1):
                try:
                    for stored in _numbered(spelling, most_bytes):
                        if (taken := take(stored)) is not None:
                            if refusals:
                                _log_refusal(name, refusals[0], stored)
                            return taken
                except _InTheWayError:
                    raise
                except OSError as error:
                    # File systems share no errno for a bad name: EINVAL on FAT, ENOENT on exFAT through FUSE.
                    refusals.append(error)
                    if error.errno != errno.ENAMETOOLONG:
                        break
        raise refusals[0]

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
        probe = self.path_of(saved.scratch_path(self.path).name + character + "x")
        try:
            renaming.create_empty(probe)
        except OSError:
            return True
        with suppress(OSError):
            probe.unlink()
        return False


def _rename(source: Path, final: Path) -> None:
    """Raises FileExistsError."""
    if not renaming.rename_atomically(source, final):
        renaming.rename_over_placeholder(source, final)


def _log_refusal(name: str, error: OSError, stored: str) -> None:
    log.warning("%s: the file system refuses the name (%s); stored as %s", name, error.strerror, stored)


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
    cut = stem.encode()[:room].decode(errors="ignore")
    return (cut if cut.strip(".") or cut == stem else "_") + extension + suffix
