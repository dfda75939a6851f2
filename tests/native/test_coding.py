"""The engine's elimination and recoding, and its coefficients on the wire, against galois."""

import random
from collections import Counter

import numpy as np
import pytest

from relayd.protocol.segment import Rows
from relayd.protocol.wire.codec import Cursor, varints
from tests.native.engines import LINK, add_link, drops, events, new_engine, opened, sealed, table, transmit

SYMBOL, CODED, SIZED, TIMED, SHORT, NIBBLES, BITS = 0x80, 1, 2, 4, 0x10, 0x20, 0x40
PACKINGS, WIDTHS = {256: 0, 16: NIBBLES, 2: BITS}, {256: 8, 16: 4, 2: 1}
FOREVER = 1000  # seconds, by when every batch has ended

every_field = pytest.mark.parametrize("q", WIDTHS)


class Reference:
    """Linear algebra over the multiplication table that galois gives."""

    def __init__(self):
        galois = pytest.importorskip("galois")
        self.gf = gf = galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")
        self.product = np.array(gf.elements[:, None] * gf.elements[None, :], np.uint8)
        subfield = sorted([0, *(gf(2) ** (17 * np.arange(15))).tolist()])
        self.elements = {256: list(range(256)), 16: subfield, 2: [0, 1]}  # by their value on the wire

    def times(self, matrix, rows):
        return np.bitwise_xor.reduce(self.product[np.array(matrix)[:, :, None], np.array(rows)[None]], axis=1)

    def reduce(self, vectors):
        return [row for row in np.array(self.gf(vectors).row_reduce()).tolist() if any(row)]

    def vectors(self, rng, q, count, size, rank=None):
        if rank:
            return self.times(self.vectors(rng, q, count, rank), self.vectors(rng, q, rank, size)).tolist()
        return [rng.choices(self.elements[q], k=size) for _ in range(count)]

    def frame(self, q, vector, source):
        """A mixture, with the zeros that end its payload left off."""
        packed = sum(self.elements[q].index(value) << at * WIDTHS[q] for at, value in enumerate(vector))
        payload = bytes(self.times([vector], padded(source))[0]).rstrip(b"\0")
        head = bytes(
            [SYMBOL | CODED | SIZED | TIMED | PACKINGS[q], 0, 0, len(vector), 100, 0, 0, len(vector)]
        )
        head += packed.to_bytes(-(-len(vector) * WIDTHS[q] // 8), "little")
        return head + varints(len(payload)) + payload

    def read(self, packets):
        """The vector and the payload of each SYMBOL frame."""
        for cursor in (Cursor(opened(packet)) for packet in packets):
            while cursor.left:
                flags, _, _, size = cursor.take(4)
                cursor.take(bool(flags & SHORT) + 2 * bool(flags & TIMED))
                first, part = cursor.take(1)[0], [1]
                if flags & CODED:
                    q, count = 2 if flags & BITS else 16 if flags & NIBBLES else 256, cursor.take(1)[0]
                    packed = int.from_bytes(cursor.take(-(-count * WIDTHS[q] // 8)), "little")
                    part = [self.elements[q][packed >> at * WIDTHS[q] & q - 1] for at in range(count)]
                yield [0] * first + part + [0] * (size - first - len(part)), bytes(cursor.counted())


@pytest.fixture(scope="module")
def reference():
    return Reference()


def ragged(rng, size, longest=150):
    return [rng.randbytes(rng.randint(1, longest)) for _ in range(size)]


def padded(source):
    return [list(symbol.ljust(max(map(len, source)), b"\0")) for symbol in source]


def sender(q, each, systematic):
    """An engine, and its link that sends so many packets for each unit of rank."""
    engine = new_engine(False, is_bulk=1, field=q)
    engine.set_link(onward := add_link(engine, True), mtu=9000)
    engine.set_rule(onward, True, 1, table(0, each), open_loop=1, mixes_all=not systematic, guard=0.01)
    return engine, onward


def written(q, data, step, each, systematic):
    engine, onward = sender(q, each, systematic)
    engine.route(flow := engine.add_flow(), onward, 0, -1, False)
    assert engine.write_batch(flow, 0, 0, data, step, 0)
    return transmit(engine)


def recoded(q, packets, each, systematic):
    engine, onward = sender(q, each, systematic)
    engine.receive(0, b"", packets, 0)
    ((_, _, flow),) = events(engine, "flow")
    engine.route(flow, onward, 0, -1, False)
    return [packet for port, _, packets in engine.transmit(1) if port for packet in packets]


def rows_of(packets):
    engine = new_engine(False, is_bulk=1)
    engine.receive(0, b"", packets, 0)
    engine.route(events(engine, "flow")[0][2], -1, 0, -1, True)
    engine.transmit(FOREVER)
    ((_, batch),) = events(engine, "rows", FOREVER)
    return Rows(*batch).rows


@every_field
@pytest.mark.parametrize("size", [1, 3, 7, 17, 33])
def test_a_batch_keeps_exactly_the_packets_that_raise_its_rank(reference, q, size):
    rng = random.Random(size)
    source = ragged(rng, size)
    vectors = reference.vectors(rng, q, size // 2 + 3, size, rank=size // 2 + 1)
    vectors += [[0] * size, vectors[0], *reference.vectors(rng, q, size // 2 + 3, size)]
    # A pivot column of the reduced transpose is a vector that is independent of those before it.
    useful = [np.flatnonzero(row)[0] for row in reference.reduce(np.transpose(vectors))]
    engine = new_engine(False)
    for at, vector in enumerate(vectors):
        engine.receive(0, b"", [sealed(reference.frame(q, vector, source), at)], 0)
        assert drops(engine) == ({} if at in useful else {"dependent": 1})


@every_field
@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("size", "step"), [(1, 1), (5, 8900), (16, 1341), (37, 65), (128, 33)])
def test_after_three_hops_each_payload_is_its_vector_times_the_source(reference, q, systematic, size, step):
    rng, each = random.Random(size), 2 + 35 / size
    data = rng.randbytes(size * step - step // 2)
    source = padded([data[at : at + step] for at in range(0, len(data), step)])
    packets = written(q, data, step, each, systematic)
    for _ in range(3):
        vectors, payloads = zip(*reference.read(packets), strict=True)
        expected = list(map(bytes, reference.times(vectors, source)))
        assert [payload.ljust(step, b"\0") for payload in payloads] == expected
        arrived = [packet for packet in packets if rng.random() < 0.8]
        packets = recoded(q, arrived, each, systematic)
    identity = np.eye(size, dtype=np.uint8)
    assert [row.ljust(size + step, b"\0") for row in rows_of(packets)] == [
        bytes(unit) + bytes(symbol) for unit, symbol in zip(identity, source, strict=True)
    ]


@every_field
def test_a_relay_mixes_only_what_it_holds_and_stays_in_the_subfield(reference, q):
    rng = random.Random(q)
    source, held = ragged(rng, 9), reference.vectors(rng, q, 6, 9, rank=4)
    packets = [sealed(reference.frame(q, vector, source), at) for at, vector in enumerate(held)]
    vectors = [vector for vector, _ in reference.read(recoded(q, packets, 10, False))]
    assert reference.reduce(vectors) == reference.reduce(held)
    assert np.array_equal(reference.gf(vectors) ** q, vectors)


@every_field
def test_coefficients_are_uniform_and_independent(reference, q):
    stats = pytest.importorskip("scipy.stats")
    columns = np.transpose([vector for vector, _ in reference.read(written(q, b"x" * 5, 1, 820, False))])
    assert columns.shape == (5, 4100)
    for values in (*columns, columns[0] ^ columns[1], columns[0][32:] ^ columns[0][:-32]):
        counts = Counter(values.tolist())
        assert stats.chisquare([counts[element] for element in reference.elements[q]]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("q", "size", "vector_bytes"),
    [(256, 16, 16), (16, 16, 8), (16, 7, 4), (2, 16, 2), (2, 17, 3), (2, 128, 16)],
)
def test_a_coefficient_takes_log2_q_bits_and_a_symbol_as_it_is_only_an_index(q, size, vector_bytes):
    lengths = list(map(len, written(q, b"x" * 8000 * size, 8000, 1 + 40 / size, True)))
    assert len(set(lengths[:size])) == 1
    assert max(lengths) - lengths[0] == 1 + vector_bytes  # with their count


def test_systematic_recoding_passes_each_symbol_on_once_and_then_mixes(reference):
    arrived = written(256, random.Random(0).randbytes(6 * 8000), 8000, 1, True)[1:]
    vectors = [vector for vector, _ in reference.read(recoded(256, arrived, 2, True))]
    assert vectors[:5] == np.eye(6, dtype=int)[1:].tolist()
    assert [np.count_nonzero(vector) > 1 for vector in vectors[5:]] == [True] * 5


@pytest.mark.parametrize(
    "frame",
    [
        bytes([SYMBOL | SIZED, 0, 0, 4, 4, 1, 9]),
        bytes([SYMBOL, 0, 0, 4, 1, 9]),
        bytes([SYMBOL | CODED, 0, 0, 2, 3, 1, 1, 1, 1, 9]),
        bytes([SYMBOL | SIZED, 0, 0, 129, 1, 1, 9]),
        bytes([SYMBOL | SIZED | SHORT, 0, 0, 4, 5, 1, 1, 9]),
        bytes([SYMBOL | SIZED, 0, 0, 4, 1, 2, 9]),
    ],
    ids=["past its size", "past the known size", "a long vector", "too large", "a high goal", "cut short"],
)
def test_a_frame_that_contradicts_its_batch_is_counted_and_changes_nothing(frame):
    engine = new_engine(False)
    engine.receive(0, b"", [sealed(bytes([SYMBOL | SIZED, 0, 0, 4, 0, 1, 9]), 0), sealed(frame, 1)], 0)
    assert (drops(engine), engine.flow_counts(LINK)["backlog"]) == ({"malformed": 1}, 1)
