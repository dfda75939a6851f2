"""What the arguments of `send` stand for: the entries of its job, and what has to be left out."""

import errno
import os
import socket
import stat
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from relayd.daemon.hashing import BackgroundHash
from relayd.daemon.namesakes import Namesakes
from relayd.daemon.readers import Pipe, open_file, run_command, version_of
from relayd.daemon.store.saved import PARTIAL, is_working_file
from relayd.protocol.transfer.files import File, Listing
from relayd.protocol.transfer.names import plain_text, stays_inside
from relayd.protocol.wire.records import MAX_DEPTH, MAX_ENTRIES, MAX_PATH_BYTES, Entry, EntryKind

STDIN = "-"


class SourceError(Exception):
    """Nothing can be sent. The message names the thing, the cause and the mend."""


class LeftOut(NamedTuple):
    path: bytes
    why: str
    failed: bool  # or else it is of a kind that is never sent


@dataclass
class Argument:
    path: bytes
    first: int  # its entries' numbers run from here up to `end`
    end: int
    kind: EntryKind
    left_out: list[LeftOut]


class Sources:
    def __init__(self, paths: Sequence[str], name: str | None, command: str | None = None) -> None:
        """`name` is for the command's output, standard input, or the only path. Raises SourceError."""
        self._command, self._targets = command, dict[int, bytes]()  # the latter are links', by entry
        self.entries: list[Entry] = []
        self.arguments: list[Argument] = []
        self.unreadable: list[LeftOut] = []  # arguments
        if command is not None:
            if STDIN in paths:
                raise SourceError("--exec takes the place of standard input; remove the -")
            if not command.strip():
                raise SourceError("--exec is empty; give a command, as in --exec 'tar c photos'")
            if name is None:
                raise SourceError("the command's output has no name; give one, as in --name backup.tar")
            paths = [*paths, STDIN]
        if paths.count(STDIN) > 1:
            raise SourceError("standard input can be sent only once; give one -")
        if STDIN in paths and name is None:
            raise SourceError("standard input has no name; give one, as in --name backup.tar")
        if name and STDIN not in paths and len(paths) > 1:
            raise SourceError("--name is for standard input, or for one file or folder; there are several")
        for path in paths:
            first, left_out = len(self.entries), list[LeftOut]()
            named = os.fsencode(name) if name and (path == STDIN or len(paths) == 1) else None
            try:
                self._add(os.fsencode(path), named, left_out)
            except OSError as error:
                problem = f"cannot read {plain_text(os.fsencode(path))}: {error.strerror}"
                is_slip = not os.path.lexists(path) or error.errno == errno.EINVAL
                if is_slip or len(self.unreadable) + 1 == len(paths):
                    raise SourceError(problem) from None
                self.unreadable.append(LeftOut(os.fsencode(path), f"cannot read it: {error.strerror}", True))
                continue
            kind, shown = self.entries[-1].kind, command if command and path == STDIN else path
            self.arguments.append(Argument(os.fsencode(shown), first, len(self.entries), kind, left_out))
        self._namesakes = Namesakes(self.entries)

    @property
    def listing(self) -> Listing:
        left_out = len(self.unreadable) + sum(len(each.left_out) for each in self.arguments)
        return Listing(self.entries, self._open, BackgroundHash, left_out, self._namesakes.numbers)

    def argument_of(self, entry: Entry) -> Argument:
        return self.arguments[bisect_right(self.arguments, entry.number, key=lambda each: each.first) - 1]

    def path_of(self, entry: Entry) -> bytes:
        """On this host."""
        outermost, inside = self.argument_of(entry).path, entry.path.partition(b"/")[2]
        return os.path.join(outermost, inside) if inside else outermost

    def _open(self, entry: Entry) -> File:
        """A file that was named must be as it was then. One in a folder is sent as it is at its turn."""
        if entry.kind == EntryKind.STREAM:
            return run_command(self._command) if self._command else File(entry.path, 0, Pipe(0).read)
        if entry.kind == EntryKind.LINK:
            target, argument = self._targets[entry.number], self.argument_of(entry)
            if self._namesakes.misleads(entry, target, range(argument.first, argument.end)):
                raise OSError(errno.EEXIST, "it is a symbolic link to a name that an earlier file has")
            return File(entry.path, len(target), lambda at, length: target[at : at + length], entry.stamp)
        if b"/" in entry.path:
            return open_file(self.path_of(entry), follow_link=False)
        return open_file(self.path_of(entry), expected=(entry.size, entry.stamp))

    def _add(self, path: bytes, name: bytes | None, left_out: list[LeftOut]) -> None:
        if name and path == STDIN.encode():
            mode = _mode_of_new_files() if self._command else _mode_of_input()
            # Streams of one name from different hosts are kept apart while they are incomplete.
            self._append(name, 0, zlib.crc32(socket.gethostname().encode()), EntryKind.STREAM, mode)
            return
        status = os.stat(path)
        name = name or os.path.basename(os.path.abspath(path))
        if not stat.S_ISDIR(status.st_mode):
            if not stat.S_ISREG(status.st_mode):
                hint = "; to send what it gives, use `relayd send - --name NAME`"
                raise OSError(errno.EINVAL, f"it is not a regular file{hint}")
            open_file(path).close()
            self._append(name, *version_of(status), EntryKind.FILE, status.st_mode)
        elif name:
            self._add_tree(path, name, status, left_out)
        else:
            raise SourceError(f"{plain_text(path)} has no name to be stored under; give one with --name")

    def _add_tree(self, path: bytes, name: bytes, status: os.stat_result, left_out: list[LeftOut]) -> None:
        """In an order that is the same each time, with each folder after what it holds."""
        root, stack = os.path.realpath(path), [(path, name, status, _names_in(path))]
        while stack:
            folder, folder_name, folder_status, names = stack[-1]
            if (child := next(names, None)) is None:
                self._append(
                    folder_name, 0, version_of(folder_status)[1], EntryKind.FOLDER, folder_status.st_mode
                )
                stack.pop()
                continue
            path, name = os.path.join(folder, child), folder_name + b"/" + child
            if is_working_file(os.fsdecode(child)):  # of a receiver whose output folder this is
                continue
            try:
                status = os.lstat(path)
                if len(name) > MAX_PATH_BYTES or len(stack) >= MAX_DEPTH:
                    why = f"its path has over {MAX_PATH_BYTES} bytes or {MAX_DEPTH} names"
                    left_out.append(LeftOut(path, why, True))
                elif child.startswith(PARTIAL.encode()):
                    left_out.append(LeftOut(path, "a receiver could not name it; rename or remove it", False))
                elif stat.S_ISDIR(status.st_mode):
                    stack.append((path, name, status, _names_in(path)))
                elif stat.S_ISREG(status.st_mode):
                    self._append(name, *version_of(status), EntryKind.FILE, status.st_mode)
                elif not stat.S_ISLNK(status.st_mode):
                    left_out.append(LeftOut(path, "it is a special file", False))
                elif refusal := self._add_link(path, name, status, root):
                    left_out.append(LeftOut(path, refusal, False))
            except OSError as error:
                left_out.append(LeftOut(path, f"cannot read it: {error.strerror}", True))

    def _add_link(self, path: bytes, name: bytes, status: os.stat_result, root: bytes) -> str | None:
        """Returns why it is left out, if it is. One that gets inside by a detour is sent the direct way."""
        target = os.readlink(path)
        if not stays_inside(name, target):
            real = os.path.realpath(path)
            if os.path.commonpath([real, root]) != root:
                return "it is a symbolic link that leads out of the folder"
            target = os.path.relpath(real, os.path.realpath(os.path.dirname(path)))
        if len(name) + len(target) > MAX_PATH_BYTES:
            return f"it is a symbolic link whose path and target have over {MAX_PATH_BYTES} bytes"
        self._targets[len(self.entries)] = target
        self._append(name, len(target), version_of(status)[1], EntryKind.LINK, status.st_mode)
        return None

    def _append(self, path: bytes, size: int, stamp: int, kind: EntryKind, mode: int) -> None:
        if len(self.entries) == MAX_ENTRIES:
            raise SourceError(f"there are over {MAX_ENTRIES:,} files and folders; send them in parts")
        self.entries.append(Entry(len(self.entries), path, size, stamp, kind, mode & 0o777))


def _names_in(folder: bytes) -> Iterator[bytes]:
    return iter(sorted(os.listdir(folder)))


def _mode_of_input() -> int:
    """Raises OSError if standard input is closed."""
    status = os.fstat(0)
    return status.st_mode if stat.S_ISREG(status.st_mode) else _mode_of_new_files()


def _mode_of_new_files() -> int:
    """What the shell would give a stream that it sent to a file on this host."""
    os.umask(mask := os.umask(0o077))
    return 0o666 & ~mask
