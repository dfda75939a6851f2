"""What each input is put through. Its first 8 bytes are settings, and the rest is records between separators.

No fuzzer can guess a tag or a checksum, so a record is a message, and is sealed here.
"""

import functools
import select
import socket
from collections.abc import Hashable
from contextlib import suppress

from relayd.native import field, outer, udp
from relayd.native.packets import Batch, Cipher, Gate, Lane, Lanes, MemoryUse, Opener, Sealer, by_session
from relayd.protocol.wire.packets import ACK_ELICITING, CLOSED, LIVE
from relayd.protocol.wire.symbols import to_symbols
from tools.fuzz import engine as engine_rig

SEPARATOR, _SETTINGS = b"\xfe\xfd", 8
_PREFIX, _FLOW, _CLIENT = b"\x10session!", 7 << 8, 9
_OPEN, _CLOSING = LIVE | ACK_ELICITING, LIVE | ACK_ELICITING | CLOSED
_CIPHERS = None, Cipher(bytes(32), b"fuzz", False), Cipher(bytes(32), b"fuzz", True)
_UDP_GRO = 104


def _split(data: bytes) -> tuple[bytes, list[bytes]]:
    settings = data[:_SETTINGS].ljust(_SETTINGS, b"\0")
    field.use(field.kernels()[settings[0] % len(field.kernels())])
    return settings, [record for record in data[_SETTINGS:].split(SEPARATOR) if record]


def _sealed(records: list[bytes], cipher: Cipher | None) -> list[bytes]:
    """A record that starts with 0xFF goes as it is, and one with 0xFC sets the sequence number."""
    sealer, datagrams = Sealer(_PREFIX, 0, 0, cipher), list[bytes]()
    for record in records:
        if record[0] == 0xFF:
            datagrams.append(record[1:])
        elif record[0] == 0xFC:
            sealer = Sealer(_PREFIX, int.from_bytes(record[1:5]) % ((1 << 32) - len(records)), 0, cipher)
        else:
            sealer.message(record, datagrams)
    return datagrams


def packets(data: bytes) -> None:
    """The slow path: open, sort, eliminate, recode and solve."""
    settings, records = _split(data)
    cipher, memory, opener = _CIPHERS[settings[1] % 3], MemoryUse(), Opener()
    batches: dict[tuple[int, int], Batch] = {}
    for _, group in by_session(_sealed(records, cipher)):
        for arrival in opener.open(group, cipher).arrivals:
            made = Batch(arrival.flow, arrival.number, arrival.label, arrival.size, arrival.flags & 3, memory)
            batch = batches.setdefault((arrival.flow, arrival.number), made)
            batch.absorb(arrival.packets, cipher is None)
            batch.solve(bool(settings[2] & 1))
    opener.settle(opener.highest)
    assert opener.bursts <= opener.lost <= opener.total
    for batch in batches.values():
        _check_recoding(batch, settings[3] % 40, bool(settings[2] & 2))


def _check_recoding(batch: Batch, count: int, systematic: bool) -> None:
    assert batch.uncoded <= batch.rank == len(batch.rows(0)) <= batch.size
    sent: list[bytes] = []
    Sealer(_PREFIX, 0, 0, None).data(batch, count * bool(batch.rank), 0, 0.0, systematic, sent)
    rank = batch.rank
    assert batch.absorb(sent, True) == 0, "it refuses its own packets"
    assert batch.rank == rank, "recoding made new rank"
    if rank == batch.size:
        batch.solve_into(bytearray(batch.size * batch.width), batch.width)


def _lane(settings: bytes, opener: Opener, cipher: Cipher | None) -> Lane:
    """For a relay, a relay that rolls on, a sink, a file's receiver or a source."""
    kind, gate = settings[2] % 5, Gate()
    gate.open(Sealer(_PREFIX, 0, 0, cipher), "out", b"", (1e9, 1.0, 0.0), (_OPEN, _CLOSING))
    lane = Lane(Batch(_FLOW, 0, 0, 1 + settings[3] % 128, settings[4] % 3, MemoryUse()), "in", b"", 1e12)
    if kind == 4:
        lane.from_client(_CLIENT, 0, 1 + 35 * settings[5])
    else:
        lane.from_link(opener, cipher, _PREFIX, _OPEN | settings[4] % 3)
    if kind in (0, 1, 4):
        lane.to_link(gate, _OPEN, 2.0)
    if kind == 1:
        lane.roll(gate)
    if kind == 2:
        lane.to_client("out", b"", _CLIENT, 0)
    return lane


def _steady_opener() -> Opener:
    opener = Opener()
    opener.report_at = opener.busy_at = 1e12
    return opener


