"""The sizes that a file is sent with: of its symbols, blocks and batches."""

from relayd.protocol.settings import PAPER_BATCH_SIZE, LinkSettings, SourceSettings
from relayd.protocol.wire.limits import MAX_BATCH_SIZE, payload_size

_LARGE_BATCH = 32  # symbols: half the batches of the paper's size, for 1% more in coefficients
# Symbols. Each is two short of a whole number of batches, so a path that loses no rank sends none to spare.
# A large block wastes less where rank varies, and a small one decodes faster.
_SMALL_BLOCK, _LARGE_BLOCK = 1022, 2046
_BLOCKS_ON_THEIR_WAY = 4  # blocks grow to this share of what is unsafe, so that their count is no limit
_BLOCK_SECONDS = 2.0  # of traffic. Only whole blocks outlast a restart, and each costs the disk three syncs
# A receiver that dies loses what is not yet safe, and one more block. That is kept to 4 MB or 5% of the job,
# unless the path needs more to stay full: so many times what it carries while a block is being repaired.
_LEAST_UNSAFE, _UNSAFE_SHARE, _UNSAFE_GAIN = 2_400_000, 0.03, 3
# Bytes. Both ends hold what is unsafe in memory, so the share stops here: 0.1 s of a fast disk's writing.
_LARGEST_SHARE = 14_000_000
_FAST_RATE = 20e6  # bytes a second, at which decoding large blocks fills a core
# Above so many large batches a second the hosts are the limit, so batches are as large as they can be.
# Only a file of so many bytes lasts long enough at that rate to leave room in its packets for their vectors.
_MOST_FOR_THE_CPU, LARGE_FILE = 800, 64 << 20


def symbol_size(file_size: int, link: LinkSettings, source: SourceSettings) -> int:
    automatic = MAX_BATCH_SIZE if file_size >= LARGE_FILE else _LARGE_BATCH
    largest = source.batch_size or (automatic if link.budget is None else PAPER_BATCH_SIZE)
    return min(payload_size(source.mtu, largest, source.field), file_size) or 1


def block_symbols(symbol_bytes: int, link: LinkSettings, one_way: bool) -> int:
    rank_varies = one_way or link.budget is not None
    large = rank_varies and (link.rate or 0) < _FAST_RATE and symbol_bytes <= 2048
    return _LARGE_BLOCK if large else _SMALL_BLOCK


def bundle_block(most: int, batch: int, rate: float, on_their_way: int) -> int:
    """Symbols in a block that goes uncoded, where `rate` of them arrive a second. It is whole batches."""
    symbols = max(int(rate * _BLOCK_SECONDS), on_their_way // _BLOCKS_ON_THEIR_WAY, _LARGE_BATCH)
    return min(max(symbols // batch, 1) * batch, most)


def most_unsafe(size: int, needed: float) -> float:
    """Bytes of a bundle of that size that may be on their way, and not yet safe on the receiver's disk."""
    return max(_LEAST_UNSAFE, min(_UNSAFE_SHARE * size, _LARGEST_SHARE), _UNSAFE_GAIN * needed)


def batch_size(source: SourceSettings, is_open_loop: bool, rate: float, size: int) -> int:
    """For a path on which `rate` symbols arrive a second.

    Where each link sends again what it lost, no packet has coefficients, and a larger batch only saves CPU.
    """
    if source.batch_size or is_open_loop:
        return source.batch_size or PAPER_BATCH_SIZE
    is_fast = rate > _LARGE_BATCH * _MOST_FOR_THE_CPU and size >= LARGE_FILE
    return MAX_BATCH_SIZE if is_fast else _LARGE_BATCH
