"""Key files: one base64 key a line. The first seals; all of them open, which is how keys rotate."""

import base64
import binascii
import errno
import os
import secrets
from pathlib import Path

from relayd.protocol.wire.envelope import KEY_BYTES
from relayd.text import MIB, read_text

MAX_KEYS = 4  # a packet that fails the check is tried with each
MAX_FILE_BYTES = MIB  # keys take under 200 bytes, and the rest is room for comments


def create(path: str) -> None:
    """Write a new key that only its owner can read. Raises FileExistsError and never overwrites."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with open(descriptor, "wb") as file:
            os.fchmod(descriptor, 0o600)
            file.write(base64.b64encode(secrets.token_bytes(KEY_BYTES)) + b"\n")
            file.flush()
            os.fsync(descriptor)
        sync_folder_of(path)
    except OSError:
        os.unlink(path)
        raise


def sync_folder_of(path: str | Path) -> None:
    """A new file can vanish in a power cut until its folder is synced too."""
    try:
        descriptor = os.open(Path(path).parent, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:  # a folder that may be written but not listed
        os.sync()
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # which a file system gives that cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def load(path: str) -> tuple[bytes, ...]:
    """Raises OSError, or ValueError with the cause and the mend. No message ever quotes a key."""
    return parse(read_text(path, MAX_FILE_BYTES))


def parse(contents: str) -> tuple[bytes, ...]:
    keys = []
    for number, line in enumerate(contents.split("\n"), 1):
        text = line.partition("#")[0].replace("\ufeff", "").strip()  # files joined with cat keep their marks
        if not text:
            continue
        try:
            key = base64.b64decode(text.encode(), validate=True)
        except binascii.Error:
            key = b""
        if len(key) != KEY_BYTES:
            raise ValueError(f"line {number} is not a key; make one with `relayd keygen FILE`")
        keys.append(key)
    if not 1 <= len(keys) <= MAX_KEYS:
        raise ValueError(
            f"it holds {len(keys)} keys, and must hold 1 to {MAX_KEYS}; see `relayd keygen --help`"
        )
    return tuple(keys)
