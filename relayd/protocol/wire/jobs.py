"""Option 8 in a file's notes, which says how the transfer belongs to a job: all that one `send` sends."""

from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, varints
from relayd.protocol.wire.records import KEY_BYTES, MAX_ENTRIES

# An offer that release 0.1.0 must refuse has blocks of so many symbols, and this after the name for its log.
REFUSED_BLOCK, NEEDS_LATER_RELEASE = 0xFFFF, b" (needs relayd 0.2)"
SAFE = 0xFFFF  # in a status, in place of the rank that a bundle's block needs: it is on the disk
_RUN_BYTES = 4


class JobOffer(NamedTuple):
    run: int  # random for each start of the sender
    identity: bytes  # the same whenever the same things are sent. For a lone file it is that file's key
    entries: int
    size: int  # bytes, not counting a stream's
    alone: bool  # the offer's name is that of the job's only file or outermost folder
    symbol_size: int  # 0 if the blocks are the offered file's own bytes, and not a bundle's
    block_symbols: int  # at most
    block: int = 0  # the one being sent
    acknowledged: int = 0  # bytes of replies

    def encode(self) -> bytes:
        return self.run.to_bytes(_RUN_BYTES) + self.identity + varints(*self[2:])

    @classmethod
    def decode(cls, value: bytes) -> "JobOffer":
        cursor = Cursor(value)
        run, identity = int.from_bytes(cursor.take(_RUN_BYTES)), bytes(cursor.take(KEY_BYTES))
        entries, size, alone, symbol_size, symbols, block, acknowledged = (cursor.varint() for _ in range(7))
        if not 0 < entries <= MAX_ENTRIES or (symbol_size and not symbols) or block >> 32:
            raise MalformedError("a job has an impossible field")
        return cls(run, identity, entries, size, bool(alone), symbol_size, symbols, block, acknowledged)


class JobStatus(NamedTuple):
    """With it, a status's text is a part of the receiver's replies."""

    window: int  # blocks that may be sent. Those that the status leaves out have had nothing
    offset: int  # of that part
    replied: int  # bytes of replies so far

    def encode(self) -> bytes:
        return varints(*self)

    @classmethod
    def decode(cls, value: bytes) -> "JobStatus":
        cursor = Cursor(value)
        return cls(min(cursor.varint(), 255), cursor.varint(), cursor.varint())
