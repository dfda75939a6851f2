"""Bytes written out by hand from docs/protocol.md, against the code's."""

import hmac
import random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from noise.connection import NoiseConnection

from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit
from relayd.protocol.wire import messages
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.hellos import Hello
from relayd.protocol.wire.jobs import Goodbye, Offer, OfferFlag, State, Status
from relayd.protocol.wire.messages import AckPolicy, Close, Note, Opening, Path, PathFlag, RouteKind
from relayd.protocol.wire.traces import Count, LinkEnd, Role, Trace, TraceReply

KEY, IDENTITY = bytes(range(32)), bytes.fromhex("010203040506")
# Serial 0: route 0 of tunnel 7, for UDP.
OPENING = (
    "0000 00 0000 0000000000000001 00000002 0000000000000007 00 00 00 3f000000 3e800000 08 0100 10 0578 04b0"
)
# Route 0, batch 0, 50 ms to live, symbol 0, of 8 bytes: client 2's first datagram.
SYMBOL = "84 00 00 7d00 00 08 02 000000 00 6869 80"


def message_frame(text):
    return f"03 {len(bytes.fromhex(text)):02x} {text}"


class Peer:
    """It has only the spec, and the libraries."""

    def __init__(self, one_way=False):
        self.node = Exit(random.Random(0), LinkSettings(keys=(KEY,), one_way=one_way))
        self.first_byte, kind = (b"\x28", b"\x25") if one_way else (b"\x20", b"\x22")
        noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
        noise.set_as_initiator()
        noise.set_psks(KEY)
        noise.set_prologue(b"relayd 2" + kind + IDENTITY)
        noise.start_handshake()
        payload = "0000000000000009 00abcdef 00 00 0000000000000000 0000000000000000"
        if one_way:  # host 1, stamp 5, link 0x100; no present session, and the next has serial 5
            payload = f"{1:016x} {5:016x} {0x100:016x} {0:016x} 00 {0:016x} {'00' * 32} {5:016x} {'aa' * 32}"
        call = kind + IDENTITY + b"\x07" + noise.write_message(bytes.fromhex(payload))
        answers = self.send(call + self.mac(call))
        if one_way:
            self.session, self.sealer = b"\x01\x05" + IDENTITY[2:3], AESGCM(b"\xaa" * 32)
            return
        (answer,) = answers
        assert (answer[:8], answer[-8:]) == (b"\x23" + IDENTITY + b"\x07", self.mac(answer[:-8]))
        self.session, keys = bytes(noise.read_message(answer[8:-8])[9:12]), noise.noise_protocol
        self.sealer, self.opener = AESGCM(keys.cipher_state_encrypt.k), AESGCM(keys.cipher_state_decrypt.k)

    @staticmethod
    def mac(message):
        return hmac.digest(KEY, b"relayd 2" + message, "sha256")[:8]

    def packet(self, number, frames):
        header = self.first_byte + self.session + number.to_bytes(3)
        return header + self.sealer.encrypt(number.to_bytes(12), bytes.fromhex(frames), header)

    def send(self, datagram):
        self.node.handle_datagrams(self.node.listen, b"peer", [datagram], 0)
        return [each for transmit in self.node.poll_transmit(0) for each in transmit.datagrams]


@pytest.mark.parametrize("one_way", [False, True])
def test_a_datagram_that_is_sent_by_the_spec_is_delivered_once(one_way):
    peer = Peer(one_way)
    packet = peer.packet(5, f"{message_frame(OPENING + ' 00')} {SYMBOL}")
    for _ in range(2):
        peer.send(packet)
    assert peer.node.deliveries == {(7, 2): [b"hi"]}
    assert peer.node.traffic.forward.drops[Drop.REPLAYED] == 1


def test_a_mixture_that_is_sent_by_the_spec_gives_the_missing_datagram():
    """The second symbol is 02 000001 01 6869 80, and the mixture is the sum of the two."""
    peer = Peer()
    peer.send(peer.packet(0, f"{message_frame(OPENING + ' 00')} {SYMBOL}"))
    peer.send(peer.packet(2, "c7 00 00 02 7d00 00 02 03 08 00 000001 01 0001 00"))
    assert peer.node.deliveries == {(7, 2): [b"hi", b"hh"]}


