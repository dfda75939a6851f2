"""Reading what `send` sends: a file, standard input, or a command's output."""

import errno
import os
import queue
import select
import shutil
import signal
import stat
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from relayd.protocol.transfer.files import CHANGED, File

_PIPE_READ, _READS_AHEAD = 1 << 16, 128  # bytes, and so many of them: 8 MiB, or 30 ms at 2 Gbit/s


def open_file(path: bytes, follow_link: bool = True, expected: tuple[int, int] | None = None) -> File:
    """It must have the `expected` size and time, or keep those that it has. Raises OSError with the cause."""
    # Opening a pipe must not hang.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | (0 if follow_link else os.O_NOFOLLOW))
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            is_folder = stat.S_ISDIR(status.st_mode)
            raise OSError(errno.EINVAL, "it is a directory" if is_folder else "it is not a regular file")
        if os.pread(descriptor, 1, status.st_size) and os.fstat(descriptor).st_size == status.st_size:
            raise OSError(errno.EINVAL, "it is longer than its stated size; copy it first")  # as in /proc
    except OSError:
        os.close(descriptor)
        raise
    size, stamp = expected or version_of(status)

    def read(offset: int, length: int) -> bytes:
        data = os.pread(descriptor, length, offset)
        if len(data) != length or version_of(os.fstat(descriptor)) != (size, stamp):
            raise OSError(errno.EIO, CHANGED)
        return data

    return File(
        os.path.basename(path), size, read, stamp, lambda: os.close(descriptor), status.st_mode & 0o777
    )


def version_of(status: os.stat_result) -> tuple[int, int]:
    """A file's size, and its time as far as a record can state it: the years 1678 to 2262."""
    return status.st_size, min(max(status.st_mtime_ns, -(1 << 63)), (1 << 63) - 1)


class Pipe:
    """Reads ahead on a thread, so that the descriptor, which other processes share, can stay blocking."""

    def __init__(self, descriptor: int, check_end: Callable[[], None] = lambda: None) -> None:
        """`check_end` raises OSError if the end of the pipe is not the end of the data."""
        self._check_end = check_end
        self._reads: queue.Queue[bytes | OSError] = queue.Queue(_READS_AHEAD)
        self._rest, self._ended = b"", False
        threading.Thread(target=self._read_ahead, args=(descriptor,), daemon=True).start()

    def read(self, offset: int, length: int) -> bytes:
        if not (self._rest or self._ended):
            try:
                read = self._reads.get_nowait()
            except queue.Empty:
                raise BlockingIOError from None
            if isinstance(read, OSError):
                raise read
            self._rest, self._ended = read, not read
        data, self._rest = self._rest[:length], self._rest[length:]
        return data

    def _read_ahead(self, descriptor: int) -> None:
        data = b"so far"
        while data:
            try:
                if not (data := os.read(descriptor, _PIPE_READ)):
                    self._check_end()
                self._reads.put(data)
            except BlockingIOError:
                select.select([descriptor], [], [])
            except OSError as error:
                self._reads.put(error)
                return


def run_command(command: str) -> File:
    """Its output ends only if it succeeds, as does each command of a list or pipeline. Raises OSError."""
    shell = shutil.which("bash") or "/bin/sh"  # Debian 12's sh has no pipefail; BusyBox's has
    process = subprocess.Popen([shell, "-eo", "pipefail", "-c", command], stdout=subprocess.PIPE)
    assert process.stdout

    def check_end() -> None:
        if code := process.wait():
            how = f"ended with exit code {code}" if code > 0 else f"was killed ({signal.strsignal(-code)})"
            raise OSError(errno.EPIPE, f"the command {how}, so its output is not stored")

    def close() -> None:
        if process.poll() is None:
            _terminate_tree(process.pid)

    return File(b"", 0, Pipe(process.stdout.fileno(), check_end).read, close=close)


def _terminate_tree(pid: int) -> None:
    """A process group would be simpler, but a command in one of its own could not ask for a password.

    Each parent goes before its children, so that a shell does not go on to its next command.
    """
    children = []
    with suppress(OSError):  # it has ended, or is another user's
        for listed in Path(f"/proc/{pid}/task").glob("*/children"):
            children += listed.read_text().split()
    with suppress(OSError):
        os.kill(pid, signal.SIGTERM)
    for child in children:
        _terminate_tree(int(child))
