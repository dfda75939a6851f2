"""Where a file that has come in part is saved. Only one upload at a time holds a slot, and writes to it.

Different files can have one name, size and time, so each such description has several slots.
"""

import hashlib
import itertools
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from relayd.daemon.store import disk, saved
from relayd.daemon.store.saved import State
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.wire.records import KEY_BYTES, Entry

_SLOTS = 8  # as many as there are transfers at once. Any further ones get a random name, and cannot resume
_TRIES = 2 * _SLOTS


class Slot(NamedTuple):
    data: Path
    state: Path

    @classmethod
    def named(cls, folder: Path, key: bytes) -> "Slot":
        return cls(saved.path_of(folder, key, saved.DATA), saved.path_of(folder, key, saved.STATE))

    def holds(self, descriptor: int) -> bool:
        """Whether its bytes are still that open file's."""
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(descriptor), self.data.lstat())
        return False

    def remove(self) -> None:
        saved.remove(self.state)
        saved.remove(self.data)

    def remove_if_free(self) -> None:
        if (descriptor := self.open_alone()) is not None:
            self.remove()
            os.close(descriptor)

    def open_alone(self) -> int | None:
        """Its bytes, locked for as long as they are open. None if another upload has them, or may have."""
        flags, is_new = os.O_RDWR | os.O_NOFOLLOW, not os.path.lexists(self.data)
        try:
            descriptor = os.open(self.data, flags | (os.O_CREAT | os.O_EXCL) * is_new, disk.PRIVATE)
        except OSError as error:
            # A crash can come between giving a file its mode and its name.
            if isinstance(error, FileExistsError if is_new else FileNotFoundError | PermissionError):
                return None
            raise
        with suppress(BlockingIOError):
            if (disk.lock(descriptor, wait=False) or is_new) and self.holds(descriptor):
                if os.fstat(descriptor).st_nlink <= 1:
                    disk.make_private(descriptor)
                    return descriptor
                self.remove()  # it was named by a hard link, just before a crash
        os.close(descriptor)
        return None


def is_saved(folder: Path, key: bytes) -> bool:
    return any(os.path.lexists(Slot.named(folder, each).state) for each in _keys(key))


def in_use(folder: Path, entry: Entry) -> dict[Slot, State]:
    keys = list(_keys(entry.key))
    if entry.is_lone_file:  # format 1 also has this key, for a lone file that came one way
        stamp = int.from_bytes(entry.key[:8], signed=True)
        keys.append(entry._replace(path=plain_name(entry.path).encode(), stamp=stamp).key)
    slots = (Slot.named(folder, key) for key in keys)
    return {slot: state for slot in slots if (state := State.load(slot.state))}


def claim(folder: Path, entry: Entry, wanted: list[Slot]) -> tuple[Slot, int]:
    """The first of those that is free, or else an unused one. Returns it with its descriptor."""
    keys = itertools.chain(_keys(entry.key), (secrets.token_bytes(KEY_BYTES) for _ in range(_TRIES)))
    unused = (slot for key in keys if not State.load((slot := Slot.named(folder, key)).state))
    for slot in itertools.chain(wanted, unused):
        if (descriptor := slot.open_alone()) is not None:
            return slot, descriptor
    raise FileExistsError(0, "there is no free name for its partial file")


def _keys(key: bytes) -> Iterator[bytes]:
    yield key
    for number in range(1, _SLOTS):
        yield hashlib.sha256(key + bytes([number])).digest()[:KEY_BYTES]
