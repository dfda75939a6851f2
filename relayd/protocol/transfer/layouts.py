"""How a receiver reads an attempt's blocks: as one file's own bytes, or as the records of a bundle."""

from typing import Protocol

from relayd.protocol.transfer.names import plain_name
from relayd.protocol.wire.jobs import JobOffer
from relayd.protocol.wire.messages import Offer
from relayd.protocol.wire.packets import MAX_MTU, NUMBERS
from relayd.protocol.wire.records import Entry, Record, has_checksum, read_block, read_start_of_block

_MAX_BLOCK_SYMBOLS, _MAX_BLOCK_BYTES = 2048, 9 << 20  # the wire format's limits


class Layout(Protocol):
    symbol_size: int
    block_symbols: int  # at most
    blocks: int
    size: int  # bytes of files, as far as they are known
    is_bundle: bool  # if so, only its batches' labels tell how many symbols a block has

    def symbols_in(self, block: int) -> int: ...

    def read(self, block: int, data: bytes | bytearray) -> list[Record]:
        """Raises MalformedError."""

    def read_start(self, data: bytearray) -> list[Record]:
        """What is worth saving of a block whose rest never came."""

    def is_whole(self, data: bytes) -> bool:
        """False for a block that is known to be mixed from different ones."""


class PlainLayout:
    is_bundle = False

    def __init__(self, offer: Offer, stamp: int) -> None:
        self.symbol_size, self.block_symbols = offer.symbol_size, offer.block_symbols
        self.blocks, self.size = offer.blocks, offer.size
        self.entry = Entry(0, plain_name(offer.name).encode(), offer.size, stamp)
        self._offer = offer

    def symbols_in(self, block: int) -> int:
        return self._offer.symbols_in(block)

    def read(self, block: int, data: bytes | bytearray) -> list[Record]:
        offer = self._offer
        return [Record(self.entry, block * offer.block_bytes, memoryview(data)[: offer.bytes_in(block)])]

    def read_start(self, data: bytearray) -> list[Record]:
        return []

    def is_whole(self, data: bytes) -> bool:
        return True


class BundleLayout:
    is_bundle, blocks = True, (1 << 32) - 1  # the most that a status can count

    def __init__(self, job: JobOffer) -> None:
        self.symbol_size, self.block_symbols, self.size = job.symbol_size, job.block_symbols, job.size
        self._entries = job.entries

    def symbols_in(self, block: int) -> int:
        return self.block_symbols

    def read(self, block: int, data: bytes | bytearray) -> list[Record]:
        return read_block(data, self._entries)

    def read_start(self, data: bytearray) -> list[Record]:
        return read_start_of_block(data, self._entries)

    def is_whole(self, data: bytes) -> bool:
        return has_checksum(data)


def is_too_large(layout: Layout) -> bool:
    return (
        layout.block_symbols > _MAX_BLOCK_SYMBOLS
        or layout.symbol_size > MAX_MTU
        or layout.block_symbols * layout.symbol_size > _MAX_BLOCK_BYTES
        or (layout.blocks > NUMBERS and not layout.is_bundle)
    )
