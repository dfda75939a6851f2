"""Key files: one base64 key a line. The first seals; all of them open, which is how keys rotate."""

import base64
import binascii
import os
import secrets
from pathlib import Path

from relayd.daemon.store.disk import sync_path
from relayd.protocol.wire.limits import KEY_BYTES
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
        sync_path(Path(path).parent)
    except OSError:
        os.unlink(path)
        raise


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
