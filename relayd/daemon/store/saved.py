"""Saved state, format 1: the files in the output folder by which a job goes on after a restart.

docs/files.md describes them. Each is replaced in one step or only added to, so a power cut leaves it usable.
Whatever cannot be read counts as absent, which costs only sending again: the final hash has the last word.
"""

import json
import os
import re
import secrets
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from relayd.daemon.store import disk
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.codec import Cursor, MalformedError, varints

VERSION = 1
PARTIAL = ".relayd-partial-"
DATA, STATE, PASSES, AGE, SCRATCH = ".data", ".state", ".passes", ".age", ".scratch"
SAVED_NAME = re.compile(
    re.escape(PARTIAL) + r"([0-9a-f]{24})(\.data|\.state|\.passes|\.age|-[-0-9]+\.rows)(\.new)?"
)
_SCRATCH_NAME = re.compile(re.escape(PARTIAL) + r"[0-9a-f]{16}(\.scratch)?")

Batches = list[tuple[int, int, list[bytes]]]  # each one's seed, size and rows
_ROWS_MAGIC = b"relayd rows %d\n" % VERSION
_CHECKSUM = struct.Struct(">I")


def path_of(folder: Path, key: bytes, ending: str) -> Path:
    return folder / f"{PARTIAL}{key.hex()}{ending}"


def scratch_path(folder: Path, ending: str = "") -> Path:
    return folder / f"{PARTIAL}{secrets.token_hex(8)}{ending}"


def unnamed_path(folder: Path, digest: bytes, size: int) -> Path:
    """For a verified file that could not be given its name. It is the same at each try."""
    return folder / f"{PARTIAL}{digest[:8].hex()}-{size}"


def is_working_file(name: str) -> bool:
    """Whether it is saved state or scratch space, which is nobody's data."""
    return bool(SAVED_NAME.fullmatch(name) or _SCRATCH_NAME.fullmatch(name))


def age_of(path: Path) -> Path:
    """The file that counts the age of all the state with that one's key."""
    return path.with_name(SAVED_NAME.sub(rf"{PARTIAL}\1{AGE}", path.name))


def remove(path: Path) -> None:
    for each in (path, draft_of(path), age_of(path)):
        with suppress(OSError):
            each.unlink()


def draft_of(path: Path) -> Path:
    return path.with_name(path.name + ".new")


def read(path: Path) -> bytes:
    with disk.opened(path) as descriptor:
        return b"".join(disk.read_in_parts(descriptor, 0, os.fstat(descriptor).st_size))


@dataclass
class State:
    """What is safe of a file: ranges of its bytes. Or of a one-way job: ranges of its entries' numbers."""

    ranges: Ranges = field(default_factory=Ranges)
    owner: str = ""  # the sender and entry that last added to it. The JSON calls it `generation`
    size: int = 0  # this and the hash are a sender's, once one has given them
    digest: bytes = b""

    @classmethod
    def load(cls, path: Path) -> "State | None":
        try:
            saved = json.loads(read(path))
            if saved["version"] == VERSION:
                ranges = Ranges((int(start), int(end)) for start, end in saved["ranges"])
                return cls(
                    ranges, str(saved["generation"]), int(saved["size"]), bytes.fromhex(saved["sha256"])
                )
        except (OSError, ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
            pass
        return None

    def save(self, path: Path) -> None:
        saved = {"version": VERSION, "generation": self.owner, "ranges": list(self.ranges)}
        saved |= {"size": self.size, "sha256": self.digest.hex()}
        disk.replace_file(path, draft_of(path), json.dumps(saved).encode() + b"\n")


def save_rows(path: Path, batches: Batches) -> None:
    parts = []
    for seed, size, rows in batches:
        parts += [varints(seed, size, len(rows)), *(varints(len(row)) + row for row in rows)]
    body = b"".join(parts)
    disk.replace_file(path, draft_of(path), _ROWS_MAGIC + _CHECKSUM.pack(zlib.crc32(body)) + body)


def load_rows(path: Path) -> Batches:
    with suppress(OSError, MalformedError):
        saved, head = read(path), len(_ROWS_MAGIC) + _CHECKSUM.size
        if saved[:head] == _ROWS_MAGIC + _CHECKSUM.pack(zlib.crc32(saved[head:])):
            return list(_batches_in(Cursor(saved[head:])))
    return []


def _batches_in(cursor: Cursor) -> Iterator[tuple[int, int, list[bytes]]]:
    while cursor.left:
        seed, size, rows = cursor.varint(), cursor.varint(), cursor.varint()
        yield seed, size, [bytes(cursor.counted()) for _ in range(rows)]
