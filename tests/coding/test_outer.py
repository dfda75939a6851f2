"""The outer code recovers blocks from any rows that determine them, with little spare rank or memory."""

import itertools
import random
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from relayd.coding.outer import MAX_SYMBOLS, BlockDecoder, BlockEncoder
from relayd.native import field
from relayd.native import outer as native

RANKS = {
    "full": lambda rng, size: size,
    "binomial 0.7": lambda rng, size: sum(rng.random() < 0.7 for _ in range(size)),
    "binomial 0.4": lambda rng, size: sum(rng.random() < 0.4 for _ in range(size)),
    "uniform": lambda rng, size: rng.randint(0, size),
    "all or nothing": lambda rng, size: size * (rng.random() < 0.4),
}


def mix(vectors, symbols):
    payloads = [bytearray(len(symbols[0])) for _ in vectors]
    field.combine(payloads, symbols, b"".join(vectors))
    return [vector + payload for vector, payload in zip(vectors, payloads, strict=True)]


def independent_rows(rng, symbols, rank):
    size = len(symbols)
    return mix(
        [bytes(i) + b"\1" + rng.randbytes(size - i - 1) for i in rng.sample(range(size), rank)], symbols
    )


def feed(rng, encoder, decoder, size, ranks):
    """Add rows one at a time until the block decodes."""
    first = rng.getrandbits(31)
    for seed in range(first, first + 10 * encoder.symbols + 100):
        for row in independent_rows(rng, encoder.batch(seed, size), ranks(rng, size)):
            assert decoder.missing >= max(1, encoder.symbols - decoder.rank)
            decoder.add(seed, size, [row])
            if block := decoder.decode():
                assert decoder.missing == 0
                return block
    pytest.fail("the block never decoded")


def block_of(rng, symbols, symbol_size):
    data = rng.randbytes(symbols * symbol_size)
    return data, BlockEncoder(data, symbol_size), BlockDecoder(symbols, symbol_size)


@pytest.mark.parametrize("size", [1, 4, 16, 128])
@pytest.mark.parametrize(
    ("symbols", "symbol_size"), [(1, 1), (2, 65535), (33, 1206), (256, 31), (257, 1340), (2048, 77)]
)
def test_block_survives_lost_rank(symbols, symbol_size, size):
    rng = random.Random(symbols + size)
    data, encoder, decoder = block_of(rng, symbols, symbol_size)
    assert feed(rng, encoder, decoder, size, RANKS["binomial 0.7"]) == data


def test_largest_block_decodes_mostly_by_belief_propagation():
    rng = random.Random(1)
    data, encoder, decoder = block_of(rng, MAX_SYMBOLS, 8)
    assert feed(rng, encoder, decoder, 16, RANKS["full"]) == data
    assert 0 < decoder.inactive < MAX_SYMBOLS / 8


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("size", [1, 4, 16, 32, 64, 128])
def test_mean_overhead_is_under_one_percent_on_any_path(size, ranks):
    rng = random.Random(f"{size} {ranks}")
    needed = []
    for _ in range(6):
        data, encoder, decoder = block_of(rng, 1000, 1)
        assert feed(rng, encoder, decoder, size, RANKS[ranks]) == data
        needed.append(decoder.rank)
    assert statistics.mean(needed) < 1010


def test_last_symbol_is_padded_with_zeros():
    encoder = BlockEncoder(memoryview(b"0123456789"), 4)
    assert feed(random.Random(1), encoder, BlockDecoder(3, 4), 4, RANKS["full"]) == b"0123456789\0\0"


