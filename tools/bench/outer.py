"""Measure the outer code: the rank it needs beyond the block, and its speed beside the raptorq package."""

import importlib
import importlib.util
import json
import random
import statistics
import time
from collections.abc import Callable
from typing import Any

from relayd.coding.outer import BlockDecoder, BlockEncoder
from relayd.native import field

SYMBOL_SIZE = 1344  # raptorq rounds a symbol down to a multiple of 8
BLOCKS = (1024, 2048)
ROUNDS = 7
TRIALS = 20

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


def time_relayd(rng: random.Random, data: bytes, size: int, ranks: Ranks) -> tuple[float, float]:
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
    return encoding / (count * size) * 1e6, decoding / symbols * 1e6


def time_raptorq(rng: random.Random, data: bytes) -> tuple[float, float]:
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
    return encoding / len(packets) * 1e6, decoding / symbols * 1e6


def _medians(times: list[tuple[float, float]]) -> dict[str, float]:
    encode, decode = (round(statistics.median(column), 2) for column in zip(*times, strict=True))
    return {"encode_us": encode, "decode_us": decode}


def _measure_block(symbols: int, size: int) -> dict[str, Any]:
    rng = random.Random(symbols)
    data = rng.randbytes(symbols * SYMBOL_SIZE)
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in RANKS}
    peer_times = []
    for _ in range(ROUNDS):
        for name, ranks in RANKS.items():
            times[name].append(time_relayd(rng, data, size, ranks))
        if importlib.util.find_spec("raptorq"):
            peer_times.append(time_raptorq(rng, data))
    peer = _medians(peer_times) if peer_times else None
    result: dict[str, Any] = {"raptorq": peer}
    for name, ranks in RANKS.items():
        ours = _medians(times[name])
        extra = statistics.mean(overhead(rng, symbols, size, ranks) for _ in range(TRIALS))
        result[name] = ours | {
            "decode_speed_vs_raptorq": round(peer["decode_us"] / ours["decode_us"], 2) if peer else None,
            "overhead_percent": round(100 * extra, 3),
        }
    return result


def measure(size: int = 16) -> dict[str, Any]:
    """Median times and mean overhead, by block and rank distribution. Without raptorq, its part is None."""
    setup = {"kernel": field.kernel(), "symbol_size": SYMBOL_SIZE, "batch_size": size}
    return setup | {f"K={symbols}": _measure_block(symbols, size) for symbols in BLOCKS}


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
