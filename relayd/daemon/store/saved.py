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
from relayd.daemon.store.naming import PARTIAL
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.codec import Cursor, MalformedError, varints

VERSION = 1
DATA, STATE, PASSES = ".data", ".state", ".passes"
SAVED_NAME = re.compile(re.escape(PARTIAL) + r"[0-9a-f]{24}(\.data|\.state|\.passes|-[-0-9]+\.rows)(\.new)?")

Batches = list[tuple[int, int, list[bytes]]]  # each one's seed, size and rows
_ROWS_MAGIC = b"relayd rows %d\n" % VERSION
_CHECKSUM = struct.Struct(">I")


def path_of(folder: Path, key: bytes, ending: str) -> Path:
    return folder / f"{PARTIAL}{key.hex()}{ending}"


def remove(path: Path) -> None:
    for each in (path, draft_of(path)):
        with suppress(OSError):
            each.unlink()


def draft_of(path: Path) -> Path:
    return path.with_name(path.name + ".new")


def _read(path: Path) -> bytes:
    with disk.opened(path) as descriptor:
        return b"".join(disk.read_in_parts(descriptor, 0, os.fstat(descriptor).st_size))


def new_generation() -> str:
    return secrets.token_hex(8)


@dataclass
class State:
    """What is safe of a file: ranges of its bytes. Or of a one-way job: ranges of its entries' numbers."""

    ranges: Ranges = field(default_factory=Ranges)
    generation: str = field(default_factory=new_generation)  # changes whenever saved bytes are replaced
    size: int = 0  # this and the hash are a sender's, once one has given them
    digest: bytes = b""

    @classmethod
    def load(cls, path: Path) -> "State | None":
        try:
            saved = json.loads(_read(path))
            if saved["version"] == VERSION:
                ranges = Ranges((int(start), int(end)) for start, end in saved["ranges"])
                return cls(
                    ranges, str(saved["generation"]), int(saved["size"]), bytes.fromhex(saved["sha256"])
                )
        except (OSError, ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
            pass
        return None

    def save(self, path: Path) -> None:
        saved = {"version": VERSION, "generation": self.generation, "ranges": list(self.ranges)}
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
        saved, head = _read(path), len(_ROWS_MAGIC) + _CHECKSUM.size
        if saved[:head] == _ROWS_MAGIC + _CHECKSUM.pack(zlib.crc32(saved[head:])):
            return list(_batches_in(Cursor(saved[head:])))
    return []


def _batches_in(cursor: Cursor) -> Iterator[tuple[int, int, list[bytes]]]:
    while cursor.left:
        seed, size, rows = cursor.varint(), cursor.varint(), cursor.varint()
        yield seed, size, [bytes(cursor.counted()) for _ in range(rows)]
