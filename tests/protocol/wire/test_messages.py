"""Bytes written out by hand from docs/protocol.md, against the code's."""

import hashlib
import hmac
import math
import random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from relayd.native.packets import Batch, MemoryUse
from relayd.protocol.link.send_session import SendSession
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.jobs import Goodbye, Offer, OfferFlag, State, Status
from relayd.protocol.wire.messages import TunnelNote
from relayd.protocol.wire.notes import Note, PathFlag, PathState
from relayd.protocol.wire.options import Hop, Options, Sink
from relayd.protocol.wire.reports import Report
from relayd.protocol.wire.symbols import Symbol, to_symbols

KEY = bytes(range(32))
SESSION = bytes.fromhex("0102030405060708")


def cipher(session):
    secret = hmac.digest(bytes(32), KEY, hashlib.sha256)  # HKDF, by RFC 5869
    return AESGCM(hmac.digest(secret, b"relayd 1 link" + session + b"\x01", hashlib.sha256))


def sealed(sequence, body, session=SESSION):
    nonce = session + sequence.to_bytes(4)
    return b"\x11" + nonce + cipher(session).encrypt(nonce, bytes.fromhex(body), None)


def exit_after(*datagrams):
    node = Exit(random.Random(0), LinkSettings(keys=(KEY,)))
    node.handle_datagrams(node.listen, b"peer", list(datagrams), 0)
    return node


# DATA, live; route 7; batch 0 of 16 symbols; 50 ms to live; label 0. And client 9's first datagram.
HEADER, SYMBOL = "01 08 0000000700 000000 10 59 000000", "0002 00000009 00000000 6869"


def test_a_packet_made_from_the_spec_is_delivered():
    assert exit_after(sealed(5, f"{HEADER} 00 {SYMBOL}")).deliveries == {(7, 9): [b"hi"]}


def test_a_packet_that_relayd_seals_reads_as_the_spec_says():
    batch, out = Batch(7 << 8, 0, 0, 16, 0, MemoryUse()), []
    batch.extend([bytes.fromhex(SYMBOL)])
    SendSession(False, (KEY,), random.Random(0)).sealer.data(batch, 1, 0x08, 0.05, True, out)
    (datagram,) = out
    assert (datagram[0], datagram[1] >> 7, datagram[9:13]) == (0x11, 0, bytes(4))
    body = cipher(datagram[1:9]).decrypt(datagram[1:13], datagram[13:], None)
    assert body == bytes.fromhex(f"{HEADER} 00 {SYMBOL}")


def test_unknown_types_and_options_are_counted_and_skipped():
    with_option = f"01 88 {HEADER[6:]} 03 7f01aa 00 {SYMBOL}"
    node = exit_after(sealed(0, "63 1234"), sealed(1, with_option))
    assert node.deliveries == {(7, 9): [b"hi"]}
    assert (node.traffic[0].drops[Drop.UNKNOWN_TYPE], node.traffic[0].unknown_options) == (1, 1)


def test_a_repeat_or_a_reflection_is_refused_and_moves_no_address():
    packet = sealed(5, f"{HEADER} 00 {SYMBOL}")
    node = exit_after(packet)
    node.handle_datagrams(node.listen, b"thief", [packet, sealed(6, "63", b"\x81" + SESSION[1:])], 0)
    assert node.traffic[0].drops[Drop.REPLAYED] == 2
    assert {path for _, path, _ in node.poll_transmit(0)} == {b"peer"}


def test_no_two_starts_or_directions_share_a_session():
    out = []
    for returning in (False, True) * 50:
        SendSession(returning, (KEY,), random.SystemRandom()).sealer.message(b"x", out)
    assert len({datagram[1:13] for datagram in out}) == len({datagram[13:] for datagram in out}) == 100


MESSAGES = [
    (
        Report(1, 10, 2, 3 * 32e-6, 6, 5, 6, 7, 8, 9, 10, [(0x0700_000003, 12)]),
        "03 00000001 0000000a 00000002 0003 0004 00000005 00000006 00000007 00000008 0009 000a"
        "01 0000000700 000003 0c",
    ),
    (
        Offer(OfferFlag.ONE_WAY, 1, 2, 3, 4, b"job identity", 5, 6, 7, 300, 8, 9, 10, 11, b"a"),
        "02 00000001 00000002 0003 00000004 6a6f62206964656e74697479 05 06 07 ac02 08 09 0a 0b 0161",
    ),
    (
        Status(State.BUSY, 1, 2, 3, 4, 0.5, 6, 7, 8, 11, 12, 13, 14, (9, 10), b"a"),
        "03 00000001 00000002 00000003 00000004 1388 00000006 00000007 00000008 0000000b"
        "0c 0d 0e 02 0009000a 0161",
    ),
    (Goodbye(), "00"),
    (Goodbye(2), "03"),
    (
        TunnelNote(SourceSettings(32, 16, 1400, 4, 0.05, 0.75), 1, 2, 3, 4),
        "0578 20 01 04 0000c350 0ee6b280 00000001 00000002 00000003 00000004",
    ),
]


@pytest.mark.parametrize(("message", "text"), MESSAGES, ids=lambda value: type(value).__name__)
def test_a_message_has_the_specs_layout_and_room_to_grow(message, text):
    data = bytes.fromhex(text)
    assert message.encode() == data
    assert type(message).decode(data + b"\x7f\x01x") == message._replace(options=Options(unknown=1))
    for length in range(len(data)):
        with pytest.raises(MalformedError):
            type(message).decode(data[:length])


def test_a_note_has_the_specs_layout():
    note = Note(7, 1, PathState(2, PathFlag(0x83), 0.5, 0.25), 30, 4, b"a")
    data = bytes.fromhex("04 00000007 00000001 02 83 1388 09c4 1e 04 61")
    assert (note.encode(), Note.decode(data)) == (data, note)


@pytest.mark.parametrize(
    ("credits", "text"),
    [((), ""), (((0x700, 3), (0x800, 0xFFFFFF)), "04 10 0000000700 000003 0000000800 ffffff")],
)
def test_credit_is_an_option_of_a_report(credits, text):
    (bare, head), options = MESSAGES[0], Options(credits=credits)
    report, data = bare._replace(options=options), bytes.fromhex(head + text)
    assert (report.encode(), Report.decode(data)) == (data, report)
    assert Report.decode(bytes.fromhex(head + "04 01 00")).options == Options(unknown=1)


def test_a_sink_and_the_hops_are_options_and_the_nearest_hop_comes_last():
    options = Options(sink=Sink(True, 7), hops=(Hop(0.25, 1, 0.004), Hop(2**-10, 8, math.inf)))
    data = bytes.fromhex("05 05 01 00000007  06 03 28 06 ff  06 03 08 00 10")
    assert (options.encode(), Options.decode(data)) == (data, options)


@pytest.mark.parametrize(
    ("follows", "text"),
    [(1, "0002 00000009 00000005"), (3, "4002 00000009 00000005 0003"), (0, "4002 00000009 00000005 0000")],
)
def test_a_symbol_names_the_datagram_that_it_follows_unless_that_is_the_one_before(follows, text):
    data = bytes.fromhex(text) + b"hi"
    assert to_symbols(b"hi", 9, 5, 100, follows) == [data]
    assert Symbol.decode(data + bytes(3)) == Symbol(9, 5, follows, None, b"hi")
    for length in range(len(data)):
        with pytest.raises(MalformedError):
            Symbol.decode(data[:length])
