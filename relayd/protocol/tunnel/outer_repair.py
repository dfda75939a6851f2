"""A tunnel's blocks, and the outer code that makes up the rank which links with a fixed budget lose."""

import math
from collections.abc import Iterator
from statistics import NormalDist

from relayd.coding.outer import BlockEncoder
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.forecast import Shortfall, ShortfallEstimator, predict
from relayd.protocol.settings import PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.timing import LIVE_TIMING
from relayd.protocol.wire.packets import payload_size
from relayd.protocol.wire.symbols import MAX_BLOCK_BATCHES, MAX_BLOCK_SYMBOLS, Shape

SOURCE_BATCHES = 32  # in a block, which leaves places for three times as many repair batches
# Symbols that the far end must have counted before its figure for lost rank may raise the model's, and before
# it replaces it. A few lucky batches must not switch repair off.
_SOME_EVIDENCE, _ENOUGH_EVIDENCE = 64, 512


class Block:
    """Symbols that share a deadline. `depth` batches fill in turn; if `protected`, outer repair follows."""

    def __init__(self, size: int, depth: int, protected: bool, settings: SourceSettings, now: float) -> None:
        self.size, self.depth, self.protected, self.settings = size, depth, protected, settings
        self.opened = now
        self.last_from = self.closes = self.deadline = math.inf  # a datagram after the first closes it
        self.symbol_size = payload_size(
            settings.mtu, max(size, settings.batch_size or PAPER_BATCH_SIZE), settings.field
        )
        batches = depth if depth > 1 or not protected else SOURCE_BATCHES
        self.room = min(batches * size, MAX_BLOCK_SYMBOLS)
        self.count = 0  # of its symbols
        self.symbols: list[bytes] = []  # kept only if it is protected
        self.batches: list[OutgoingBatch] = []

    def shape(self) -> Shape:
        return Shape(self.count, self.depth > 1, self.depth if self.depth > 1 else self.size)


class OuterRepair:
    def __init__(self) -> None:
        self.measured = ShortfallEstimator(memory=4096)

    def batches(
        self, block: Block, control: LinkControl, now: float
    ) -> Iterator[tuple[int, int, BlockEncoder]]:
        """The label and size of each repair batch that a closed block needs, and what makes its symbols."""
        shape, settings = block.shape(), block.settings
        size = min(block.size, shape.symbols)
        shortfall = self._shortfall(size, block, control)
        if shortfall.mean < (1 - settings.delivery) / 2 or not control.may_repair(LIVE_TIMING, now):
            return
        needed = shortfall.symbols_for(shape.symbols + 0.5, NormalDist().inv_cdf(max(settings.delivery, 0.5)))
        spare = min(needed - shape.symbols, (control.settings.budget_cap - 1) * shape.symbols + size)
        width = max(map(len, block.symbols))
        listed = block.symbols
        if shape.dealt:
            listed = [symbol for place in range(shape.step) for symbol in listed[place :: shape.step]]
        encoder = BlockEncoder(b"".join([symbol.ljust(width, b"\0") for symbol in listed]), width)
        first = len(block.batches)
        for place in range(first, min(first + math.ceil(spare / size), MAX_BLOCK_BATCHES)):
            yield shape.label(place), size, encoder

    def _shortfall(self, size: int, block: Block, control: LinkControl) -> Shortfall:
        measured, settings = self.measured.shortfall(size), block.settings
        if self.measured.symbols >= _ENOUGH_EVIDENCE:
            return measured
        modelled = min(1 << (size - 1).bit_length(), block.size)
        predicted = predict(control.settings, control.loss, settings.hops, modelled, settings.field)
        return max(measured, predicted) if self.measured.symbols >= _SOME_EVIDENCE else predicted