def test_an_acknowledgement_reads_as_the_spec_says():
    peer = Peer()
    peer.send(peer.packet(0, "01"))
    (packet,) = peer.send(peer.packet(3, "01 00 0000"))
    assert packet[:4] == bytes.fromhex("20 abcdef")
    frames = peer.opener.decrypt(bytes(9) + packet[4:7], packet[7:], packet[:7])
    assert frames == bytes.fromhex("02 000003 00 03 01 02 01")  # one came, two did not, and one came


def test_a_message_of_an_unknown_type_is_skipped_and_an_unknown_frame_ends_its_packet():
    peer = Peer()
    opening = message_frame(f"0001 {OPENING[5:]} 00")
    peer.send(peer.packet(0, f"{message_frame('0000 63 1234')} {opening} {SYMBOL} 63 1234"))
    traffic = peer.node.traffic.forward
    assert peer.node.deliveries == {(7, 2): [b"hi"]}
    assert (traffic.unknown_options, traffic.drops[Drop.MALFORMED]) == (1, 1)


MESSAGES = [
    (
        Opening(0, 1, 2, 7, RouteKind.UDP, False, False, 0.5, 0.25, 8, 256, 16, 1400, 1200, (3,), (4, 5)),
        f"{OPENING} 01 00000003 00000004 00000005",
    ),
    (
        Path(2, 3, 1400, PathFlag(0x12), 0.5, 1.0, 2.0, 0.0, 9, 0.25),
        "0000 01 0002 03 0578 12 3800 3c00 4000 0000 09 3400",
    ),
    (Note(2, 4, 9, b"a"), "0000 02 0002 04 00000009 61"),
    (Close(2), "0000 03 0002"),
    (AckPolicy(0.5, 1.0, 0.0), "0000 04 3800 3c00 0000"),
]


@pytest.mark.parametrize(("message", "text"), MESSAGES, ids=[type(each).__name__ for each, _ in MESSAGES])
def test_a_message_has_the_specs_layout_and_a_damaged_one_is_read_or_refused(message, text):
    data, rng, refused = bytes.fromhex(text), random.Random(0), 0
    assert (messages.encode(message, 0), messages.decode(data)) == (data, message)
    for _ in range(500):
        at = rng.randrange(len(data))
        try:
            read = messages.decode(data[:at] + rng.randbytes(1) + data[at + 1 : rng.randrange(2 * len(data))])
        except MalformedError:
            refused += 1
        else:
            assert read is None or messages.decode(messages.encode(read, 0)) == read  # a relay can pass it on
    assert 0 < refused < 500


LINK_END = "00000001 00000002 0003 00000004 00000005 0006 0000c350 1388 00000007 08 03"
NOTES = [
    (
        Offer(OfferFlag.ONE_WAY, 1, 3, 4, b"job identity", 5, 6, 7, 300, 8, 9, 10, 11, b"a", 12),
        "02 00000001 0003 00000004 6a6f62206964656e74697479 05 06 07 ac02 08 09 0a 0b 0161 0c",
    ),
    (
        Status(State.BUSY, 1, 2, 3, 4, 6, 7, 8, 11, 12, 13, 14, (9, 10), b"a"),
        "03 00000001 00000002 00000003 00000004 00000006 00000007 00000008 0000000b0c 0d 0e 02 0009000a 0161",
    ),
    (Goodbye(), "00 00"),
    (Goodbye(2, True), "03 01"),
    (Hello(1, 2, True, False, True, 5, 300), "00000001 00000002 01 00 01 05 012c"),
    (Trace(1, 2, 0.5), "0001 02 05"),
    (
        TraceReply(
            1,
            3,
            Role.EXIT,
            2,
            4,
            5,
            6,
            LinkEnd(),
            LinkEnd(Count(1, 2, 3), Count(4, 5, 6), 50_000 * 1e-5, 0.5, 7, 8, True, True),
            "a",
        ),
        f"0001 03 02 02 00000004 00000005 00000006 {'00' * 32} {LINK_END} 0161 00",
    ),
]


@pytest.mark.parametrize(("note", "text"), NOTES, ids=[type(each).__name__ for each, _ in NOTES])
def test_a_note_has_the_specs_layout_and_every_cut_is_refused(note, text):
    data = bytes.fromhex(text)
    assert (note.encode(), type(note).decode(data)) == (data, note)
    for length in range(len(data)):
        with pytest.raises(MalformedError):
            type(note).decode(data[:length])
