"""A hostile neighbour: it has the key, and its frames and messages have the right form and any values."""

import struct
from contextlib import suppress
from random import Random

from relayd.native.engine import FLOW_NAMES, MOST_MESSAGE
from relayd.protocol.wire import messages
from relayd.protocol.wire.codec import MalformedError, varints
from relayd.protocol.wire.hellos import Hello
from relayd.protocol.wire.jobs import Goodbye, Offer, OfferFlag, State, Status
from relayd.protocol.wire.labels import Label
from relayd.protocol.wire.limits import FIELDS, MAX_MTU, MIN_MTU
from relayd.protocol.wire.messages import (
    AckPolicy,
    Close,
    Message,
    Note,
    NoteKind,
    Opening,
    Path,
    PathFlag,
    RouteKind,
)
from relayd.protocol.wire.records import BlockWriter, Entry, EntryKind, Record
from relayd.protocol.wire.replies import Reply, Verdict
from relayd.protocol.wire.traces import Trace
from tools.fuzz.mutate import blob, length, mutate, number

_PING, _ACK, _MESSAGE, _CREDIT, _SYMBOL = 1, 2, 3, 4, 0x80
_CODED, _SIZED, _TIMED, _LABELLED = 1, 2, 4, 8
_NAMES = (b"", b".", b"..", b"../x", b"/x", b"a\0b", b"\x1b[2J\n", b"\xff" * 255, "é".encode() * 127)
_TIMES = 0, 1e-7, 0.001, 0.05, 1, 3600  # seconds


