"""Which block of a file the next batch is for.

A block first gets what should just fall short at the share of rank that has been arriving, and the sender
moves on. Once no node holds any of that, the block gets what the receiver says it still needs. So
nothing is sent merely because an answer was on its way.
"""

import math

from relayd.coding.outer import BlockEncoder
from relayd.protocol.transfer.feed import Feed
from relayd.protocol.transfer.forecast import Shortfall
from relayd.protocol.wire.labels import Label, Mix

_NEARLY_WHOLE = 0.005  # of the rank lost; above this, dense batches cost more than coding it all
_REPAIR_MEMORY = 0.97  # the share of a long repair's time that is remembered from one status to the next
_MOST_SPARE = 4  # symbols; with these, the outer code all but surely decodes
_ONE_WAY_DEVIATIONS, _ONE_WAY_MARGIN = 5.0, 1.05  # the margin covers the outer code, and some error in --loss


class Block:
    def __init__(self, index: int, data: bytes, symbol_size: int, plain: bool, now: float) -> None:
        self.index = index
        self.plain = plain  # its first pass is its symbols as they are
        self.symbols = self.missing = -(-len(data) // symbol_size)
        self.sent = 0  # symbols
        self.owed = 0.0  # symbols to send, after the first pass
        self.batches = 0  # the flow's count after this block's last batch
        self.sent_at = now
        self._data, self._symbol_size = data, symbol_size
        self._encoder: BlockEncoder | None = None

    def next_batch(self, seed: int, size: int) -> tuple[Label, bytes | memoryview]:
        """Its symbols come end to end."""
        step = self._symbol_size
        if self.plain and self.sent < self.symbols:
            is_last = self.sent + size >= self.symbols
            label = Label(Mix.LAST if is_last else Mix.SOURCE, self.index, self.sent)
            symbols: bytes | memoryview = memoryview(self._data)[self.sent * step : (self.sent + size) * step]
        else:
            if self._encoder is None:
                self._encoder, self._data = BlockEncoder(self._data, step), b""
            size = min(size, math.ceil(self.owed)) if self.plain else size  # a dense batch can have any
            label = Label(Mix.DENSE if self.plain else Mix.SPARSE, self.index, self.symbols - 1)
            symbols = b"".join(self._encoder.batch(seed, size, dense=self.plain))
        count = -(-len(symbols) // step)
        self.sent += count
        self.owed = max(self.owed - count, 0)
        return label, symbols


class Blocks:
    def __init__(self, feed: Feed) -> None:
        self.shortfall = Shortfall(0.0, 0.0)
        self.topped_up = False  # on every link
        self.allowed = 0  # blocks that the receiver has room for, counted from the first
        self.most_unsafe = math.inf  # bytes, beyond which no block is begun
        self.repair_time = 0.0  # about the longest lately, in seconds, from a last batch to its decoding
        self.open: dict[int, Block] = {}
        self._feed = feed
        self._opened = 0
        self._first_pass: Block | None = None

    @property
    def missing(self) -> int:
        """The rank that the open blocks still need."""
        return sum(block.missing for block in self.open.values())

    def choose(self, one_way: bool, uncoded_symbols: int, now: float) -> Block | None:
        """A new block gets so many symbols, if it goes uncoded."""
        for block in self.open.values():
            if block.owed > 0:
                return block
        current = self._first_pass
        if current and current.index in self.open and current.sent < self._goal(current, one_way):
            return current
        if current and one_way:
            del self.open[current.index]
        self._first_pass = None
        if self._opened < self.allowed and self._feed.unsafe_bytes < self.most_unsafe:
            self._first_pass = self._open_next(uncoded_symbols, now)
        return self._first_pass

    def on_missing(self, written: int, missing: tuple[int, ...], now: float) -> None:
        self.allowed = written + len(missing)
        self.repair_time = max(
            [_REPAIR_MEMORY * self.repair_time, *(now - each.sent_at for each in self.open.values())]
        )
        for index, block in list(self.open.items()):
            if index < written or (index < self.allowed and not missing[index - written]):
                del self.open[index]
            elif index < self.allowed:
                shorter_by = self._feed.block_symbols - block.symbols
                block.missing = max(missing[index - written] - shorter_by, 1)

    def waiting(self) -> list[Block]:
        """Those that have had all their batches for now."""
        blocks = (each for each in self.open.values() if each is not self._first_pass)
        return [each for each in blocks if each.owed <= 0 and each.index < self.allowed]

    def make_up(self, settled: int, spare: float) -> None:
        """Give the blocks whose batches have settled what they lack. A round trip is worth `spare`."""
        share = max(1 - self.shortfall.mean, 0.05)
        # With nothing else to send, a little too much is cheaper than another round trip.
        spare = min(spare, _MOST_SPARE) if self._feed.drained else 0
        for block in self.waiting():
            if block.batches <= settled:
                block.owed = (block.missing + spare) / share

    def _goal(self, block: Block, one_way: bool) -> float:
        symbols, lacking = block.symbols, self.shortfall.mean
        if block.plain:
            return symbols
        if one_way:
            return self.shortfall.symbols_for(symbols * _ONE_WAY_MARGIN + 8, _ONE_WAY_DEVIATIONS)
        return (symbols + 2) * (1 - min(lacking, 0.01)) / max(1 - lacking, 0.05)

    def _open_next(self, uncoded_symbols: int, now: float) -> Block | None:
        feed, plain = self._feed, self.topped_up and self.shortfall.mean < _NEARLY_WHOLE
        data = feed.take(uncoded_symbols if plain else feed.block_symbols, now)
        if data is None:
            return None
        block = self.open[self._opened] = Block(self._opened, data, feed.symbol_size, plain, now)
        self._opened += 1
        return block
