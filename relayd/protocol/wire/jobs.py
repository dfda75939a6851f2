"""The notes between a sender and a receiver about a job: all that one `send` sends."""

import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, unpack, varints
from relayd.protocol.wire.limits import MAX_NAME_BYTES
from relayd.protocol.wire.records import KEY_BYTES, MAX_ENTRIES

SAFE = 0xFFFF  # in a status, in place of the rank that a block needs: it is on the disk

_OFFER = struct.Struct(">BIHI")
_STATUS = struct.Struct(">BIIIIIIII")
_WRAP = 0xFFFFFFFF
_MOST_BLOCKS = 255  # in a status


class OfferFlag(IntFlag):
    ALONE = 1  # the offer's name is that of the job's only file or outermost folder
    ONE_WAY = 2  # the sender cannot hear answers
    FINISHED = 4  # a one-way sender has sent all it will
    IDLE = 8  # the sender waits for a pipe, and offers seldom
    ALIGNED = 16  # each block is one record, whose data would fill all but one of its symbols


class Offer(NamedTuple):
    """Describes a job. The sender repeats it whenever it wants an answer."""

    flags: OfferFlag
    receiver: int  # the `receiver` of the statuses so far, or 0
    timeout: int  # seconds for which the sender will keep trying
    sender: int  # random for each `send`
    identity: bytes  # the same whenever the same things are sent. For a lone file it is that file's key
    run: int  # how often this sender has begun the job again
    entries: int
    left_out: int  # files and folders that the sender was asked for and could not make entries of
    size: int  # bytes, not counting a stream's
    symbol_size: int
    block_symbols: int  # at most
    block: int  # the one being sent
    acknowledged: int  # bytes of replies
    name: bytes  # the first entry's outermost
    replaces: int = 0  # the route of an earlier try at the same job, which has not failed

    def encode(self) -> bytes:
        head = _OFFER.pack(*self[:4]) + self.identity
        return head + varints(*self[5:13], len(self.name)) + self.name + varints(self.replaces)

    @classmethod
    def decode(cls, content: bytes) -> "Offer":
        flags, receiver, timeout, sender = unpack(_OFFER, content)
        cursor = Cursor(content[_OFFER.size :])
        identity = bytes(cursor.take(KEY_BYTES))
        run, entries, left_out, size, symbol_size, symbols, block, acknowledged = (
            cursor.varint() for _ in range(8)
        )
        name = bytes(cursor.counted())
        is_too_large = entries > MAX_ENTRIES or block > _WRAP or len(name) > MAX_NAME_BYTES
        if is_too_large or not (entries and symbol_size and symbols):
            raise MalformedError("an offer has an impossible field")
        return cls(
            OfferFlag(flags), receiver, timeout, sender, identity, run, entries, left_out, size,
            symbol_size, symbols, block, acknowledged, name, cursor.varint(),
        )  # fmt: skip


class State(IntEnum):
    RECEIVING = 0
    STORED = 1  # every block has come, and only replies are left
    FAILED = 2
    BUSY = 3  # ask again later
    FORGOTTEN = 4  # the receiver has restarted, or has timed out: begin another run
    DISPLACED = 5  # the receiver has given the job's place to another: begin another run, which may wait


class Status(NamedTuple):
    """How a job stands at the receiver."""

    state: State
    receiver: int = 0  # random for each run of the job
    serial: int = 0
    settled: int = 0  # the batches before this one have arrived, or never will
    arrived: int = 0  # rank so far, that of open batches included
    symbols: int = 0  # in the batches that have ended, and how many of those did not arrive
    lacking: int = 0
    written: int = 0  # blocks on disk
    store: int = 0  # the same for all the processes that store into one folder
    window: int = 0  # blocks after the written ones that may be sent
    offset: int = 0  # of `text` in the replies
    replied: int = 0  # bytes of replies so far
    missing: tuple[int, ...] = ()  # rank needed by the window's first blocks. The others have had nothing
    text: bytes = b""  # a part of the replies, or why the job failed

    def encode(self) -> bytes:
        head = _STATUS.pack(
            self.state, self.receiver, self.serial, self.settled, self.arrived & _WRAP, self.symbols & _WRAP,
            self.lacking & _WRAP, self.written, self.store,
        )  # fmt: skip
        head += varints(self.window, self.offset, self.replied, len(self.missing))
        missing, text = struct.pack(f">{len(self.missing)}H", *self.missing), self.text[:MAX_NAME_BYTES]
        return head + missing + varints(len(text)) + text

    @classmethod
    def decode(cls, content: bytes) -> "Status":
        state, receiver, serial, settled, arrived, symbols, lacking, written, store = unpack(_STATUS, content)
        cursor = Cursor(content[_STATUS.size :])
        window, offset, replied, count = (cursor.varint() for _ in range(4))
        if state > max(State) or window > _MOST_BLOCKS:
            raise MalformedError("a status has an impossible field")
        listed = cursor.take(2 * count)
        return cls(
            State(state), receiver, serial, settled, arrived, symbols, lacking, written, store,
            window, offset, replied, struct.unpack(f">{count}H", listed), bytes(cursor.counted()),
        )  # fmt: skip


class Goodbye(NamedTuple):
    """The sender has finished with a route."""

    unread: int | None = None  # entries that it could not read; all others have a result. None if it gives up
    is_withdrawn: bool = False  # it goes on by another route, so nothing has failed

    def encode(self) -> bytes:
        return varints(0 if self.unread is None else self.unread + 1, self.is_withdrawn)

    @classmethod
    def decode(cls, content: bytes) -> "Goodbye":
        count = (cursor := Cursor(content)).varint()
        return cls(count - 1 if count else None, bool(cursor.varint()))
