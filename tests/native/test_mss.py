"""Which TCP packets have their maximum segment size lowered, and that they stay valid."""

import random
import struct

import pytest

from tests.native.engines import LINK, for_device, new_engine

SYN, ACK = 0x02, 0x10
NOP, SACK, SCALE, SIGNATURE = b"\1", b"\4\2", b"\3\3\7", b"\x1d\4\0\0"
HEADERS = {
    "IPv4": b"\x45" + bytes(5) + b"\x40\0\x40\6" + bytes(10),
    "IPv4 with options": b"\x46" + bytes(8) + b"\6" + bytes(10) + b"\1\1\1\0",
    "IPv6": b"\x60" + bytes(5) + b"\6\x40" + bytes(32),
    "IPv6 with extensions": b"\x60"
    + bytes(5)
    + b"\0\x40"
    + bytes(32)
    + b"\x3c\0"
    + bytes(6)
    + b"\6\1"
    + bytes(14),
}


ENGINE = new_engine(True)


def clamped(packet, mtu):
    """As it comes out of a tunnel. One that is no IP packet is refused, and is given back as it was."""
    ENGINE.set_device(is_open=1, tcp_mtu=mtu)
    ENGINE.grant(LINK, True, packet)
    return next(iter(for_device(ENGINE)), packet)


def mss(size):
    return struct.pack(">BBH", 2, 4, size)


def segment(options, flags=SYN, sequence=0, data=b""):
    """Its checksum is worked out afresh. The pseudo-header is left out, as the same in all."""
    options += bytes(-len(options) % 4)
    words = 5 + len(options) // 4
    whole = struct.pack(">HHIIBBH4x", 5000, 22, sequence, 0, words << 4, flags, 512) + options + data
    total = sum(word for (word,) in struct.iter_unpack(">H", whole))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return whole[:16] + (total ^ 0xFFFF).to_bytes(2) + whole[18:]


@pytest.mark.parametrize("kind", HEADERS)
@pytest.mark.parametrize("before", [b"", NOP, SACK + SCALE, NOP + NOP + SACK])
def test_a_syn_announces_what_fits_and_its_checksum_holds(kind, before):
    rng, fits = random.Random(0), 1240 if kind.startswith("IPv4") else 1220
    for _ in range(200):
        rest = rng.choice([SYN, SYN | ACK]), rng.getrandbits(32), rng.randbytes(rng.choice([0, 8]))
        packet = HEADERS[kind] + segment(before + mss(rng.randrange(fits + 1, 1 << 16)) + SCALE, *rest)
        assert clamped(packet, 1280) == HEADERS[kind] + segment(before + mss(fits) + SCALE, *rest)


@pytest.mark.parametrize(
    "packet",
    [
        pytest.param(HEADERS["IPv4"] + segment(mss(536)), id="small enough"),
        pytest.param(HEADERS["IPv4"] + segment(mss(1460), ACK), id="no SYN"),
        pytest.param(HEADERS["IPv4"] + segment(SACK, data=mss(1460)), id="in the data"),
        pytest.param(HEADERS["IPv4"] + segment(b"\0\2" + mss(1460)), id="after the end of the options"),
        pytest.param(HEADERS["IPv4"] + segment(mss(1460) + SIGNATURE), id="signed"),
        pytest.param(HEADERS["IPv4"].replace(b"\6", b"\x11") + segment(mss(1460)), id="UDP"),
        pytest.param(HEADERS["IPv4"].replace(b"\x40\0", b"\0\1") + segment(mss(1460)), id="a later fragment"),
    ],
)
def test_other_packets_stay_as_they_are(packet):
    assert clamped(packet, 1280) == packet


def test_a_damaged_packet_keeps_its_length():
    rng, changed = random.Random(0), 0
    for _ in range(10_000):
        packet = bytearray(rng.choice(list(HEADERS.values())) + segment(SACK + mss(1460) + SCALE))
        for _ in range(rng.randrange(4)):
            packet[rng.randrange(len(packet))] = rng.choice([0, 1, 2, 6, 60, 0x40, 0xF0, 0xFF])
        packet = bytes(packet[: rng.choice([None, rng.randrange(len(packet))])])
        result = clamped(packet, 1280)
        assert len(result) == len(packet)
        changed += result != packet
    assert 1000 < changed < 9000
