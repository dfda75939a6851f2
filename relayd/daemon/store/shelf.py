"""One way: the equations of blocks that fell short, kept so that the next pass can add to them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from relayd.coding.outer import BlockDecoder
from relayd.daemon.store import bare_rows, saved
from relayd.protocol.transfer.files import Delivery, Undecoded
from relayd.protocol.wire.records import TRAILER_SYMBOLS, Record

_MOST_ROWS = 3  # for each symbol. So many that still do not decode are of no use


class Shelf:
    def __init__(self, folder: Path, delivery: Delivery) -> None:
        self._folder, self._job, self._is_aligned = folder, delivery.identity, delivery.is_aligned
        self._with_bare_rows: list[tuple[Undecoded, int]] = []  # each with the symbols of its bare block

    def add(self, block: Undecoded) -> list[Record]:
        """Returns its records, if this pass and the earlier ones are enough. Raises OSError."""
        path = self._path_of(block, block.symbols, self._is_aligned)
        batches = saved.load_rows(path) + block.batches
        data = _decode(block, batches) if len(batches) > len(block.batches) else None
        if data and (records := block.read(data)) is not None:
            saved.remove(path)
            return records
        is_useless = data is not None or sum(len(rows) for *_, rows in batches) > _MOST_ROWS * block.symbols
        saved.save_rows(path, block.batches if is_useless else batches)
        added = (1, 0) if self._is_aligned else range(1, TRAILER_SYMBOLS + 1)  # symbols, to a bare block
        for symbols in (block.symbols - each for each in added):
            if self._path_of(block, symbols, False).exists():
                self._with_bare_rows.append((block._replace(batches=[]), symbols))
        return []

    def add_bare_rows(self) -> Iterator[list[Record]]:
        """The records of the blocks that those complete. It takes seconds a block, so it follows the pass."""
        candidates = bare_rows.aligned if self._is_aligned else bare_rows.with_trailer
        for block, symbols in self._with_bare_rows:
            rows = saved.load_rows(self._path_of(block, block.symbols, self._is_aligned))
            bare = saved.load_rows(self._path_of(block, symbols, False))
            with suppress(ValueError, OverflowError):  # the rows do not fit the block
                blocks = candidates(rows, block.symbols, bare, symbols, block.symbol_size)
                if records := next(filter(None, map(block.read, blocks)), None):
                    yield records

    def _path_of(self, block: Undecoded, symbols: int, is_aligned: bool) -> Path:
        ending = f"-{block.number}-{symbols}-{block.symbol_size}{'-1' * is_aligned}.rows"
        return saved.path_of(self._folder, self._job, ending)

    def clear(self) -> None:
        with suppress(OSError):
            for path in self._folder.glob(saved.path_of(self._folder, self._job, "-*.rows*").name):
                saved.remove(path)


def _decode(block: Undecoded, batches: saved.Batches) -> bytes | None:
    """Empty if the rows do not fit the block."""
    decoder = BlockDecoder(block.symbols, block.symbol_size)
    try:
        for seed, size, rows in batches:
            decoder.add(seed, size, rows)
    except (ValueError, OverflowError):
        return b""
    return decoder.decode()