def test_batches_may_differ_in_size_and_come_in_shuffled_parts():
    rng = random.Random(2)
    data, encoder, decoder = block_of(rng, 700, 40)
    parts = []
    for seed in (0, 2**32 - 1, *rng.sample(range(2**32), 22)):
        for size in (1, 7, 32):
            rows = independent_rows(rng, encoder.batch(seed, size), size)
            parts += [(seed, size, rows[: size // 3]), (seed, size, rows[size // 3 :])]
    rng.shuffle(parts)
    for part in parts:
        decoder.add(*part)
    assert decoder.decode() == data


@pytest.mark.parametrize("symbols", [16, 256, 600])
def test_repair_batches_fill_the_gaps_between_short_source_symbols(symbols):
    rng = random.Random(symbols)
    source = [rng.randbytes(rng.randint(0, 90)).ljust(90, b"\0") for _ in range(symbols)]
    decoder = BlockDecoder(symbols, 90)
    for first in range(0, symbols, 8):
        uncoded = [bytes(j == i for j in range(8)) + source[first + i] for i in rng.sample(range(8), 4)]
        coded = mix([rng.randbytes(8), rng.randbytes(8)], source[first : first + 8])
        decoder.add_source(first, 8, [row[:8] + row[8:].rstrip(b"\0") for row in uncoded + coded])
    assert decoder.decode() is None
    assert decoder.missing == symbols // 4
    assert feed(rng, BlockEncoder(b"".join(source), 90), decoder, 4, RANKS["full"]) == b"".join(source)


def rank_of(vectors):
    """Plain Gaussian elimination, in GF(256) by logarithms."""
    powers = list(itertools.accumulate(range(509), lambda x, _: x << 1 ^ 0x11D * (x >> 7), initial=1))
    log = {value: i for i, value in enumerate(powers[:255])}
    basis = {}
    for vector in vectors:
        for column in range(len(vector)):
            if vector[column] and column in basis:
                shift = (log[vector[column]] - log[basis[column][column]]) % 255
                vector = [
                    a ^ (b and powers[log[b] + shift]) for a, b in zip(vector, basis[column], strict=True)
                ]
            elif vector[column]:
                basis[column] = vector
                break
        yield len(basis)


@pytest.mark.parametrize("trial", range(30))
def test_decoder_succeeds_exactly_when_sparse_dependent_rows_reach_full_rank(trial):
    rng = random.Random(trial)
    symbols = rng.randint(1, 70)
    source = [rng.randbytes(5) for _ in range(symbols)]
    decoder, rows, vectors = BlockDecoder(symbols, 5), [], []
    span = rng.randint(1, symbols)
    for _ in range(20 * symbols + 40):
        first = rng.randrange(0, symbols, span)
        size = min(span, symbols - first)
        vector = bytes(rng.choice((1, 1, 2)) * (rng.random() < 2 / (size + 1)) for _ in range(size))
        rows.append((first, size, mix([vector], source[first : first + size])))
        vectors.append((bytes(first) + vector).ljust(symbols, b"\0"))
    for row, rank in zip(rows, rank_of(vectors), strict=True):
        decoder.add_source(*row)
        assert decoder.decode() == (b"".join(source) if rank == symbols else None)
        assert decoder.missing <= symbols - rank
        if rank == symbols:
            break


def resident_bytes():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024


def test_useless_rows_take_no_memory_and_do_not_stop_decoding():
    rng = random.Random(3)
    data, encoder, decoder = block_of(rng, 500, 1340)
    rows = independent_rows(rng, encoder.batch(0, 16), 16)
    before = resident_bytes()
    for seed in range(1, 1500):
        decoder.add(0, 16, rows)
        decoder.add(seed, 16, [bytes(16)])
        assert decoder.decode() is None
    assert resident_bytes() - before < 3 * len(data)
    assert decoder.missing == 500 - 16
    assert feed(rng, encoder, decoder, 16, RANKS["full"]) == data


def test_garbage_rows_give_a_block_of_the_right_length():
    rng = random.Random(4)
    for symbols in (1, 5, 100, 256, 257, 300, 900):
        decoder = BlockDecoder(symbols, 9)
        while (block := decoder.decode()) is None:
            size = rng.choice((1, 2, 16, 128))
            rows = [
                bytes(rng.choices((0, 0, 1, 255), k=size + rng.randint(0, 9)))
                for _ in range(rng.choice((0, 1, 3, 20, 300)))
            ]
            if size <= symbols and rng.random() < 0.3:
                decoder.add_source(rng.randint(0, symbols - size), size, rows)
            else:
                decoder.add(rng.randrange(1 + decoder.rank // 50), size, rows)
        assert len(block) == symbols * 9


def test_decoded_block_stays_and_later_rows_are_ignored():
    decoder = BlockDecoder(2, 1)
    decoder.add_source(0, 2, [bytearray(b"\1\0a"), memoryview(b"\0\1b")])
    assert decoder.missing == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(decoder.decode).result() == b"ab"
    decoder.add(0, 1, [b"\1x"])
    assert (decoder.decode(), decoder.rank, decoder.missing) == (b"ab", 2, 0)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda _: BlockEncoder(b"", 4), "0 symbols"),
        (lambda _: BlockEncoder(b"a", 0), "symbol_size"),
        (lambda _: BlockEncoder(b"a", 65536), "symbol_size"),
        (lambda _: BlockEncoder(bytes(MAX_SYMBOLS + 1), 1), "8193 symbols"),
        (lambda _: BlockEncoder(b"a", 1).batch(-1, 1), "seed"),
        (lambda _: BlockEncoder(b"a", 1).batch(0, 129), "size"),
        (lambda _: BlockDecoder(0, 4), "0 symbols"),
        (lambda _: BlockDecoder(4, 2**70), "symbol_size"),
        (lambda decoder: decoder.add(2**32, 1, [b"a"]), "seed"),
        (lambda decoder: decoder.add(0, 0, [b"a"]), "size"),
        (lambda decoder: decoder.add(0, 2, [b"ab", b"a"]), "a row has 1 bytes"),
        (lambda decoder: decoder.add(0, 2, [b"ab", b"ab12345"]), "a row has 7 bytes"),
        (lambda decoder: decoder.add_source(-1, 1, [b"a"]), "first"),
        (lambda decoder: decoder.add_source(299, 2, [b"ab"]), "size"),
        (lambda decoder: decoder.add_source(0, 257, [bytes(257)]), "size"),
        (lambda _: native.Encoder(b"abc", 4, 0, 1), "3 bytes"),
        (lambda _: native.Decoder(4, 2, 1), "checks"),
        (lambda _: native.Decoder(4, 0, 1).add(0, 1, 5, []), "degree"),
    ],
)
def test_bad_argument_is_named_and_changes_nothing(call, named):
    decoder = BlockDecoder(300, 4)
    with pytest.raises(ValueError, match=named):
        call(decoder)
    assert (decoder.rank, decoder.missing) == (0, 300)
