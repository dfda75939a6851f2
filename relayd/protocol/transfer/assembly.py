"""One block of a file, as the receiver gathers it. A decoder is made only if coded batches come."""

import itertools

from relayd.coding.outer import BlockDecoder
from relayd.protocol.segment import Rows
from relayd.protocol.wire.labels import Label, Mix

_KEPT = 2  # calls of `add` for each symbol, whose rows are kept at most. A block is decoded long before


class Assembly:
    def __init__(self, symbols: int, symbol_size: int, keeps_rows: bool) -> None:
        """The block may prove to have fewer symbols."""
        self.symbols, self._symbol_size = symbols, symbol_size
        self.batches: list[tuple[int, int, list[bytes]]] = []  # with `keeps_rows`, the sparse ones
        self._is_sized, self._keeps_rows = False, keeps_rows
        self._decoder: BlockDecoder | None = None
        # Until there is a decoder, whole source batches are written straight to their place in the block.
        self._block, self._known = bytearray(), bytearray(symbols)  # the latter has a 1 for each such symbol
        self._partial: dict[int, Rows] = {}  # the other source batches, by their first symbol

    @property
    def missing(self) -> int:
        """The rank still needed."""
        if self._decoder:
            return self._decoder.missing
        return max(self._known.count(0) - sum(batch.rank for batch in self._partial.values()), 1)

    @property
    def start(self) -> bytearray:
        """Its bytes, as far as they have come uncoded and with no gap."""
        return self._block[: max(self._known.find(0), 0) * self._symbol_size]

    def fits(self, label: Label, batch: Rows) -> bool:
        symbols = label.block_symbols(batch.size)
        if symbols and symbols != self.symbols:
            known_to = max(
                [self._known.rfind(1) + 1, *(at + each.size for at, each in self._partial.items())]
            )
            if self._is_sized or not known_to <= symbols < self.symbols:
                return False
        inside = not label.is_source or label.first + batch.size <= self.symbols
        return inside and batch.payload_bytes <= self._symbol_size

    def add(self, label: Label, batch: Rows) -> bytes | bytearray | None:
        """Returns the padded block, once it is known."""
        if not self._is_sized and (symbols := label.block_symbols(batch.size)):
            self.symbols, self._is_sized = symbols, True
            del self._known[symbols:], self._block[symbols * self._symbol_size :]
        if not label.is_source:
            self._decoder, rows = self._decoder or self._start_decoding(), batch.rows
            self._decoder.add(batch.number, batch.size, rows, dense=label.mix == Mix.DENSE)
            if self._keeps_rows and label.mix == Mix.SPARSE and len(self.batches) < _KEPT * self.symbols:
                self.batches.append((batch.number, batch.size, rows[: self.symbols]))
        elif self._decoder:
            self._decoder.add_source(label.first, batch.size, batch.rows)
        elif not batch.is_whole:
            self._partial[label.first] = batch
        else:
            self._partial.pop(label.first, None)
            self._block = self._block or bytearray(self.symbols * self._symbol_size)
            size, step = batch.size, self._symbol_size
            is_padded = batch.payload_bytes == step
            data = batch.data if is_padded else b"".join(row[size:].ljust(step, b"\0") for row in batch.rows)
            memoryview(self._block)[label.first * step : (label.first + size) * step] = data  # with one copy
            self._known[label.first : label.first + batch.size] = b"\x01" * batch.size
        if self._decoder:
            return self._decoder.decode()
        return None if 0 in self._known else self._block

    def _start_decoding(self) -> BlockDecoder:
        decoder = BlockDecoder(self.symbols, self._symbol_size)
        step = self._symbol_size
        for index in itertools.compress(range(self.symbols), self._known):
            decoder.add_source(index, 1, [b"\x01" + self._block[index * step : (index + 1) * step]])
        for first, batch in self._partial.items():
            decoder.add_source(first, batch.size, batch.rows)
        self._block = bytearray()
        self._partial.clear()
        return decoder
