"""The device's offloads, with a pair of sockets in the kernel's place: cutting, joining and checksums."""

import os
import random
import select
import socket
import struct
import time
from contextlib import ExitStack, suppress

import pytest

from relayd.native import udp
from relayd.native.engine import DEVICE_PORT
from tests.native.engines import LINK, drops, events, new_engine

FIN, SYN, PSH, ACK, CWR = 0x01, 0x02, 0x08, 0x10, 0x80
PLAIN, DATA = bytes(10), random.Random(0).randbytes(3501)


def sum_of(data):
    """As RFC 1071 does it, word by word."""
    total = sum(word for (word,) in struct.iter_unpack(">H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def segment(version, data, index=0, flags=ACK, at=None, is_summed=True, port=22, ecn=0):
    """The one at that index, among segments of 1000 bytes. Its sequence number and IPv4's id wrap round."""
    sequence = (2**32 - 1500 + (1000 * index if at is None else at)) % 2**32
    tcp = (
        struct.pack(">HHIIBBH4x", port, 5000, sequence, 7, 0x80, flags, 512) + b"\1\1\x08\x0a12345678" + data
    )
    if version == 4:
        addresses = bytes([10, 0, 0, 1, 10, 0, 0, 2])
        ip = struct.pack(">BBHHHBB", 0x45, ecn, 20 + len(tcp), (0xFFFE + index) % 2**16, 0x4000, 64, 6)
        ip += (sum_of(ip + addresses) ^ 0xFFFF).to_bytes(2) + addresses
    else:
        addresses = b"\xfd" * 16 + b"\xfc" * 16
        ip = struct.pack(">BBHHBB", 0x60, ecn << 4, 0, len(tcp), 6, 64) + addresses
    pseudo = sum_of(addresses + struct.pack(">HH", 6, len(tcp)))
    checksum = sum_of(pseudo.to_bytes(2) + tcp) ^ 0xFFFF if is_summed else pseudo
    return ip + tcp[:16] + checksum.to_bytes(2) + tcp[18:]


def train(version, data, flags):
    start = 20 if version == 4 else 40
    offload = struct.pack("BB4H", 1, 1 if version == 4 else 4, start + 32, 1000, start, 16)
    return offload + segment(version, data, flags=flags, is_summed=False)


def segments(version, first=ACK, last=ACK):
    flags = first, ACK, ACK, last
    return [segment(version, DATA[1000 * n : 1000 * n + 1000], n, flags[n]) for n in range(4)]


class Device:
    def __init__(self, stack):
        pair = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        self.kernel, own = map(stack.enter_context, pair)
        self.epoll = stack.enter_context(select.epoll())
        self.epoll.register(own, select.EPOLLIN)
        self.alarm = udp.alarm(self.epoll.fileno())
        stack.callback(os.close, self.alarm)
        self.tun, self.engine = udp.Socket(own.fileno(), DEVICE_PORT), new_engine(True)
        self.tun.has_offloads = self.tun.gso = True
        self.engine.set_device(is_open=1)
        self._sockets = {own.fileno(): self.tun}, {DEVICE_PORT: self.tun}

    def _pump(self):
        udp.pump(self.epoll.fileno(), self.alarm, 0, self.engine, *self._sockets)

    def read(self, data):
        """The packets that the engine gets."""
        self.kernel.send(data)
        self._pump()
        return [packet for *_, packet in events(self.engine, "destination", time.monotonic())]

    def write(self, packets):
        """What the kernel gets."""
        for packet in packets:
            self.engine.grant(LINK, True, packet)
        self._pump()
        written = []
        with suppress(BlockingIOError):
            while True:
                written.append(self.kernel.recv(1 << 17))
        return written


@pytest.fixture
def device():
    with ExitStack() as stack:
        yield Device(stack)


@pytest.mark.parametrize("version", [4, 6])
def test_a_train_is_cut_into_the_segments_that_a_network_card_would_send(device, version):
    expected = segments(version, ACK | CWR, ACK | PSH | FIN)
    assert device.read(train(version, DATA, ACK | CWR | PSH | FIN)) == expected


@pytest.mark.parametrize("length", [0, 1, 2, 3, 1000])
def test_a_checksum_that_was_left_undone_is_finished(device, length):
    offload = struct.pack("BB4H", 1, 0, 0, 0, 20, 16)
    assert device.read(offload + segment(4, DATA[:length], is_summed=False)) == [segment(4, DATA[:length])]


def test_a_train_that_makes_no_sense_is_counted(device):
    assert device.read(train(4, DATA, ACK)[:45]) == []
    assert drops(device.engine) == {"malformed": 1}


@pytest.mark.parametrize("version", [4, 6])
def test_segments_in_a_row_are_written_as_one(device, version):
    assert device.write(segments(version, last=ACK | PSH)) == [train(version, DATA, ACK | PSH)]
    assert device.tun.sent == 4


def test_a_train_ends_at_64_kb(device):
    packets = [segment(4, DATA[:1000], n) for n in range(70)]
    written = device.write(packets)
    assert [len(each) for each in written] == [10 + 52 + 65_000, 10 + 52 + 5000]
    assert [packet for each in written for packet in device.read(each)] == packets


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    "change",
    [
        {"at": 2000},
        {"port": 23},
        {"ecn": 3},
        {"flags": ACK | FIN},
        {"flags": ACK | CWR},
        {"is_summed": False},
    ],
    ids=["a gap", "another flow", "a mark", "a FIN", "a CWR", "a wrong checksum"],
)
def test_a_segment_that_differs_is_written_as_it_is(device, version, change):
    packets = [segment(version, DATA[:1000]), segment(version, DATA[:1000], 1, **change)]
    assert device.write(packets) == [PLAIN + each for each in packets]


def test_a_push_or_a_short_segment_ends_a_train(device):
    pushed = [segment(4, DATA[:1000], flags=ACK | PSH), segment(4, DATA[:1000], 1)]
    assert len(device.write(pushed)) == 2
    short = [segment(4, DATA[:1000]), segment(4, DATA[:10], 1), segment(4, DATA[:10], 2, at=1010)]
    assert device.write(short)[1:] == [PLAIN + short[2]]


def test_without_offloads_packets_pass_as_they_are(device):
    device.tun.has_offloads = False
    assert device.write(segments(4)) == segments(4)
    assert device.read(segments(6)[0]) == segments(6)[:1]
