"""The blocks of one attempt that are not yet safe on the disk. Each goes there as soon as it is decoded.

One way, nothing asks again for a block that fell short. Its equations are shelved for the next pass, and the
blocks after it go on.
"""

from collections.abc import Sized
from contextlib import suppress
from functools import partial

from relayd.protocol.segment import Rows
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.assembly import Assembly
from relayd.protocol.transfer.files import Undecoded
from relayd.protocol.transfer.incoming_job import IncomingJob
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.jobs import SAFE, Offer, OfferFlag
from relayd.protocol.wire.labels import Label
from relayd.protocol.wire.records import Record, has_checksum, read_block, read_start_of_block

_WINDOW_BYTES, _WINDOW_BLOCKS = 32 << 20, 24  # shared by all the attempts that are arriving
_ONE_WAY_BLOCKS = 3  # that are open at once. Interleaving and repair mix a block only with the next
_MOST_BLOCKS = (1 << 32) - 1  # that a status can count


class Window:
    def __init__(self, offer: Offer, job: IncomingJob, arriving: Sized) -> None:
        self.passed = 0  # all blocks before this one have gone to the disk, or have been given up
        self.overrun = False  # blocks came one way faster than the disk took them
        self._symbol_size, self._block_symbols = offer.symbol_size, offer.block_symbols
        self._job, self._arriving, self._one_way = job, arriving, OfferFlag.ONE_WAY in offer.flags
        self._assemblies: dict[int, Assembly] = {}
        self._tickets: dict[int, int] = {}  # by block, of those from `written` on that have gone to the disk
        self._bytes_passed = 0

    @property
    def bytes_arrived(self) -> int:
        symbols = sum(each.symbols - each.missing for each in self._assemblies.values())
        return self._bytes_passed + symbols * self._symbol_size

    @property
    def written(self) -> int:
        """All blocks before this one are safe."""
        for index in [index for index in self._tickets if index < self.passed and self._is_safe(index)]:
            del self._tickets[index]
        return min([self.passed, *self._tickets])

    @property
    def allowed(self) -> range:
        first = self.written
        # A decoder's equations take memory even where its symbols are tiny.
        block_bytes = self._block_symbols * max(self._symbol_size, 1024)
        blocks = _WINDOW_BYTES // (block_bytes * max(len(self._arriving), 1))
        least = _ONE_WAY_BLOCKS if self._one_way else 1
        return range(first, min(first + min(max(blocks, least), _WINDOW_BLOCKS), _MOST_BLOCKS))

    def missing(self, index: int) -> int:
        """The rank that a block needs. A short one counts the symbols that it lacks of the longest, too."""
        if index < self.passed or index in self._tickets:
            return SAFE if self._is_safe(index) else 0
        most, assembly = self._block_symbols, self._assemblies.get(index)
        return most - assembly.symbols + assembly.missing if assembly else most

    def add(self, batch: Rows) -> Drop | None:
        """Take a batch's rows, or say why not. Raises MalformedError for a bad block."""
        label = Label.decode(batch.label, self.passed)
        index = label.block
        if index < self.passed or index in self._tickets:
            return None
        if index >= _MOST_BLOCKS:
            return Drop.MALFORMED
        if index not in self._assemblies:
            self.move_to(index)
            if index not in self.allowed:
                self.overrun = self._one_way
                return Drop.MEMORY
            self._assemblies[index] = Assembly(self._block_symbols, self._symbol_size, self._one_way)
        if not self._assemblies[index].fits(label, batch):
            return Drop.MALFORMED
        if data := self._assemblies[index].add(label, batch):
            del self._assemblies[index]
            self._pass_on(index, read_block(data, self._job.entries))
        return None

    def move_to(self, block: int) -> None:
        """The sender has begun that block."""
        if self._one_way:
            self._give_up_before(min(block, _MOST_BLOCKS) - _ONE_WAY_BLOCKS + 1)

    def flush(self) -> None:
        """Nothing more is coming, so the disk gets all that is of any use."""
        self._give_up_before(_MOST_BLOCKS)

    def _is_safe(self, index: int) -> bool:
        return self._tickets.get(index, 0) <= self._job.safe

    def _give_up_before(self, end: int) -> None:
        self.passed = max(self.passed, end)
        for index in sorted(index for index in self._assemblies if index < end):
            assembly = self._assemblies.pop(index)
            if assembly.batches:
                symbols, size = assembly.symbols, self._symbol_size
                self._bytes_passed += (symbols - assembly.missing) * size
                read = partial(_records_if_whole, self._job.entries)
                block = Undecoded(index, symbols, size, assembly.batches, read)
                self._tickets[index] = self._job.put(block)
            else:
                self._pass_on(index, read_start_of_block(assembly.start, self._job.entries))
        self._advance()

    def _pass_on(self, index: int, records: list[Record]) -> None:
        self._bytes_passed += sum(len(record.data) for record in records)
        self._tickets[index] = self._job.put(records)
        self._advance()

    def _advance(self) -> None:
        while self.passed in self._tickets:
            self.passed += 1


def _records_if_whole(entries: int, data: bytes) -> list[Record] | None:
    with suppress(MalformedError):
        return read_block(data, entries) if has_checksum(data) else None
    return None
