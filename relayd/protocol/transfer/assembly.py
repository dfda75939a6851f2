"""One block of a file, as the receiver gathers it. A decoder is made only if coded batches come."""

import itertools

from relayd.coding.outer import BlockDecoder
from relayd.native.packets import Batch
from relayd.protocol.wire.labels import Label, Mix


class Assembly:
    def __init__(self, symbols: int, symbol_size: int) -> None:
        self.symbols, self._symbol_size = symbols, symbol_size
        self._decoder: BlockDecoder | None = None
        # Until there is a decoder, whole source batches are written straight to their place in the block.
        self._block, self._known = bytearray(), bytearray(symbols)  # the latter has a 1 for each such symbol
        self._partial: dict[int, Batch] = {}  # the other source batches, by their first symbol

    @property
    def missing(self) -> int:
        """The rank still needed."""
        if self._decoder:
            return self._decoder.missing
        return max(self._known.count(0) - sum(batch.rank for batch in self._partial.values()), 1)

    def fits(self, label: Label, batch: Batch) -> bool:
        inside = label.mix != Mix.SOURCE or label.first + batch.size <= self.symbols
        return label.mix <= max(Mix) and inside and batch.width <= self._symbol_size

    def add(self, label: Label, batch: Batch, first_row: int) -> bytes | bytearray | None:
        """Take a batch's rows from `first_row` on. Returns the padded block, once it is known."""
        if label.mix != Mix.SOURCE:
            self._decoder = self._decoder or self._start_decoding()
            self._decoder.add(batch.number, batch.size, batch.rows(first_row), dense=label.mix == Mix.DENSE)
        elif self._decoder:
            self._decoder.add_source(label.first, batch.size, batch.rows(first_row))
        elif batch.rank < batch.size:
            self._partial[label.first] = batch
        else:
            self._partial.pop(label.first, None)
            self._block = self._block or bytearray(self.symbols * self._symbol_size)
            batch.solve_into(memoryview(self._block)[label.first * self._symbol_size :], self._symbol_size)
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
            if batch.width <= self._symbol_size:  # it may have grown since it was checked
                decoder.add_source(first, batch.size, batch.rows(0))
        self._block = bytearray()
        self._partial.clear()
        return decoder
