"""Batches and recoding against galois, and envelopes against a plain reading of the format."""

import random
from array import array
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

from relayd.native.packets import Batch, Cipher, MemoryUse, Opener, Sealer, by_session, lengths

PREFIX = b"\x10session!"
FLOW, NUMBER, LABEL = 0xF102030405, 0xE60708, 0xD90A0B
DATA, MARK = 1, 2
CODED, END, OPTIONS = 0x04, 0x20, 0x80
BITS = {256: 8, 16: 4, 2: 1}
CODES = {256: 0, 16: 1, 2: 2}
WINDOW, OUTAGE = 8192, 128
KEY = bytes(range(32))
AES, CHACHA = (Cipher(KEY, b"info", chacha) for chacha in (False, True))

every_field = pytest.mark.parametrize("q", BITS)


class Reference:
    """Linear algebra over the multiplication table that galois gives."""

    def __init__(self):
        galois = pytest.importorskip("galois")
        self.gf = gf = galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")
        self.product = np.array(gf.elements[:, None] * gf.elements[None, :], np.uint8)
        basis = gf(2) ** (17 * np.arange(4))
        nibbles = [int((basis * gf([n >> bit & 1 for bit in range(4)])).sum()) for n in range(16)]
        self.elements = {256: list(range(256)), 16: nibbles, 2: [0, 1]}  # by their value on the wire

    def times(self, matrix, rows):
        return np.bitwise_xor.reduce(self.product[np.array(matrix)[:, :, None], np.array(rows)[None]], axis=1)

    def reduce(self, vectors):
        return [row for row in np.array(self.gf(vectors).row_reduce()).tolist() if any(row)]

    def vectors(self, rng, q, count, size, rank=None):
        if rank:
            return self.times(self.vectors(rng, q, count, rank), self.vectors(rng, q, rank, size)).tolist()
        return [rng.choices(self.elements[q], k=size) for _ in range(count)]

    def coded(self, q, vector, source):
        """A packet's body, with the zeros that end its payload left off."""
        packed = sum(self.elements[q].index(value) << at * BITS[q] for at, value in enumerate(vector))
        payload = bytes(self.times([vector], padded(source))[0]).rstrip(b"\0") or b"\0"
        packed = packed.to_bytes(-(-len(vector) * BITS[q] // 8), "little")
        return header(len(vector), CODES[q] | CODED) + packed + payload

    def read(self, q, datagram):
        body = datagram[13:-4]
        flags, size = body[1], body[10]
        assert body[:15] == header(size, flags)
        assert flags & 3 == CODES[q]
        if not flags & CODED:
            return Packet(flags, [int(at == body[15]) for at in range(size)], body[16:])
        end = 15 + -(-size * BITS[q] // 8)
        packed = int.from_bytes(body[15:end], "little")
        return Packet(
            flags, [self.elements[q][packed >> at * BITS[q] & q - 1] for at in range(size)], body[end:]
        )


class Packet(NamedTuple):
    flags: int
    vector: list[int]
    payload: bytes


@pytest.fixture(scope="module")
def reference():
    return Reference()


def header(size, flags=0, kind=DATA, number=NUMBER, label=LABEL):
    return bytes([kind, flags]) + FLOW.to_bytes(5) + number.to_bytes(3) + bytes([size, 0]) + label.to_bytes(3)


def uncoded(size, index, payload=b"x", **fields):
    return header(size, **fields) + bytes([index]) + payload


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def sealed(body, sequence=0, cipher=None):
    out = []
    assert Sealer(PREFIX, sequence, 0, cipher).message(body, out) == len(out[0])
    return out[0]


def ragged(rng, size, longest=150):
    return [rng.randbytes(rng.randint(1, longest)) for _ in range(size)]


def padded(source):
    return [list(symbol.ljust(max(map(len, source)), b"\0")) for symbol in source]


def new_batch(size, q=256, symbols=(), memory=None):
    batch = Batch(FLOW, NUMBER, LABEL, size, CODES[q], memory or MemoryUse())
    batch.extend(list(symbols))
    return batch


def emit(batch, count, systematic=False, flags=0, ttl=0.0, seed=1):
    out = []
    assert Sealer(PREFIX, 0, seed, None).data(batch, count, flags, ttl, systematic, out) == sum(map(len, out))
    return out


def stripped(symbols):
    return {index: symbol.rstrip(b"\0") for index, symbol in symbols}


@every_field
@pytest.mark.parametrize("size", [1, 3, 7, 17, 33])
def test_a_batch_keeps_exactly_the_packets_that_raise_its_rank(reference, q, size):
    rng = random.Random(size)
    source = ragged(rng, size)
    vectors = reference.vectors(rng, q, size // 2 + 3, size, rank=size // 2 + 1)
    vectors += [[0] * size, vectors[0], *reference.vectors(rng, q, size // 2 + 3, size)]
    # A pivot column of the reduced transpose is a vector that is independent of those before it.
    useful = [np.flatnonzero(row)[0] for row in reference.reduce(np.transpose(vectors))]
    batch, packets = new_batch(size, q), [reference.coded(q, vector, source) for vector in vectors]
    for at, packet in enumerate(packets):
        assert batch.absorb([packet], False) == 0
        assert batch.rank == sum(kept <= at for kept in useful)
    start = 15 + -(-size * BITS[q] // 8)
    rows = [bytes(vectors[at]) + packets[at][start:] for at in useful]
    assert [batch.rows(first) for first in (0, 1, 999)] == [rows, rows[1:], []]


@every_field
@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("size", "longest"), [(1, 1), (5, 9000), (16, 1341), (37, 65), (128, 33)])
def test_after_three_hops_each_payload_is_its_vector_times_the_source(
    reference, q, systematic, size, longest
):
    rng = random.Random(size)
    source = ragged(rng, size, longest)
    batch, width = new_batch(size, q, source), max(map(len, source))
    for hop in range(3):
        datagrams = emit(batch, 2 * size + 35, systematic, seed=hop)
        packets = [reference.read(q, datagram) for datagram in datagrams]
        expected = reference.times([packet.vector for packet in packets], padded(source))
        assert [packet.payload.ljust(width, b"\0") for packet in packets] == list(map(bytes, expected))
        batch = new_batch(size, q)
        assert batch.absorb([datagram for datagram in datagrams if rng.random() < 0.8], True) == 0
    assert stripped(batch.solve(True)) == stripped(enumerate(source))


@every_field
def test_a_relay_mixes_only_what_it_holds_and_stays_in_the_subfield(reference, q):
    rng = random.Random(q)
    source, held = ragged(rng, 9), reference.vectors(rng, q, 6, 9, rank=4)
    relay, sink = new_batch(9, q), new_batch(9, q)
    relay.absorb([reference.coded(q, vector, source) for vector in held], False)
    sink.absorb(emit(relay, 40), True)
    vectors = [list(row[:9]) for row in sink.rows(0)]
    assert reference.reduce(vectors) == reference.reduce(held)
    assert np.array_equal(reference.gf(vectors) ** q, vectors)


@every_field
def test_coefficients_are_uniform_and_independent(reference, q):
    stats = pytest.importorskip("scipy.stats")
    vectors = [reference.read(q, datagram).vector for datagram in emit(new_batch(5, q, [b"x"] * 5), 4096)]
    columns = np.transpose(vectors)
    for values in (*columns, columns[0] ^ columns[1], columns[0][32:] ^ columns[0][:-32]):
        counts = Counter(values.tolist())
        assert stats.chisquare([counts[element] for element in reference.elements[q]]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("q", "size", "vector_bytes"),
    [(256, 16, 16), (16, 16, 8), (16, 7, 4), (2, 16, 2), (2, 17, 3), (2, 128, 16)],
)
def test_a_coefficient_takes_log2_q_bits_and_an_uncoded_packet_only_an_index(q, size, vector_bytes):
    datagrams = emit(new_batch(size, q, [b"x" * 100] * size), size + 1, systematic=True)
    assert len(datagrams[-1]) - len(datagrams[0]) == vector_bytes - 1


def test_all_but_the_payload_takes_at_most_48_bytes_at_16_packets_a_batch():
    (datagram,) = emit(new_batch(16, 256, [b"x" * 100] * 16), 1)
    assert len(datagram) - 100 <= 48


def test_systematic_recoding_passes_each_packet_on_once_uncoded_ones_first(reference):
    source = [b"a", b"bbb", b"cc"]
    batch = new_batch(3)
    batch.absorb([reference.coded(256, [5, 6, 7], source), uncoded(3, 2, b"cc"), uncoded(3, 2, b"cc")], False)
    assert batch.uncoded_waiting == 1
    first, second, third = (reference.read(256, emit(batch, 1, systematic=True)[0]) for _ in range(3))
    assert first == (0, [0, 0, 1], b"cc")
    assert second.vector == [5, 6, 7]
    assert third.vector not in (first.vector, second.vector)
    assert batch.uncoded_waiting == 0


@pytest.mark.parametrize("count", [1, 4, 5, 36, 37, 100])
def test_only_the_last_packet_of_a_round_ends_it(count):
    datagrams = emit(new_batch(4, 256, [b"x"] * 4), count, systematic=True, flags=END)
    assert [bool(datagram[14] & END) for datagram in datagrams] == [False] * (count - 1) + [True]


@every_field
def test_solving_gives_each_symbol_once_as_soon_as_it_is_determined(reference, q):
    rng = random.Random(q)
    for _ in range(5):
        source, batch, vectors, given = ragged(rng, 7), new_batch(7, q), [], []
        while batch.rank < 7:
            vectors.append([value * (rng.random() < 0.4) for value in reference.vectors(rng, q, 1, 7)[0]])
            batch.absorb([reference.coded(q, vectors[-1], source)], False)
            assert batch.solve(False) == []
            given += batch.solve(True)
            known = [row.index(1) for row in reference.reduce(vectors) if np.count_nonzero(row) == 1]
            assert len(given) == len(known)
            assert stripped(given) == stripped((index, source[index]) for index in known)


def test_uncoded_symbols_come_out_unpadded_with_no_elimination():
    batch = new_batch(4)
    batch.absorb([uncoded(4, 3, b"long one"), uncoded(4, 1, b"a\0")], False)
    assert batch.solve(False) == [(3, b"long one"), (1, b"a\0")]
    assert batch.solve(True) == []


@every_field
@pytest.mark.parametrize("straggler", [False, True])
def test_a_batch_truncateed_early_is_whole_at_its_new_size(q, straggler):
    source, sink = new_batch(16, q, [b"one", b"two", b"three"]), new_batch(16, q)
    before = emit(source, 3, systematic=True)[:1]
    source.truncate()
    after = emit(source, 20)
    assert sink.absorb(after[:1] + before + after[1:] if straggler else before + after, True) == 0
    assert (source.size, sink.size, sink.rank) == (3, 3, 3)
    assert stripped(sink.solve(True)) == {0: b"one", 1: b"two", 2: b"three"}


def test_a_mark_truncates_a_batch_and_later_packets_must_fit():
    source, sink = new_batch(16, 256, [b"a", b"b"]), new_batch(16)
    source.truncate()
    assert sink.absorb(emit(source, 0), True) == 0
    assert sink.absorb([uncoded(16, 2)], False) == 1
    assert (sink.size, sink.rank) == (2, 0)


@pytest.mark.parametrize(
    "body",
    [
        pytest.param(uncoded(8, 0, label=1), id="another label"),
        pytest.param(uncoded(8, 0, flags=1), id="another field"),
        pytest.param(uncoded(5, 0), id="too small for what is held"),
        pytest.param(uncoded(9, 8), id="beyond the batch"),
        pytest.param(uncoded(8, 8), id="beyond its own size"),
        pytest.param(uncoded(129, 0), id="size 129"),
        pytest.param(uncoded(8, 0, b""), id="no payload"),
        pytest.param(uncoded(8, 0, bytes(9001)), id="long payload"),
        pytest.param(header(8, CODED) + bytes(7), id="short vector"),
        pytest.param(header(8, OPTIONS) + b"\xff\0x", id="short options"),
        pytest.param(header(8)[:-1], id="short header"),
        pytest.param(uncoded(8, 0, kind=3), id="another type"),
    ],
)
def test_a_packet_that_contradicts_its_batch_is_counted_and_changes_nothing(body):
    batch = new_batch(8)
    assert batch.absorb([uncoded(8, 5), body], False) == 1
    assert (batch.size, batch.rank, batch.width) == (8, 1, 1)


def test_options_are_skipped():
    batch = new_batch(2)
    batch.absorb([header(2, OPTIONS) + b"\3abc" + b"\1payload"], False)
    assert batch.solve(False) == [(1, b"payload")]


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: new_batch(0), "1 to 128"),
        (lambda: new_batch(129), "1 to 128"),
        (lambda: new_batch(1, 256, [b"a", b"b"]), "full"),
        (lambda: new_batch(1, 256, [b""]), "1 to 9000"),
        (lambda: new_batch(1, 256, [bytes(9001)]), "1 to 9000"),
        (lambda: new_batch(1).truncate(), "empty"),
        (lambda: emit(new_batch(1), 1), "rank 0"),
        (lambda: emit(new_batch(1, 256, [b"a"]), 4097), "0 to 4096"),
        (lambda: sealed(b""), "type"),
    ],
)
def test_a_callers_mistake_is_refused_with_its_reason(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()


def test_the_memory_count_covers_what_batches_hold_and_returns_to_zero():
    memory = MemoryUse()
    batches = [new_batch(16, 256, [b"x"] * 15 + [bytes(1000)], memory) for _ in range(10)]
    assert 160_000 < memory.used < 240_000  # recoding pads every payload to the longest
    batches[0].absorb(emit(batches[1], 5), True)
    batches.clear()
    assert memory.used == 0


def test_the_checksum_is_crc32c():
    assert crc32c(b"123456789") == 0xE3069283  # the standard check value
    for size in (*range(1, 18), 1400):
        covered = PREFIX + b"\1\2\3\4" + random.Random(size).randbytes(size)
        assert sealed(covered[13:], 0x01020304) == covered + crc32c(covered).to_bytes(4)


@pytest.mark.parametrize("cipher", [None, AES, CHACHA], ids=["checksum", "AES", "ChaCha"])
def test_a_changed_or_cut_datagram_fails_and_leaves_no_trace(cipher):
    keyed, opener = bool(cipher), Opener()
    datagram = sealed(uncoded(4, 0), 5, cipher)
    bits = range(8 * (len(datagram) - keyed))  # with a key, the node itself checks the first byte
    bad = [(int.from_bytes(datagram) ^ 1 << bit).to_bytes(len(datagram)) for bit in bits]
    bad += [datagram[:size] for size in range(len(datagram))]
    assert opener.open(bad, cipher) == ([], [], bad, 0, 0)
    assert (opener.highest, opener.packets, opener.bytes) == (-1, 0, 0)
    assert opener.open([datagram], cipher).arrivals


@pytest.mark.parametrize("cipher", [None, AES], ids=["checksum", "key"])
def test_a_session_refuses_to_use_a_sequence_number_twice(cipher):
    sealer, out = Sealer(PREFIX, 2**32 - 2, 0, cipher), []
    with pytest.raises(ValueError, match="no sequence numbers left"):
        sealer.data(new_batch(1, 256, [b"x"]), 5, 0, 0.0, False, out)
    with pytest.raises(ValueError, match="no sequence numbers left"):
        sealer.message(b"x", out)
    assert [int.from_bytes(datagram[9:13]) for datagram in out] == [2**32 - 2, 2**32 - 1]


@pytest.mark.parametrize("seed", range(6))
def test_repeats_and_losses_match_a_model_that_remembers_everything(seed):
    rng, opener = random.Random(seed), Opener()
    first = highest = rng.choice((0, 12345, 2**32 - 10**6))
    number, accepted = first, set()
    for _ in range(5000):
        fresh = number not in accepted and number > highest - WINDOW
        _, messages, _, repeated, late = opener.open([sealed(b"\x09", number)], None)
        assert (len(messages), repeated, late) == (fresh, not fresh, max(highest - number, 0) * fresh)
        if fresh:
            accepted.add(number)
            highest = max(highest, number)
        edges = (
            OUTAGE,
            OUTAGE + 1,
            OUTAGE + 2,
            WINDOW - 1,
            WINDOW,
            WINDOW + 1,
            -WINDOW + 1,
            -WINDOW,
            -WINDOW - 1,
        )
        step = rng.choice(edges if rng.random() < 0.02 else (1, 1, 1, 1, 2, 3, 6, 0, -1, -4))
        number = max(highest + step, first)
    opener.settle(2**40)
    gaps = [gap for gap in np.diff(sorted(accepted)) - 1 if 0 < gap <= OUTAGE]
    assert (opener.highest, opener.packets) == (highest, len(accepted))
    assert (opener.total, opener.lost, opener.bursts) == (len(accepted) + sum(gaps), sum(gaps), len(gaps))


def test_a_packet_is_lost_only_once_settled_and_is_still_taken_after_that():
    opener = Opener()
    opener.open([sealed(b"\x09", number) for number in (0, 3, 4, 6)], None)
    assert opener.total == 0
    opener.settle(4)
    assert opener.open([sealed(b"\x09", number) for number in (1, 5)], None)[1] == [b"\x09"] * 2
    opener.settle(6)
    assert (opener.total, opener.lost, opener.bursts) == (7, 2, 1)


def test_a_burst_is_sorted_into_batches_in_the_order_that_they_end():
    bodies = [uncoded(4, 0), uncoded(2, 1, number=9), b"\x09", header(4, END, MARK), header(4), uncoded(4, 1)]
    wire = [sealed(body, number) for number, body in enumerate(bodies)]
    runs, messages, *_ = Opener().open(wire, None)
    assert runs == [
        (FLOW, 9, 0, 2, 0.0, LABEL, 1, [wire[1]]),
        (FLOW, NUMBER, END, 4, 0.0, LABEL, 2, [wire[0], wire[3], wire[5]]),
    ]
    assert messages == [b"\x09", header(4)]


def test_no_packet_is_lost_from_a_burst_of_many_batches():
    wire = [sealed(uncoded(4, at // 100, number=at % 100), at) for at in range(300)]
    runs = Opener().open(wire, None)[0]
    for number in range(100):
        assert [packet for run in runs if run[1] == number for packet in run[7]] == wire[number::100]


def test_the_time_to_live_is_kept_to_a_thirty_second():
    def carried(seconds):
        return Opener().open(emit(new_batch(1), 0, ttl=seconds), None)[0][0][4]

    for seconds in np.geomspace(1e-5, 60, 500):
        assert carried(seconds) == pytest.approx(seconds, rel=1 / 32, abs=1 / 16000)
    assert carried(-1) == carried(float("nan")) == 0
    assert 60 < carried(float("inf")) < 64


def test_a_burst_is_split_where_the_session_changes():
    ours, theirs = sealed(b"x"), b"\x10another!" + bytes(9)
    assert by_session([]) == []
    assert by_session([ours, ours, theirs, b"", ours[:-1], ours]) == [
        (PREFIX, [ours, ours]), (theirs[:9], [theirs]), (b"", [b"", ours[:-1]]), (PREFIX, [ours]),
    ]  # fmt: skip


@pytest.mark.parametrize("systematic", [True, False])
def test_a_block_is_cut_into_symbols_and_solved_back_into_place(systematic):
    data, batch, copy = random.Random(0).randbytes(950), new_batch(10), new_batch(10)
    batch.cut(memoryview(data), 100)
    block = bytearray(b"\xff" * 1001)
    with pytest.raises(ValueError, match="not whole"):
        copy.solve_into(block, 100)
    copy.absorb(emit(batch, 16, systematic)[3:], True)
    with pytest.raises(ValueError, match="do not fit"):
        copy.solve_into(block, 101)
    copy.solve_into(block, 100)
    assert block == data + bytes(50) + b"\xff"


def test_lengths_are_given_one_by_one_summed_and_at_their_largest():
    each, total, largest = lengths([b"abc", b"", bytes(1400)])
    assert (list(array("H", each)), total, largest) == ([3, 0, 1400], 1403, 1400)
    assert lengths([]) == (b"", 0, 0)
    with pytest.raises(TypeError):
        lengths([b"abc", "text"])
