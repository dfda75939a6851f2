"""What each input is put through. It has 8 bytes of settings, and then records between separators."""

import functools
import select
import socket
import struct
import time
from contextlib import suppress

from relayd.native import field, outer, udp
from relayd.native.engine import DEVICE_PORT
from tools.fuzz import engine
from tools.fuzz.rig import Rig

SEPARATOR, _SETTINGS = b"\xfe\xfd", 8
_UDP_GRO, _IP_PKTINFO, _SO_RXQ_OVFL = 104, 8, 40
_ENGINE = {"frames": engine.frames, "traffic": engine.traffic, "calls": engine.calls}


def _split(data: bytes) -> tuple[bytes, list[bytes]]:
    settings = data[:_SETTINGS].ljust(_SETTINGS, b"\0")
    field.use(field.kernels()[settings[0] % len(field.kernels())])
    return settings, [record for record in data[_SETTINGS:].split(SEPARATOR) if record]


def frames(data: bytes) -> None:
    """A neighbour that has the key sends any frames, and a stranger any datagrams."""
    engine.frames.run(_split(data)[1])


def traffic(data: bytes) -> None:
    """Datagrams and batches cross honest engines unchanged, whatever the settings, losses and times."""
    engine.traffic.run(_split(data)[1])


def calls(data: bytes) -> None:
    """Both of those, while links, sessions, flows and ends come and go."""
    engine.calls.run(_split(data)[1])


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
        (socket.IPPROTO_IP, _IP_PKTINFO),
        (socket.SOL_SOCKET, _SO_RXQ_OVFL),
    ):
        sockets[1].setsockopt(*option, 1)
    epoll = select.epoll()
    epoll.register(sockets[1], select.EPOLLIN)
    return sockets, epoll, udp.alarm(epoll.fileno())


def sockets(data: bytes) -> None:
    """Reading, with GRO, and the pump. A record's first byte says how it is sent, and how many times."""
    settings, records = _split(data)
    (sender, near, far, sink), epoll, alarm = _loopback()
    rig, ports = Rig(), {0: udp.Socket(near.fileno(), 0), 1: udp.Socket(far.fileno(), 1)}
    relay, sent = rig.relay.engine, 0
    relay.set_link(rig.onward, window=1e9, live_window=1e9)
    for port, each in ports.items():
        each.gso, each.held = bool(settings[1] >> port & 1), bool(settings[2] >> port & 1)
    for record in records[:20]:
        how, body = record[0], record[1:2000]
        datagrams = [body if how & 1 else rig.seal(body) for _ in range(1 + (how >> 3))]
        assert udp.send(sender.fileno(), datagrams, 0, b"", bool(how & 2)) == (len(datagrams), 0)
        sent += len(datagrams)
        for _ in range(how & 4 and 100):
            relay.offer(rig.relay.end, 0, body, rig.now)
        while True:
            udp.pump(epoll.fileno(), alarm, settings[3] / 1e6, relay, {near.fileno(): ports[0]}, ports)
            rig.now = time.monotonic()
            rig.turn(rig.relay)
            for each in ports.values():
                each.failures.clear()
            if not epoll.poll(0):
                break
        if settings[4] & 1:  # or else replies have no address, and fail
            relay.set_way(rig.relay.links[0], 0, _way_back())
    assert ports[0].received == sent, "a datagram was passed over"
    arrived = 0
    for end in (sender, sink):
        while groups := udp.receive(end.fileno(), 64)[0]:
            arrived += sum(len(group) for _, group in groups)
    assert arrived <= ports[0].sent + ports[1].sent
    rig.finish()


@functools.cache
def _way_back() -> bytes:
    sender, near, *_ = _loopback()[0]
    sender.send(b"")
    return udp.receive(near.fileno(), 1)[0][0][0]


@functools.cache
def _device() -> tuple[socket.socket, socket.socket, select.epoll, int]:
    """The kernel's side of a TUN device, and the node's."""
    kernel, own = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    epoll = select.epoll()
    epoll.register(own, select.EPOLLIN)
    return kernel, own, epoll, udp.alarm(epoll.fileno())


def device(data: bytes) -> None:
    """A record is read from the device and cut up. Its packets are written back, so that they are joined."""
    settings, records = _split(data)
    (kernel, own, epoll, alarm), rig = _device(), Rig()
    host, tun = rig.source, udp.Socket(own.fileno(), DEVICE_PORT)
    tun.has_offloads = tun.gso = not settings[1] % 4
    for record in records[:20]:
        kernel.send(record[:2000] + record[-100:] * settings[2])
        for _ in range(2):
            udp.pump(epoll.fileno(), alarm, 0, host.engine, {own.fileno(): tun}, {DEVICE_PORT: tun})
            for event in host.engine.take_events(time.monotonic()):
                if event[0] == "destination":
                    packet = bytearray(event[3])
                    packet[settings[3] % len(packet)] ^= settings[4] * (tun.received % 3 == 0)
                    host.engine.grant(host.end, True, bytes(packet))
        with suppress(BlockingIOError):
            while kernel.recv(1 << 17):
                pass
    assert tun.sent + tun.drops <= tun.received
    rig.finish()


def _trains() -> list[bytes]:
    """TCP in IPv4 and IPv6, each after a virtio_net_hdr. The checksum's field has the pseudo-header's sum."""
    tcp = bytes(12) + b"\x50\x18\0\0" + (6 + 120).to_bytes(2) + bytes(2 + 100)
    headers = (1, b"\x45" + bytes(8) + b"\6" + bytes(10)), (4, b"\x60" + bytes(5) + b"\6" + bytes(33))
    return [struct.pack("BB4H", 1, kind, 0, 30, len(ip), 16) + ip + tcp for kind, ip in headers]


def seeds(target: str) -> list[bytes]:
    """Well-formed traffic, for the fuzzer to start from."""
    if target == "decoder":
        rows = [bytes([seed, 3, 0, 12]) + bytes(range(seed, seed + 32)) for seed in range(0, 16, 2)]
        return [bytes([0, 0, 11, checks, 3, 0, 0, 0]) + SEPARATOR.join(rows) for checks in (0, 1)]
    if target == "device":
        return [bytes(_SETTINGS) + each for each in (*_trains(), *(bytes(10) + syn for syn in engine.SYNS))]
    if target == "sockets":
        records = [bytes([how]) + engine.frames.examples()[-how % 38][2:] for how in range(0, 80, 5)]
        return [bytes([0, gso, 0, 9, 1, 0, 0, 0]) + SEPARATOR.join(records) for gso in (0, 3)]
    examples = _ENGINE[target].examples()
    runs = [examples, *(examples[start::7] for start in range(7))]
    return [bytes(_SETTINGS) + SEPARATOR.join(run) for run in runs]
