"""The system calls that storing files needs, on file systems that may lack some of them."""

import errno
import fcntl
import functools
import hashlib
import math
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)
PRIVATE = 0o600  # the mode of whatever is not a finished file

_SYNCS_AT_ONCE = 8  # a journal commits those that wait together, so many small files cost few commits
_READ_BYTES = 1 << 20
_HINTS = {
    errno.ENOSPC: " (the disk is full)",
    errno.EDQUOT: " (the disk is full)",
    errno.EFBIG: " (for the receiver's file system; FAT holds under 4 GiB a file, so split it)",
}


def cause(error: OSError) -> str:
    return f"{error.strerror}{_HINTS.get(error.errno or 0, '')}"


@contextmanager
def opened(path: Path | str, flags: int = os.O_RDONLY) -> Iterator[int]:
    """It follows no link, and does not wait for a pipe."""
    descriptor = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, PRIVATE)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def sync_path(path: Path) -> None:
    """A file's contents, or a folder's names."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # a drop box may be written to but not opened
        os.sync()
        return
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def try_sync(path: Path) -> OSError | None:
    """Returns what went wrong."""
    try:
        sync_path(path)
    except OSError as error:
        return error
    return None


def sync_all(paths: Sequence[Path]) -> list[OSError | None]:
    step = -(-len(paths) // _SYNCS_AT_ONCE) or 1
    shares = [paths[at : at + step] for at in range(0, len(paths), step)]
    done = (_syncers().map if len(shares) > 1 else map)(lambda share: list(map(try_sync, share)), shares)
    return [error for share in done for error in share]


@functools.cache
def _syncers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_SYNCS_AT_ONCE, "sync")


def lock(descriptor: int, wait: bool = True) -> bool:
    """False if the file system has no locks. Without `wait`, raises BlockingIOError if another has it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def make_private(descriptor: int) -> None:
    with suppress(OSError):  # FAT has no modes
        if stat.S_IMODE(os.fstat(descriptor).st_mode) != PRIVATE:
            os.fchmod(descriptor, PRIVATE)


def make_folders(path: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents, if need be, so that they outlast a power cut."""
    if not path.is_dir():
        make_folders(path.parent)
        path.mkdir(mode, exist_ok=True)
        sync_path(path.parent)


@functools.cache
def boot_id() -> str:
    """Random for each start of the kernel."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def read_in_parts(descriptor: int, start: int, end: int, step: int = _READ_BYTES) -> Iterator[bytes]:
    for offset in range(start, end, step):
        yield os.pread(descriptor, min(step, end - offset), offset)


def copy_ranges(source: int, copy: int, ranges: Iterable[tuple[int, int]]) -> None:
    for offset, end in ranges:
        for part in read_in_parts(source, offset, end):
            write_at(copy, part, offset)
            offset += len(part)
        if offset < end:
            raise OSError(errno.EIO, "its saved part has been cut short")


def is_link_to(path: Path, target: bytes) -> bool:
    with suppress(OSError):
        return os.readlink(bytes(path)) == target
    return False


def has_contents(path: Path, size: int, digest: bytes) -> bool:
    """Whether that is a regular file with this SHA-256."""
    try:
        if not (stat.S_ISREG((status := path.lstat()).st_mode) and status.st_size == size):
            return False
        found = hashlib.sha256()
        with opened(path) as descriptor:
            for part in read_in_parts(descriptor, 0, size):
                found.update(part)
    except OSError:
        return False
    return found.digest() == digest


def replace_file(path: Path, draft: Path, contents: bytes) -> None:
    """After a power cut the file has either its old contents or these."""
    with opened(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
        write_at(descriptor, contents, 0)
        sync(descriptor)
    os.rename(draft, path)
    sync_path(path.parent)


def check_room(descriptor: int, size: int) -> None:
    """Raises OSError if that open file cannot grow to so many bytes."""
    if size - 512 * os.fstat(descriptor).st_blocks > _free_bytes(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    try:  # Linux refuses to seek past the largest file that a file system holds, and a seek writes nothing
        os.lseek(descriptor, size, os.SEEK_SET)
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG)) from None


def _free_bytes(descriptor: int) -> float:
    try:
        space = os.statvfs(descriptor)
    except OSError:  # not every file system tells, and then the writes will
        return math.inf
    return space.f_bavail * space.f_frsize if space.f_blocks else math.inf
