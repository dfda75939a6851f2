"""A file that has come in part. Its bytes are at their places in one file, and its state is in another.

Any upload of the same version of the file, in any process, may add to it. Each does so under a lock, and
syncs the bytes before the state that lists them. Where saved bytes differ from new ones, the new ones win.
"""

import hashlib
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relayd.daemon.store import disk, saved
from relayd.daemon.store.saved import State
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.codec import varints
from relayd.protocol.wire.records import KEY_BYTES, Entry, EntryKind, Record
from relayd.protocol.wire.replies import CHUNK, chunk_hash, encode_ranges

log = logging.getLogger(__name__)


def is_saved(folder: Path, key: bytes) -> bool:
    return os.path.lexists(saved.path_of(folder, key, saved.STATE))


class Partial:
    """Its methods raise OSError. All but `close` need `locked`."""

    def __init__(self, folder: Path, entry: Entry, key: bytes, resumable: bool) -> None:
        self.entry, self._folder, self._resumable = entry, folder, resumable
        self._use_key(key)
        self.size, self.digest = entry.size, b""  # as this upload has been told them
        self._descriptor: int | None = None
        self._state, self._own = State(), Ranges()  # the latter are the bytes that this upload has given
        self._hash, self._hashed = hashlib.sha256(), 0
        self._hashes_early = True  # until that proves to be wasted work
        self._mismatched = self._is_own = False

    @property
    def descriptor(self) -> int:
        assert self._descriptor is not None
        return self._descriptor

    @property
    def is_corrupt(self) -> bool:
        """Whether the hash is wrong, though every byte is this upload's."""
        return self._mismatched and self._own.prefix >= self.size

    @contextmanager
    def locked(self) -> Iterator[None]:
        self._lock()
        try:
            yield
        finally:
            disk.unlock(self.descriptor)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def add(self, pieces: list[Record]) -> bool:
        """Returns whether the file is now whole, verified and synced. If not, the pieces are saved."""
        for piece in pieces:
            self._write(piece.offset, piece.data)
            if piece.digest:
                self.size, self.digest = self._state.size, self._state.digest = piece.end, piece.digest
        if self._hashes_early:
            self._hash_to(min(self._state.ranges.prefix, self._own.end))
        if self.digest and self._verify():
            return True
        self._save()
        return False

    def add_up(self) -> bool:
        """Nothing more is coming. Returns whether the file is whole, by an earlier pass's hash."""
        if not self.digest and self._state.digest:
            self.size, self.digest = self._state.size, self._state.digest
            if self._verify():
                return True
        self._forget_mismatch()
        return False

    def describe(self) -> bytes:
        """What is saved, as a reply says it."""
        self._forget_mismatch()
        if self.entry.kind != EntryKind.STREAM:
            return encode_ranges(list(self._state.ranges))
        length = self._state.ranges.prefix
        return varints(length) + b"".join(
            map(chunk_hash, disk.read_in_parts(self.descriptor, 0, length, CHUNK))
        )

    def remove(self) -> None:
        """Its state, and its bytes unless they have been given a name."""
        saved.remove(self._state_path)
        saved.remove(self.path)

    def _use_key(self, key: bytes) -> None:
        self.key, self.path = key, saved.path_of(self._folder, key, saved.DATA)
        self._state_path = saved.path_of(self._folder, key, saved.STATE)

    def _lock(self) -> None:
        """Meanwhile another upload may have finished the file, or someone may have cleared the folder."""
        before, is_new, had = self._descriptor, self._descriptor is None, self._own
        while True:
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            self._hashes_early &= disk.lock(self._descriptor)
            status = os.fstat(self._descriptor)
            with suppress(FileNotFoundError):
                if os.path.samestat(status, self.path.lstat()):
                    if status.st_nlink <= 1:
                        break
                    self.path.unlink()  # it was named by a hard link, just before a crash
            disk.unlock(self._descriptor)
            if self._descriptor != before:
                os.close(self._descriptor)
            elif self.entry.kind == EntryKind.STREAM:  # the other may be a different stream that began alike
                self._use_key(secrets.token_bytes(KEY_BYTES))
                had = self._state.ranges
            self._descriptor, is_new = None, True
        self._load_state(status.st_size, is_new)
        if before is not None and before != self._descriptor:
            try:
                for start, end in list(had):
                    for part in disk.read_in_parts(before, start, end):
                        self._write(start, part)
                        start += len(part)
            finally:
                os.close(before)
        elif is_new:
            disk.check_room(self._descriptor, self.size)

    def _load_state(self, length: int, is_new: bool) -> None:
        state = State.load(self._state_path) if self._resumable else None
        if state is None or state.ranges.end > length:
            state = State() if is_new else self._state
        if is_new or state.generation != self._state.generation:
            self._hash, self._hashed = hashlib.sha256(), 0
        self._state = state

    def _write(self, offset: int, data: bytes | memoryview) -> None:
        state, end = self._state, offset + len(data)
        if any(
            os.pread(self.descriptor, last - first, first) != data[first - offset : last - offset]
            for first, last in state.ranges.within(offset, end)
        ):
            self._take_for_own()
            state.generation, state.digest = saved.new_generation(), self.digest
            self._hash, self._hashed, self._hashes_early = hashlib.sha256(), 0, False
            self._save()  # first, so that no other upload goes on trusting a hash of the old bytes
        disk.write_at(self.descriptor, data, offset)
        state.ranges.add(offset, end)
        self._own.add(offset, end)
        if self._hashes_early and offset == self._hashed:
            self._hash.update(data)
            self._hashed = end

    def _take_for_own(self) -> None:
        """Before a stream's saved bytes are changed, which another upload may need and cannot get again."""
        if self.entry.kind != EntryKind.STREAM or self._is_own:
            return
        draft = saved.draft_of(self.path)
        copy = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o666)
        try:
            disk.lock(copy)
            for start, end in self._state.ranges:
                for part in disk.read_in_parts(self.descriptor, start, end):
                    disk.write_at(copy, part, start)
                    start += len(part)
            disk.sync(copy)
            os.rename(draft, self.path)
        except OSError:
            os.close(copy)
            raise
        os.close(self.descriptor)
        self._descriptor, self._is_own = copy, True

    def _hash_to(self, end: int) -> None:
        for part in disk.read_in_parts(self.descriptor, self._hashed, end):
            self._hash.update(part)
        self._hashed = max(end, self._hashed)

    def _verify(self) -> bool:
        if self._state.ranges.prefix < self.size:
            return False
        if self._hashed > self.size or not self._hashes_early:
            self._hash, self._hashed = hashlib.sha256(), 0
        self._hash_to(self.size)
        self._mismatched = self._hash.digest() != self.digest
        if self._mismatched:
            return False
        if os.fstat(self.descriptor).st_size > self.size:  # an earlier stream of its name was longer
            self._take_for_own()
            os.ftruncate(self.descriptor, self.size)
        disk.sync(self.descriptor)
        return True

    def _forget_mismatch(self) -> None:
        """What earlier uploads saved was of another version of the file."""
        if self._mismatched:
            self._state, self._mismatched, self.digest = State(Ranges(self._own)), False, b""
            self._hash, self._hashed = hashlib.sha256(), 0
            self._save()

    def _save(self) -> None:
        """A file can still be stored if its state cannot be saved."""
        if not self._resumable:
            return
        disk.sync(self.descriptor)
        try:
            if self._state.ranges.total or is_saved(self._folder, self.key):
                self._state.save(self._state_path)
        except OSError as error:
            log.warning("cannot save how far a file has come, so it cannot be resumed: %s", disk.cause(error))
            saved.remove(self._state_path)
