"""A file that has come in part. Its bytes are at their places in one file, and its state is in another.

The bytes are synced before the state that lists them. Those that an earlier upload saved may be of another
version of the file: new ones win over them, and the hash of the whole has the last word.
"""

import hashlib
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from relayd.daemon.store import disk, saved, slots
from relayd.daemon.store.saved import State
from relayd.daemon.store.slots import Slot
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.codec import varints
from relayd.protocol.wire.records import Entry, EntryKind, Record
from relayd.protocol.wire.replies import CHUNK, chunk_hash, encode_ranges

log = logging.getLogger(__name__)


class Partial:
    """Its methods raise OSError."""

    def __init__(self, folder: Path, entry: Entry, sender: int) -> None:
        """It goes on from what this sender saved, or else from what another did."""
        self.entry, self._folder = entry, folder
        self.size, self.digest = entry.size, b""  # as this upload has been told them
        self._own = Ranges()  # the bytes that this upload has given
        self._hash, self._hashed = hashlib.sha256(), 0
        self._mismatched = False
        self._lender: Slot | None = None  # whose bytes were copied, as long as they seem to be this file's
        owner, found = f"{sender:08x}-{entry.number}", slots.in_use(folder, entry)
        wanted = [slot for slot in found if found[slot].owner == owner]
        wanted += [slot for slot in found if not found[slot].owner.startswith(f"{sender:08x}-")]
        self.slot, self.descriptor = slots.claim(folder, entry, wanted)
        try:
            disk.check_room(self.descriptor, self.size)
            state = State.load(self.slot.state)
            self._state = (
                state if state and state.ranges.end <= os.fstat(self.descriptor).st_size else State()
            )
            self._state.owner = owner
            if wanted and self.slot not in wanted:
                self._borrow(wanted[0], found[wanted[0]].ranges)
        except OSError:
            self.close()
            raise

    @property
    def is_corrupt(self) -> bool:
        """Whether the hash is wrong, though every byte is this upload's."""
        return self._mismatched and self._own.prefix >= self.size

    def close(self) -> None:
        """Bytes that no state lists are of no use."""
        with suppress(OSError):
            if self.slot.holds(self.descriptor) and not os.path.lexists(self.slot.state):
                self.slot.remove()
        os.close(self.descriptor)

    def add(self, pieces: Iterable[Record]) -> bool:
        """Returns whether the file is now whole and verified. If not, the pieces are saved."""
        self.keep_a_slot()
        for piece in pieces:
            self._write(piece.offset, piece.data)
            if piece.digest:
                self.size, self.digest = self._state.size, self._state.digest = piece.end, piece.digest
        self._hash_to(min(self._state.ranges.prefix, self._own.end))
        if self.digest and self._verify():
            return True
        self._save()
        return False

    def add_up(self) -> bool:
        """Nothing more is coming. Returns whether the file is whole, by an earlier pass's hash."""
        if not self.slot.holds(self.descriptor):
            return False
        if not self.digest and self._state.digest:
            self.size, self.digest = self._state.size, self._state.digest
            if self._verify():
                return True
        self._forget_mismatch()
        return False

    def describe(self) -> bytes:
        """What is saved, as a reply says it."""
        self.keep_a_slot()
        self._forget_mismatch()
        if self.entry.kind != EntryKind.STREAM:
            return encode_ranges(list(self._state.ranges))
        length = self._state.ranges.prefix
        return varints(length) + b"".join(
            map(chunk_hash, disk.read_in_parts(self.descriptor, 0, length, CHUNK))
        )

    def forget(self) -> None:
        """The file is stored, or cannot be. `close` then removes its bytes, unless they have a name."""
        if self.slot.holds(self.descriptor) or not os.path.lexists(self.slot.data):
            saved.remove(self.slot.state)
        if self._lender:  # its own upload removes its bytes, or if it is alive, saves its state again
            saved.remove(self._lender.state)

    def keep_a_slot(self) -> None:
        """If someone has cleared the folder, the bytes are still in the open file."""
        if not self.slot.holds(old := self.descriptor):
            self.slot, self.descriptor = slots.claim(self._folder, self.entry, [])
            try:
                disk.copy_ranges(old, self.descriptor, self._state.ranges)
            except OSError:
                self._state = State(owner=self._state.owner)
                raise
            finally:
                os.close(old)

    def _borrow(self, slot: Slot, ranges: Ranges) -> None:
        """That slot's upload may be this very command's, killed too lately for the receiver to know."""
        with suppress(OSError), disk.opened(slot.data) as source:
            disk.copy_ranges(source, self.descriptor, ranges)
            self._state, self._lender = State(ranges, self._state.owner), slot

    def _write(self, offset: int, data: bytes | memoryview) -> None:
        state, end = self._state, offset + len(data)
        if any(
            os.pread(self.descriptor, last - first, first) != data[first - offset : last - offset]
            for first, last in state.ranges.within(offset, end)
        ):
            state.digest, self._lender = self.digest, None
            if offset < self._hashed:
                self._hash, self._hashed = hashlib.sha256(), 0
        disk.write_at(self.descriptor, data, offset)
        state.ranges.add(offset, end)
        self._own.add(offset, end)
        if offset == self._hashed:
            self._hash.update(data)
            self._hashed = end

    def _hash_to(self, end: int) -> None:
        for part in disk.read_in_parts(self.descriptor, self._hashed, end):
            self._hash.update(part)
        self._hashed = max(end, self._hashed)

    def _verify(self) -> bool:
        if self._state.ranges.prefix < self.size:
            return False
        if self._hashed > self.size:
            self._hash, self._hashed = hashlib.sha256(), 0
        self._hash_to(self.size)
        self._mismatched = self._hash.digest() != self.digest
        if not self._mismatched and os.fstat(self.descriptor).st_size > self.size:
            os.ftruncate(self.descriptor, self.size)  # an earlier stream of its name was longer
        return not self._mismatched

    def _forget_mismatch(self) -> None:
        """What earlier uploads saved was of another version of the file."""
        if self._mismatched:
            self._state = State(Ranges(self._own), self._state.owner)
            self._mismatched, self.digest, self._lender = False, b"", None
            self._hash, self._hashed = hashlib.sha256(), 0
            self._save()

    def _save(self) -> None:
        """A file can still be stored if its state cannot be saved."""
        disk.sync(self.descriptor)
        try:
            if self._state.ranges.total or os.path.lexists(self.slot.state):
                self._state.save(self.slot.state)
        except OSError as error:
            log.warning("cannot save how far a file has come, so it cannot be resumed: %s", disk.cause(error))
            saved.remove(self.slot.state)
