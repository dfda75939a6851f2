"""A bundle's blocks and replies, against bytes written out from docs/protocol.md."""

import random
import zlib

import pytest

from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.records import (
    BlockWriter,
    Entry,
    EntryKind,
    Record,
    has_checksum,
    read_block,
    read_start_of_block,
    trailer_of,
)
from relayd.protocol.wire.replies import Reply, Verdict, renamed, renaming, take_replies

DIGEST = bytes(range(32))
RECORDS = [
    Record(Entry(0, b"top/a", 300, 1), 298, b"hi", DIGEST),
    Record(Entry(1, b"top", 0, -1, EntryKind.FOLDER, 0o755)),
]
BODY = (
    b"\x11\x00\x00\x05top/a\xac\x02\xaa\x02" + (1).to_bytes(8) + DIGEST + b"\x02hi"
    + b"\x03\x01\x03\x00\x00\x00" + b"\xff" * 8 + b"\x00"
)  # fmt: skip


def test_a_block_has_the_bytes_that_the_manual_gives():
    writer = BlockWriter(1000)
    assert [writer.add(record) for record in RECORDS] == [None, None]
    block = writer.finish(with_checksum=True)
    assert block == zlib.crc32(BODY[:-1]).to_bytes(4) + BODY
    assert read_block(block + bytes(99), 2) == RECORDS
    assert (has_checksum(block + bytes(99)), has_checksum(block + b"x")) == (True, False)


def test_a_record_gives_its_mode_only_if_that_is_not_the_usual_one():
    blocks = []
    for mode in (0o644, 0o755, 0o600):
        (writer := BlockWriter(99)).add(record := Record(Entry(0, b"a", mode=mode)))
        blocks.append(writer.finish(False))
        assert read_block(blocks[-1], 1) == [record]
    head = b"\x00\x00\x01a\x00\x00" + bytes(8)
    assert [block[4:] for block in blocks] == [
        b"\x01%s\0" % head,
        b"\x02%s\0" % head,
        b"\x21%s\x80\x03\0" % head,
    ]


def test_a_trailer_gives_the_modes_of_the_records_and_then_of_their_folders():
    trailer = b"\0" + zlib.compress(b"\x01\x80" + b"\x01\xc0" * 2)
    private = [
        record._replace(entry=record.entry._replace(mode=mode))
        for record, mode in zip(RECORDS, (0o600, 0o700), strict=True)
    ]
    assert (trailer_of(private, {b"top": 0o700}), trailer_of(RECORDS, {b"top": 0o755})) == (trailer, b"")
    question = Record(Entry(0, b"top", kind=EntryKind.FOLDER, mode=0o700), asks=True)
    for padding in (b"", bytes(9)):
        block = zlib.crc32(BODY[:-1]).to_bytes(4) + BODY + padding + trailer + padding
        assert (has_checksum(block), read_block(block, 2)) == (True, [question, *private])
        assert read_start_of_block(block[: 4 + len(BODY)], 2) == []


@pytest.mark.parametrize(
    "trailer",
    [b"x", zlib.compress(bytes(6))[:-1] + b"x", *(zlib.compress(bytes(size)) for size in (2, 5, 1 << 20))],
    ids=["not deflated", "damaged", "too few", "half a mode", "too many"],
)
def test_a_block_with_a_bad_trailer_gives_no_records(trailer):
    block = zlib.crc32(BODY[:-1]).to_bytes(4) + BODY + b"\0" + trailer
    assert not has_checksum(block)
    with pytest.raises(MalformedError):
        read_block(block, 2)


def test_the_start_of_a_block_gives_what_came_of_each_piece_and_no_hash_too_early():
    starts = [read_start_of_block(bytes(4) + BODY[:length], 2) for length in (20, 55, 60)]
    assert starts == [[], [RECORDS[0]._replace(data=b"h", digest=b"")], RECORDS[:1]]


def test_a_record_is_cut_wherever_a_block_ends_and_its_hash_comes_last():
    data = random.Random(0).randbytes(500)
    for room in range(70, 600):
        rest, pieces = Record(Entry(0, b"file", 500), 0, data, DIGEST), []
        while rest:
            rest = (writer := BlockWriter(room)).add(rest)
            block = writer.finish(False)
            assert len(block) <= room
            pieces += read_block(block, 1)
        assert b"".join(piece.data for piece in pieces) == data
        assert [piece.digest for piece in pieces] == [b""] * (len(pieces) - 1) + [DIGEST]


@pytest.mark.parametrize(
    ("record", "entries"),
    [
        (Record(Entry(5, b"a")), 5),
        (Record(Entry(0, b"a", 1), 1, b"x"), 1),
        (Record(Entry(0, b"a/" * 256 + b"a")), 1),
        (Record(Entry(0, b"a" * 4097)), 1),
        (Record(Entry(0, b"a", kind=7)), 1),
        (Record(Entry(0, b"a/l", 2, kind=EntryKind.LINK), 0, b"x", DIGEST), 1),
    ],
    ids=["number", "past its end", "depth", "length", "kind", "part of a link"],
)
def test_a_record_past_a_limit_is_malformed(record, entries):
    (writer := BlockWriter(9000)).add(record)
    with pytest.raises(MalformedError):
        read_block(writer.finish(False), entries)


def test_replies_are_taken_only_once_they_are_whole():
    received = bytearray(b"\x01\x80\x01\x03\x00" + b"\x03\x00\x01\x04fu")
    assert take_replies(received) == [Reply(Verdict.STORED, 128, 3)]
    received += b"ll"
    assert (take_replies(received), received) == ([Reply(Verdict.FAILED, 0, 1, b"full")], b"")


def test_files_that_are_renamed_alike_get_the_same_reply():
    assert renaming(b"top/a", b"top/a.1") == renaming(b"top/other", b"top/other.1") == b"\x00\x00.1"
    assert renaming(b"top/a", b"top.1/a") == renaming(b"top/other", b"top.1/other") == b"\x04\x00.1"
    rng = random.Random(0)
    for _ in range(2000):
        sent, stored = (bytes(rng.choices(b"a\0/", k=rng.randrange(6))) for _ in range(2))
        assert renamed(sent, renaming(sent, stored)) == stored
