"""Measure the outer code: the rank it needs beyond the block, and its speed beside the raptorq package."""

import importlib
import importlib.util
import random
import statistics
import time
from collections.abc import Callable
from functools import partial

from relayd.coding.outer import BlockDecoder, BlockEncoder
from relayd.native import field
from tools.bench.report import Figures, Section, add_ratios, ratio

SYMBOL_SIZE = 1344  # raptorq rounds a symbol down to a multiple of 8
BLOCKS = (1022, 2046)  # those of a file
BATCH_SIZE = 16
ROUNDS = 7
TRIALS = 20
ENCODE, DECODE, EXTRA, PEER = "encode µs", "decode µs", "extra rank %", "raptorq"

Ranks = Callable[[random.Random, int], int]


def _binomial(share: float) -> Ranks:
    return lambda rng, size: sum(rng.random() < share for _ in range(size))


RANKS: dict[str, Ranks] = {
    "full": lambda _, size: size,
    "binomial 0.7": _binomial(0.7),
    "binomial 0.4": _binomial(0.4),
    "uniform": lambda rng, size: rng.randint(0, size),
}


def _arrivals(rng: random.Random, encoder: BlockEncoder, seed: int, size: int, rank: int) -> list[bytes]:
    """`rank` random combinations of a batch, independent but for a small chance."""
    symbols = encoder.batch(seed, size)
    matrix = bytearray(rng.randbytes(rank * size))
    payloads = [bytearray(len(symbols[0])) for _ in range(rank)]
    for i, column in enumerate(sorted(rng.sample(range(size), rank))):
        matrix[i * size : i * size + column + 1] = bytes(column) + b"\1"
    field.combine([*payloads], [*symbols], matrix)
    return [bytes(matrix[i * size : (i + 1) * size] + payload) for i, payload in enumerate(payloads)]


def overhead(rng: random.Random, symbols: int, size: int, ranks: Ranks) -> float:
    """Rows beyond the block that one decoding needs, as a share of the block."""
    encoder, decoder = BlockEncoder(bytes(symbols), 1), BlockDecoder(symbols, 1)
    seed = rng.getrandbits(31)
    while True:
        seed += 1
        for row in _arrivals(rng, encoder, seed, size, ranks(rng, size)):
            decoder.add(seed, size, [row])
            if decoder.decode():
                return decoder.rank / symbols - 1


def time_relayd(rng: random.Random, data: bytes, size: int, ranks: Ranks) -> Figures:
    """Microseconds to encode one symbol that is sent, and to decode one symbol of the block."""
    symbols = len(data) // SYMBOL_SIZE
    first, count = rng.getrandbits(31), -(-symbols // size)
    start = time.thread_time()
    encoder = BlockEncoder(data, SYMBOL_SIZE)
    for seed in range(first, first + count):
        encoder.batch(seed, size)
    encoding = time.thread_time() - start

    batches: list[list[bytes]] = []
    while sum(map(len, batches)) < 1.1 * symbols + 2 * size:
        batches.append(_arrivals(rng, encoder, first + len(batches), size, ranks(rng, size)))
    start = time.thread_time()
    decoder = BlockDecoder(symbols, SYMBOL_SIZE)
    for seed, rows in enumerate(batches, first):
        decoder.add(seed, size, rows)
        if decoder.decode():
            break
    decoding = time.thread_time() - start
    if decoder.decode() != data:
        raise RuntimeError("relayd did not decode the block")
    return {ENCODE: encoding / (count * size) * 1e6, DECODE: decoding / symbols * 1e6}


def time_raptorq(rng: random.Random, data: bytes) -> Figures:
    """The same two figures for raptorq, with 30% of its packets lost."""
    raptorq = importlib.import_module("raptorq")
    symbols = len(data) // SYMBOL_SIZE
    start = time.thread_time()
    packets = raptorq.Encoder.with_defaults(data, SYMBOL_SIZE).get_encoded_packets(symbols * 6 // 10)
    encoding = time.thread_time() - start
    arrived = [packet for packet in packets if rng.random() < 0.7]
    start = time.thread_time()
    decoder = raptorq.Decoder.with_defaults(len(data), SYMBOL_SIZE)
    block = next(filter(None, map(decoder.decode, arrived)), None)
    decoding = time.thread_time() - start
    if block != data:
        raise RuntimeError("raptorq did not decode the block")
    return {ENCODE: encoding / len(packets) * 1e6, DECODE: decoding / symbols * 1e6}


def _block(section: Section, symbols: int, peer: bool) -> None:
    rng, size = random.Random(symbols), section.options.size
    data = rng.randbytes(symbols * SYMBOL_SIZE)
    ours, theirs = (
        {f"K={symbols}, {name} ranks": ranks for name, ranks in RANKS.items()},
        f"K={symbols}, {PEER}",
    )
    rounds, trials = size(ROUNDS, 1), size(TRIALS, 1)
    rows = section.medians(
        {name: partial(time_relayd, rng, data, BATCH_SIZE, ranks) for name, ranks in ours.items()}
        | ({theirs: partial(time_raptorq, rng, data)} if peer else {}),
        rounds,
    )
    add_ratios(rows, DECODE, theirs, "× raptorq's time to decode")
    measured = [name for name in ours if name in rows]
    for name in measured:
        extra = [overhead(rng, symbols, BATCH_SIZE, ours[name]) for _ in range(trials)]
        rows[name][EXTRA] = 100 * statistics.mean(extra)
    section.table(
        f"Blocks of {symbols} symbols",
        f"""Time for each symbol of {SYMBOL_SIZE} bytes, as medians of {rounds}, and the rank needed beyond
        the block, as the mean of {trials}. M={BATCH_SIZE}. raptorq loses 30% of its packets.""",
        rows,
    )
    if measured:
        slowest = max(measured, key=lambda name: rows[name][DECODE])
        speed = ratio(rows, theirs, slowest, DECODE)
        section.at_least(f"K={symbols}: slowest decoding's speed against raptorq", speed, 0.5)
        section.at_most(f"K={symbols}: worst {EXTRA}", max(rows[name][EXTRA] for name in measured), 2)


def run(section: Section) -> None:
    peer = importlib.util.find_spec(PEER) is not None
    if not peer:
        section.skipped.append("raptorq: install the `bench` extra")
    for symbols in BLOCKS:
        _block(section, symbols, peer)
