"""One way: the equations of blocks that fell short, kept so that the next pass can add to them."""

from contextlib import suppress
from pathlib import Path

from relayd.coding.outer import BlockDecoder
from relayd.daemon.store import saved
from relayd.protocol.transfer.files import Undecoded
from relayd.protocol.wire.records import Record

_MOST_ROWS = 3  # for each symbol. So many that still do not decode are of no use


class Shelf:
    def __init__(self, folder: Path, job: bytes) -> None:
        self._folder, self._job = folder, job

    def add(self, block: Undecoded) -> list[Record]:
        """Returns its records, if this pass and the earlier ones are enough. Raises OSError."""
        path = saved.path_of(self._folder, self._job, f"-{block.name}.rows")
        batches = saved.load_rows(path) + block.batches
        data = _decode(block, batches) if len(batches) > len(block.batches) else None
        if data and (records := block.read(data)) is not None:
            saved.remove(path)
            return records
        is_useless = data is not None or sum(len(rows) for *_, rows in batches) > _MOST_ROWS * block.symbols
        saved.save_rows(path, block.batches if is_useless else batches)
        return []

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
