"""The label of a file's batch: which block it is for, and how it was made from it."""

from enum import IntEnum
from typing import NamedTuple

from relayd.protocol.wire.codec import difference

_BLOCKS = _SYMBOLS = 1 << 11


class Mix(IntEnum):
    SPARSE = 0  # the outer code's usual batches, any of which will do
    SOURCE = 1  # symbols as they are, for a path that loses no rank: neither end has any coding to do
    DENSE = 2  # mixes the whole block, so it mends whichever few symbols such a path lost after all
    LAST = 3  # the SOURCE batch that ends its block


class Label(NamedTuple):
    mix: int
    block: int
    first: int = 0  # symbol, in a SOURCE or LAST batch. In the others, the block's last symbol

    @property
    def is_source(self) -> bool:
        return self.mix in (Mix.SOURCE, Mix.LAST)

    def block_symbols(self, batch_size: int) -> int | None:
        """If the label of a batch of that size tells."""
        return None if self.mix == Mix.SOURCE else self.first + (batch_size if self.mix == Mix.LAST else 1)

    def encode(self) -> int:
        return (self.mix * _BLOCKS + self.block % _BLOCKS) * _SYMBOLS + self.first

    @classmethod
    def decode(cls, label: int, near_block: int) -> "Label":
        rest, first = divmod(label, _SYMBOLS)
        mix, block = divmod(rest, _BLOCKS)
        return cls(mix, near_block + difference(block, near_block, _BLOCKS), first)