def lanes(data: bytes) -> None:
    """The fast path. What it refuses must leave no trace, and what it takes must be in its runs."""
    settings, records = _split(data)
    cipher, opener, engine = _CIPHERS[settings[1] % 3], _steady_opener(), Lanes()
    engine.add(_lane(settings, opener, cipher))
    out, taken = list[tuple[Hashable, bytes, bytes]](), 0
    for index, datagram in enumerate(_sealed(records, cipher)):
        before = opener.packets, len(out)
        if engine.offer("in", b"", datagram, 1 + index / 1000, out):
            taken += 1
        else:
            assert (opener.packets, len(out)) == before
            opener.open([datagram], cipher)
    runs = engine.take_runs()
    assert sum(len(run.times) for run in runs) == taken
    assert sum(sum(run.sent) for run in runs) == sum(len(datagram) for *_, datagram in out)
    for run in runs:
        assert not run.closes or run.batch.rank == run.batch.size
        _check_recoding(run.batch, 3, True)


def decoder(data: bytes) -> None:
    """The outer code. A record is a seed, a size, a degree or first symbol, and rows."""
    settings, records = _split(data)
    symbols, checks, width = (
        1 + int.from_bytes(settings[1:3]) % 600,
        3 * (settings[3] % 20),
        1 + settings[4] % 64,
    )
    block = outer.Decoder(symbols, checks, width)
    for record in records:
        seed, size, degree = record[0], 1 + sum(record[1:2]) % 128, int.from_bytes(record[2:4])
        step = size + width - seed % 2
        rows = [record[at : at + step] for at in range(4, len(record), step)]
        with suppress(ValueError):
            if seed & 0x80:
                block.add_source(degree, size, rows)
            else:
                block.add(seed, size, degree, rows)
        decoded = block.decode()
        assert decoded is None or (len(decoded) == symbols * width and block.rank >= symbols)


@functools.cache
def _loopback() -> tuple[list[socket.socket], select.epoll, int]:
    """A sender, the two sockets of a node, and a sink."""
    sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(4)]
    for each in sockets:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        each.bind(("127.0.0.1", 0))
    sockets[0].connect(sockets[1].getsockname())
    sockets[2].connect(sockets[3].getsockname())
    for option in (
        (socket.IPPROTO_UDP, _UDP_GRO),
        (socket.IPPROTO_IP, 8),
        (socket.SOL_SOCKET, udp.SO_TIMESTAMP),
    ):
        sockets[1].setsockopt(*option, 1)
    epoll = select.epoll()
    epoll.register(sockets[1], select.EPOLLIN)
    return sockets, epoll, udp.alarm(epoll.fileno())


def sockets(data: bytes) -> None:
    """Reading, with GRO, and the pump. Every datagram is taken by a lane or left for Python, in order."""
    settings, records = _split(data)
    (sender, near, far, sink), epoll, alarm = _loopback()
    cipher, engine = _CIPHERS[settings[1] % 3], Lanes()
    engine.add(_lane(settings, _steady_opener(), cipher))
    inlet, outlet = udp.Socket(near.fileno(), "in", b""), udp.Socket(far.fileno(), "out", b"")
    outlet.gso = bool(settings[6] & 1)
    datagrams, left = _sealed(records[:80], cipher), []
    assert udp.send(sender.fileno(), datagrams, 0, b"", bool(settings[6] & 2)) == (len(datagrams), 0)
    while epoll.poll(0):
        udp.pump(epoll.fileno(), alarm, 0, engine, {near.fileno(): inlet}, {"out": outlet}, 1e3)
        while inlet.received:
            left += [datagram for _, group, _ in inlet.received.pop()[0] for datagram in group]
    while udp.receive(sink.fileno(), 64)[1]:
        pass
    rest = iter(datagrams)
    assert all(datagram in rest for datagram in left), "a datagram changed"
    assert len(left) + sum(len(run.times) for run in engine.take_runs()) == len(datagrams)


def engine(data: bytes) -> None:
    """The new core's frames, queues and timers."""
    engine_rig.run(_split(data)[1])


def seeds(target: str) -> list[bytes]:
    """Well-formed traffic, for the fuzzer to start from."""
    if target == "engine":
        return [bytes(_SETTINGS) + SEPARATOR.join(engine_rig.examples() * 2)]
    if target == "decoder":
        rows = [bytes([seed, 3, 0, 12]) + bytes(range(seed, seed + 32)) for seed in range(0, 16, 2)]
        return [bytes([0, 0, 11, checks, 3, 0, 0, 0]) + SEPARATOR.join(rows) for checks in (0, 1)]
    return [
        bytes([0, kind % 3, kind, 7, 0, 40, 3, 0]) + SEPARATOR.join(_messages(systematic))
        for kind in range(5)
        for systematic in (True, False)
    ]


def _messages(systematic: bool) -> list[bytes]:
    sealer, datagrams = Sealer(_PREFIX, 0, 0, None), list[bytes]()
    for number in range(3):
        batch = Batch(_FLOW, number, 0, 8, 0, MemoryUse())
        for index in range(4):
            batch.extend(to_symbols(b"datagram", _CLIENT, 4 * number + index, 100))
            sealer.data(batch, 1, _OPEN, 0.05, systematic, datagrams)
        batch.truncate()
        sealer.data(batch, 0, _CLOSING, 0.05, systematic, datagrams)
    return [datagram[13:-4] for datagram in datagrams]
