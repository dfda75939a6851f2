"""The blocks of a one-way job that is not a lone file.

Passes add up only where their blocks hold the same bytes, and format 1 of the saved state has rows of blocks
with neither modes nor links. So a block's records have the usual modes, and the true ones follow in symbols
of their own, as its trailer. Links are numbered last, and begin a new block.
"""

from collections.abc import Sequence

from relayd.protocol.wire.records import TRAILER_SYMBOLS, BlockWriter, Entry, EntryKind, Record, trailer_of


class OneWayLayout:
    def __init__(self, entries: Sequence[Entry], symbol_size: int) -> None:
        self.symbol_size, self.trailer_bytes = symbol_size, TRAILER_SYMBOLS * symbol_size
        self.order = sorted(entries, key=_is_link)
        self.numbers = {each.number: at for at, each in enumerate(self.order) if each.number != at}
        self.folder_modes: dict[bytes, int] = {}
        for entry in entries:
            if entry.kind == EntryKind.FOLDER:  # those of one name merge
                self.folder_modes[entry.path] = self.folder_modes.get(entry.path, 0o777) & entry.mode


class OneWayWriter(BlockWriter):
    def __init__(self, room: int, layout: OneWayLayout) -> None:
        """`room` is for the records."""
        super().__init__(room)
        self._layout, self._trailer = layout, b""

    def add(self, record: Record) -> Record | None:
        if self.records and _is_link(record.entry) != _is_link(self.records[-1].entry):
            return record
        return super().add(record)

    def add_trailer(self) -> bool:
        """Returns whether it fits."""
        trailer = trailer_of(self.records, self._layout.folder_modes)
        self._trailer = trailer or b""
        return trailer is not None and len(trailer) <= self._layout.trailer_bytes

    def finish(self, with_checksum: bool) -> bytes:
        block = super().finish(with_checksum)
        padding = bytes(-len(block) % self._layout.symbol_size)
        return block + padding + self._trailer if self._trailer else block

    def _as_written(self, entry: Entry) -> Entry:
        number = self._layout.numbers.get(entry.number, entry.number)
        return entry._replace(number=number, mode=entry.usual_mode)


def _is_link(entry: Entry) -> bool:
    return entry.kind == EntryKind.LINK
