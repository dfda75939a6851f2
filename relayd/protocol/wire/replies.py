"""What a receiver says of each file in a bundle. Statuses carry these replies as one run of bytes."""

import hashlib
from enum import IntEnum
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, shared_length, varints

# A stream cannot be read twice, so what is saved of one is compared in chunks of so many bytes, each by so
# many bytes of its SHA-256. The hash of the whole stream still has the last word.
CHUNK, CHUNK_HASH = 1 << 20, 8
_MOST_RANGES = 256  # in one reply; any further ones are sent again


class Verdict(IntEnum):
    STORED = 1  # its detail is the `renaming`
    PRESENT = 2  # likewise: an identical file was there already
    FAILED = 3  # its detail is the reason
    WANTED = 4  # its detail is what is saved of it: `ranges`, or for a stream a length and chunks' hashes
    FRESH = 5  # the first reply is one of these two. The receiver has nothing of this job, so ask nothing
    KNOWN = 6


class Reply(NamedTuple):
    """The same answer for a run of entries."""

    verdict: Verdict
    first: int = 0
    entries: int = 1
    detail: bytes = b""

    def encode(self) -> bytes:
        return varints(self.verdict, self.first, self.entries, len(self.detail)) + self.detail


def take_replies(received: bytearray) -> list[Reply]:
    """Remove the replies that are whole. Raises MalformedError."""
    cursor, replies, end = Cursor(bytes(received)), [], 0
    while cursor.left:
        try:
            verdict, first, entries, detail = (
                cursor.varint(),
                cursor.varint(),
                cursor.varint(),
                cursor.counted(),
            )
        except MalformedError:  # the rest has yet to come
            break
        if not min(Verdict) <= verdict <= max(Verdict):
            raise MalformedError("a reply is of an unknown kind")
        replies.append(Reply(Verdict(verdict), first, entries, bytes(detail)))
        end = cursor.at
    del received[:end]
    return replies


def renaming(sent: bytes, stored: bytes) -> bytes:
    """How a path was changed. Files that were all given `.1`, or whose folder was, get the same bytes."""
    if sent == stored:
        return b""
    head = shared_length(sent, stored)
    tail = shared_length(sent[head:][::-1], stored[head:][::-1])
    place = 0 if head == len(sent) else head + 1
    return varints(place, len(sent) - head - tail) + stored[head : len(stored) - tail]


def renamed(sent: bytes, change: bytes) -> bytes:
    if not change:
        return sent
    cursor = Cursor(change)
    place, removed = cursor.varint(), cursor.varint()
    head = place - 1 if place else len(sent)
    return sent[:head] + change[cursor.at :] + sent[head + removed :]


def encode_ranges(ranges: list[tuple[int, int]]) -> bytes:
    return varints(*(bound for each in ranges[:_MOST_RANGES] for bound in each))


def decode_ranges(detail: bytes) -> list[tuple[int, int]]:
    cursor, ranges = Cursor(detail), []
    while cursor.left:
        ranges.append((cursor.varint(), cursor.varint()))
    return ranges


def chunk_hash(chunk: bytes) -> bytes:
    return hashlib.sha256(chunk).digest()[:CHUNK_HASH]