class Forger:
    """It reuses the names that it overhears or makes up, so that its messages reach live state."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._openings: dict[int, Opening] = {}  # by name
        self._status, self._offer = Status(State.RECEIVING), b""
        self._batch = self._serial = self._datagrams = 0
        self._oddness = rng.choice((0.03, 0.3, 1, 1, 2))  # some faults take a long run of plausible messages
        self._width = 1 + length(rng, 200)

    def overhear(self, data: bytes) -> None:
        with suppress(MalformedError):
            message = messages.decode(data)
            if isinstance(message, Opening):
                self._openings[message.name] = message
            elif isinstance(message, Note) and message.kind == NoteKind.STATUS:
                self._status = Status.decode(message.content)
            elif isinstance(message, Note) and message.kind == NoteKind.OFFER:
                self._offer = message.content

    def frames(self, sent: int) -> bytes:
        """For one packet, to a node that has sent so many on that link."""
        rng = self._rng
        match rng.randrange(8):
            case 0 | 1 | 2:
                message = self.message()
                made = bytes([_MESSAGE]) + varints(len(message)) + message
            case 3 | 4:
                made = self._symbols()
            case 5 | 6:
                ranges = [1 + length(rng, 50) for _ in range(1 + length(rng, 8))]
                made = bytes([_ACK]) + self._odd(sent - 1, 24).to_bytes(3)
                made += varints(self._odd(0, 32), len(ranges), *ranges)
            case _:
                made = bytes([_PING, _CREDIT]) + varints(self._name(), self._odd(100, 32, 0.5))
        return mutate(rng, made, 64) if rng.random() < 0.05 else made

    def message(self) -> bytes:
        rng, odd, name = self._rng, self._odd, self._name()
        message: Message
        match rng.randrange(20):
            case 0 | 1:
                message = self._openings[name] = self._opening(name)
            case 2 | 3 | 4:
                flags, times = PathFlag(odd(0, 8, 0.5)), (self._time(0.01) for _ in range(4))
                message = Path(name, odd(1, 8), odd(1400, 16), flags, *times)
            case 5:
                message = AckPolicy(self._time(0.01), self._time(0.001), self._time(0))
            case 6 if rng.random() < self._oddness:
                message = Close(name)
            case _:
                kind = rng.choice((*NoteKind, *[NoteKind.OFFER, NoteKind.STATUS] * 4, number(rng, 8)))
                message = Note(name, kind, odd(self._batch, 32, 0.3), self.content(kind))
        return messages.encode(message, 0)[:MOST_MESSAGE]

    def content(self, kind: int) -> bytes:
        """Of a note."""
        rng, odd = self._rng, self._odd
        match kind:
            case NoteKind.OFFER:
                return self._new_offer()
            case NoteKind.STATUS:
                return self._new_status()
            case NoteKind.GOODBYE:
                return Goodbye(rng.choice((None, 0, 1)), rng.random() < 0.3).encode()
            case NoteKind.HELLO:
                addresses = tuple(rng.randbytes(rng.choice((4, 16))) for _ in range(length(rng, 9)))
                carries_ip, is_refused, asks = (bool(odd(0, 1, 0.5)) for _ in range(3))
                gap, rtt = odd(5, 8), odd(10, 16)
                return Hello(
                    odd(0, 32), odd(0, 32), carries_ip, is_refused, asks, gap, rtt, addresses
                ).encode()
            case NoteKind.TRACE:
                return Trace(number(rng, 16), number(rng, 8), number(rng, 5)).encode()
            case NoteKind.TRACE_REPLY:
                head = struct.pack(">HBBB", length(rng, 40), 1 + length(rng, 4), odd(0, 2), odd(0, 2))
                texts = (blob(rng, 127) for _ in range(2))
                return head + rng.randbytes(76) + b"".join(bytes([len(text)]) + text for text in texts)
        return blob(rng, 400)

    def block(self) -> bytes:
        rng, odd, writer = self._rng, self._odd, BlockWriter(2000)
        for index in range(length(rng, 9)):
            data, kind = blob(rng, 99), rng.choice(list(EntryKind))
            entry = Entry(odd(index, 20), rng.choice(_NAMES), odd(len(data), 62), 0, kind, odd(0o644, 16))
            writer.add(Record(entry, odd(0, 62), data, rng.choice((b"", bytes(32))), rng.random() < 0.2))
        return writer.finish(False)

    def _odd(self, usual: int, bits: int, chance: float = 0.15) -> int:
        unusual = self._rng.random() < chance * self._oddness
        return (number(self._rng, bits) if unusual else usual) % (1 << bits)

    def _time(self, usual: float) -> float:
        return self._rng.choice(_TIMES) if self._rng.random() < 0.3 * self._oddness else usual

    def _name(self) -> int:
        rng = self._rng
        return self._odd(rng.choice([*self._openings] * 4 + [0, 2 * rng.randrange(4)]), 14, 0.05) % FLOW_NAMES

    def _opening(self, name: int) -> Opening:
        """A new route, or new settings for the one that has the name."""
        rng, odd = self._rng, self._odd
        blind_mtu, mtu = sorted(rng.choices((MIN_MTU, 1200, 1400, MAX_MTU), k=2))
        nodes = (tuple(number(rng, 32) for _ in range(odd(0, 6))) for _ in range(2))
        opening = Opening(
            name, rng.randrange(3), odd(0, 32), rng.randrange(3), rng.choice(list(RouteKind)),
            bool(odd(0, 1)), bool(odd(0, 1)), self._time(0), rng.choice((0.001, 0.001, 1e-30, 0.9999)),
            odd(2, 8), rng.choice(FIELDS), length(rng, 128), mtu, blind_mtu, *nodes,
        )  # fmt: skip
        earlier = self._openings.get(name)
        return Opening._make(earlier[:5] + opening[5:]) if earlier and rng.random() < 0.7 else opening

    def _symbols(self) -> bytes:
        rng, odd, name = self._rng, self._odd, self._name()
        is_file = (
            self._openings[name].kind is RouteKind.FILE if name in self._openings else rng.random() < 0.5
        )
        self._batch = odd(self._batch + rng.choice((0, 1, 1, 1, 2, -1, rng.randint(-70, 70))), 32, 0.03)
        size, frames = 1 + length(rng, 127), b""
        label = Label(rng.randrange(4), odd(length(rng, 3), 11), odd(length(rng, 40), 11)).encode()
        is_timed = not is_file or rng.random() < 0.5
        head = varints(name, self._batch) + bytes([size]) + number(rng, 16).to_bytes(2) * is_timed
        head += label.to_bytes(3) * is_file
        flags = _SYMBOL | _SIZED | _TIMED * is_timed | _LABELLED * is_file
        for index in range(size if rng.random() < 0.7 else length(rng, size)):
            payload = rng.randbytes(odd(self._width, 8, 0.02)) if is_file else self._record()
            is_coded = rng.random() < 0.2
            place = bytes([0, size]) + rng.randbytes(size) if is_coded else bytes([index])
            frame = bytes([flags | _CODED * is_coded]) + head + place + varints(len(payload)) + payload
            frames += frame * (len(frames) + len(frame) < MAX_MTU - 100)
        return frames or bytes([_PING])

    def _record(self) -> bytes:
        rng, odd = self._rng, self._odd
        self._datagrams += 1
        head = varints(odd(rng.randrange(4), 32)) + odd(self._datagrams, 24, 0.02).to_bytes(3)
        data = rng.choice((b"", b"\x45", b"\x60")) + blob(rng, self._width)
        return head + varints(odd(0, 16)) + data + bytes([0x80 | odd(0, 3)])

    def _new_offer(self) -> bytes:
        rng, odd = self._rng, self._odd
        if self._offer and rng.random() < 0.6:
            return rng.choice((self._offer, mutate(rng, self._offer)))
        self._offer = Offer(
            OfferFlag(odd(0, 8, 0.3)), odd(0, 32), odd(10, 16), odd(1, 32), bytes(12), odd(0, 8), odd(3, 20),
            odd(0, 20), odd(5000, 62), odd(self._width, 16), odd(1 + length(rng, 300), 16), odd(0, 32),
            odd(0, 32), rng.choice((*_NAMES, blob(rng, 255))), odd(0, 62),
        ).encode()  # fmt: skip
        return self._offer

    def _new_status(self) -> bytes:
        rng, odd, last = self._rng, self._odd, self._status
        self._serial = max(self._serial, last.serial) + 1
        settled, arrived, symbols, lacking = (odd(each + length(rng, 16), 32) for each in last[3:7])
        state = State.RECEIVING if rng.random() > 0.03 * self._oddness else rng.choice(list(State))
        missing = tuple(number(rng, 16) for _ in range(length(rng, 60)))
        replies = Reply(rng.choice(list(Verdict)), odd(0, 32), odd(1, 32), blob(rng, 20)).encode()
        return Status(
            state, odd(last.receiver, 32, 0.02), odd(self._serial, 32, 0.02), settled, arrived, symbols,
            lacking, odd(last.written, 32), odd(last.store, 32), odd(24, 8), odd(length(rng, 20), 32),
            odd(length(rng, 20), 32), missing, rng.choice((rng.choice(_NAMES), *[replies] * 3)),
        ).encode()  # fmt: skip
