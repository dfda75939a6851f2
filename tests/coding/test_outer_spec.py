"""The outer code against docs/outer-code.md: a second implementation from its text, and its test vectors."""

import random
import re
from pathlib import Path

import pytest

from relayd.coding.outer import BlockDecoder, BlockEncoder

SPEC = (Path(__file__).parents[2] / "docs" / "outer-code.md").read_text()
SPREADS = [int(word) for word in re.search(r"SPREADS = (.*)", SPEC)[1].split()]


class Generator:
    def __init__(self, state):
        self.state = state

    def next(self):
        self.state = z = (self.state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    def below(self, n):
        return (self.next() >> 32) * n >> 32


def times(a, b):
    total = 0
    while b:
        total ^= a * (b & 1)
        a, b = a << 1 ^ 0x11D * (a >> 7), b >> 1
    return total


def precode(source):
    k = len(source)
    per_layer = k // 48 + 4 if k > 256 else 0
    symbols = [*source, *[0] * 3 * per_layer]
    for i in range(k if per_layer else 0):
        generator = Generator(i)
        for layer in range(3):
            parity = k + layer * per_layer + generator.below(per_layer)
            symbols[parity] ^= times(1 + generator.below(255), source[i])
    return symbols


def batch(k, symbols, seed, m):
    """The batch of a block of one-byte symbols."""
    n = len(symbols)
    spread = SPREADS[seed * 0x9E3779B9 % 2**32 >> 28]
    d = k if k <= 256 else min(n, spread * m // 8 + 1 + 10 * m * m // k)
    generator, chosen = Generator(m * 2**32 + seed), []
    for last in range(n - d, n):
        t = generator.below(last + 1)
        chosen.append(last if t in chosen else t)
    g = b"".join(generator.next().to_bytes(8, "little") for _ in range(m * d // 8 + 1)).replace(b"\0", b"\1")
    out = bytearray(m)
    for at in range(m * d):
        out[at // d] ^= times(g[at], symbols[chosen[at % d]])
    return bytes(out)


@pytest.mark.parametrize(
    ("k", "m"), [(1, 1), (7, 16), (256, 3), (257, 16), (300, 128), (1000, 1), (2048, 32), (8192, 5)]
)
def test_encoder_follows_the_spec(k, m):
    rng = random.Random(k)
    source = rng.randbytes(k)
    encoder, symbols = BlockEncoder(source, 1), precode(source)
    for seed in [2**32 - 1, rng.getrandbits(32), *range(34 if m < 32 else 1)]:
        assert b"".join(encoder.batch(seed, m)) == batch(k, symbols, seed, m)


def test_decoder_reads_the_second_implementation():
    source = random.Random(2).randbytes(400)
    symbols, decoder = precode(source), BlockDecoder(400, 1)
    for seed in range(52):
        payloads = batch(400, symbols, seed, 8)
        decoder.add(seed, 8, [bytes([*(j == i for j in range(8)), payloads[i]]) for i in range(8)])
    assert decoder.decode() == source


def test_published_vectors_hold():
    vectors = re.findall(r"^\| (\d+) \| (\d+) \| (\d+) \| `(\w+)` \|$", SPEC, re.MULTILINE)
    assert len(vectors) == 4
    for k, seed, m, expected in vectors:
        source = bytes(i % 251 for i in range(int(k)))
        assert b"".join(BlockEncoder(source, 1).batch(int(seed), int(m))).hex() == expected
