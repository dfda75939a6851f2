"""IP packets in the engine: the flow that each belongs to, and the leases on their addresses."""

import struct

from relayd.native.engine import DEVICE_PORT
from relayd.protocol.wire.codec import Cursor
from tests.native.engines import LINK, drops, events, for_device, opened
from tests.native.test_engine import END, Pair

SOURCE, DESTINATION = b"\xfd" * 16, b"\xfc" * 16


def tcp6(flags, data=b"", port=22, source=SOURCE):
    head = bytes([0x60, 0, 0, 0]) + struct.pack(">HBB", 20 + len(data), 6, 64) + source + DESTINATION
    return head + struct.pack(">HH8xBB6x", port, 5000, 0x50, flags) + data


def with_devices():
    pair = Pair(batch_size=1)
    for engine in pair.near, pair.far:
        engine.set_device(is_open=1, lease=0.25)
    return pair


def client_of(packet):
    pair = with_devices()
    pair.near.grant(END, False, packet)
    (sent,) = pair.wait(0)
    return Cursor(opened(sent)[8:]).varint()


def test_a_flow_is_its_addresses_and_ports_and_a_bare_acknowledgement_has_none():
    first, again, other = (client_of(tcp6(0x18, b"x" * n, port)) for n, port in ((1, 22), (9, 22), (1, 23)))
    assert first == again != other != 1
    assert first % 2 == other % 2 == 1
    assert client_of(tcp6(0x11)) == first  # a FIN keeps its place
    assert client_of(tcp6(0x10)) == 1


def test_a_destination_is_asked_about_once_for_each_lease():
    engine, asked = with_devices().near, []
    for now in 0, 0.1, 0.24, 0.26, 0.5:
        engine.receive(DEVICE_PORT, b"", [tcp6(0x18, b"x")], now)
        for _, address, packet in events(engine, "destination", now):
            engine.grant(END, False, packet)
            asked.append((now, address))
    assert asked == [(0, DESTINATION), (0.26, DESTINATION)]
    assert engine.end_counts(END)["offered"] == 5


def test_a_lease_is_for_one_source_at_one_end_and_ends_with_the_devices_settings():
    pair = with_devices()
    pair.deliver(pair.send(b"opens the flow"))
    own, other, foreign = tcp6(0x18, b"a"), *(tcp6(0x18, b"b", source=bytes([n]) * 16) for n in (1, 2))
    pair.far.grant(END, True, own)
    pair.far.grant(pair.far.add_end(), True, foreign)
    assert for_device(pair.far) == [own, foreign]

    def carry(*packets):
        pair.far.receive(0, b"", pair.send(*packets, client=3), 0)
        return for_device(pair.far), [packet for *_, packet in events(pair.far, "source")]

    assert carry(own, other, foreign) == ([own], [other, foreign])
    pair.far.set_device()
    assert carry(own) == ([], [own])


def test_what_is_no_ip_packet_or_has_no_device_is_counted():
    engine = with_devices().near
    engine.receive(DEVICE_PORT, b"", [b"", b"\x45" * 19, b"\x60" * 39, b"\x50" * 60], 0)
    engine.set_device(is_open=0)
    engine.receive(DEVICE_PORT, b"", [tcp6(0x18)], 0)
    assert (drops(engine), engine.link_counts(LINK)["originals"]) == ({"malformed": 4, "no_route": 1}, 0)
