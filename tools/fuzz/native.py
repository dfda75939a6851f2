"""Targets for the C beside the engine. A bad argument may be refused; a good one must be answered right."""

import socket
from collections.abc import Callable
from contextlib import suppress
from random import Random
from typing import Any

from relayd.native import field, outer, udp
from tools.fuzz.mutate import blob, length, number


def _misuse(rng: Random, function: Callable[..., Any], *arguments: object, keep: int = 0) -> Any:
    """Call it with one argument spoiled or left out, but none of the first `keep`. None means refused."""
    spoiled = list(arguments)
    odd = number(rng, rng.choice((4, 8, 16, 32, 64, 70)))
    if len(spoiled) > keep:
        at = rng.randrange(keep, len(spoiled))
        data = blob(rng, 50)
        junk: list[object] = [odd, odd, -odd, None, "text", float("nan"), 1e300, data, [], [None], [data]]
        spoiled[at : at + 1] = [rng.choice(junk)] * rng.choice((1, 1, 1, 1, 1, 1, 0, 2))
    with suppress(TypeError, ValueError, OverflowError, BufferError):
        return function(*spoiled)
    return None


def fuzz_field(rng: Random) -> None:
    size, outs, ins = length(rng, 1500), length(rng, 20), length(rng, 40)
    inputs: list[Any] = [
        memoryview(rng.randbytes(size + skip))[skip:] for skip in rng.choices(range(64), k=ins)
    ]
    coefficients, start, accumulate = rng.randbytes(outs * ins), rng.randbytes(size), rng.random() < 0.5
    results = set()
    for kernel in field.kernels():
        field.use(kernel)
        assert field.kernel() == kernel
        outputs: list[Any] = [bytearray(start) for _ in range(outs)]
        field.combine(outputs, inputs, coefficients, accumulate)
        results.add(b"".join(outputs))
    assert len(results) == 1, "the kernels disagree"
    _misuse(rng, field.use, "portable")
    _misuse(rng, field.combine, outputs, inputs, coefficients, accumulate)
    for rows in (outputs, inputs):
        if rows:
            rows[rng.randrange(len(rows))] = rng.choice((bytearray(blob(rng, 99)), start, 7, *outputs[:1]))
    with suppress(TypeError, ValueError, BufferError):
        field.combine(outputs, inputs, coefficients)


def fuzz_outer(rng: Random) -> None:
    field.use(rng.choice(field.kernels()))
    symbols, checks, width = 1 + length(rng, 600), 3 * length(rng, 20), 1 + length(rng, 150)
    data, honest = rng.randbytes(symbols * width - rng.randrange(width)), rng.random() < 0.6
    block = data.ljust(symbols * width, b"\0")
    encoder, decoder = outer.Encoder(data, symbols, checks, width), outer.Decoder(symbols, checks, width)
    _misuse(rng, outer.Encoder, data, symbols, checks, width)
    _misuse(rng, outer.Decoder, symbols, checks, width)
    for _ in range(length(rng, 250)):
        seed, size, degree = number(rng, 32), 1 + length(rng, 127), 1 + length(rng, symbols + checks - 1)
        if rng.random() < 0.2:
            first = rng.randrange(symbols)
            size = min(1 + length(rng, 255), symbols - first)
            inputs = [block[at * width : (at + 1) * width] for at in range(first, first + size)]
            add: Callable[..., None] = decoder.add_source
            where: tuple[int, ...] = first, size
        else:
            inputs, add, where = encoder.batch(seed, size, degree), decoder.add, (seed, size, degree)
        rows = [_row(rng, inputs) for _ in range(length(rng, min(size + 2, 40)))]
        if not honest and rng.random() < 0.3:
            _misuse(rng, encoder.batch, seed, size, degree)
            _misuse(rng, add, *where, rows)
            rows = [blob(rng, size + width).ljust(size, b"\0") for _ in rows]
        add(*where, rows)
        decoded = decoder.decode() if rng.random() < 0.5 else None
        assert decoder.inactive <= symbols + checks
        assert decoded is None or (decoder.missing == 0 and decoder.rank >= symbols), "decoded too soon"
        assert decoded is None or not honest or decoded == block, "decoded to other bytes"


def _row(rng: Random, inputs: list[bytes]) -> bytes:
    vector, payload = blob(rng, len(inputs)).rjust(len(inputs), b"\0"), bytearray(len(inputs[0]))
    vector = rng.choice((vector, vector[::-1], rng.randbytes(len(inputs))))
    field.combine([payload], list(inputs), vector)
    return vector + payload.rstrip(b"\0")


def fuzz_udp(rng: Random) -> None:
    """All on loopback. A path names an address, so none is made up: only its length is spoiled."""
    with socket.socket(type=socket.SOCK_DGRAM) as near, socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        near.connect(far.getsockname())
        for sock in (near, far):
            for level, option in ((socket.IPPROTO_UDP, 104), (socket.IPPROTO_IP, 8), (socket.SOL_SOCKET, 40)):
                sock.setsockopt(level, option, rng.randrange(2))  # UDP_GRO, IP_PKTINFO and SO_RXQ_OVFL
        path = _exchange(rng, near, far, b"")
        if path:
            _exchange(rng, far, near, path)
            with suppress(ValueError):
                udp.send(
                    far.fileno(), [b"x"], 0, rng.choice((path[: length(rng, len(path))], path + b"x")), False
                )
        _misuse(rng, udp.receive, far.fileno(), 1, keep=1)
        _misuse(rng, lambda some, first: udp.send(near.fileno(), some, first, b"", True), [b"x", b"y"], 0)


def _exchange(rng: Random, sender: socket.socket, receiver: socket.socket, path: bytes) -> bytes:
    """What arrives must be what was sent, in order, less what overflowed. Returns the way back."""
    datagrams = []
    for _ in range(length(rng, 8)):
        size = length(rng, 65509)
        datagrams += [rng.randbytes(size) for _ in range(length(rng, min(200_000 // (size + 1), 1100)))]
    first = length(rng, len(datagrams))
    reached, error = udp.send(sender.fileno(), datagrams, first, path, rng.random() < 0.7)
    assert first <= reached <= len(datagrams)
    assert bool(error) == (reached < len(datagrams))
    sent, back = iter(datagrams[first:reached]), b""
    while groups := udp.receive(receiver.fileno(), rng.randint(-1, 70))[0]:
        back = groups[0][0]
        assert all(datagram in sent for _, group in groups for datagram in group), "a datagram changed"
    return back
