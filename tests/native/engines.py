"""Engines with one link each, and that link's packets as the cryptography package seals and opens them."""

import math
import struct

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from relayd.native.engine import DEVICE_PORT, FRACTION, Engine

KEYS = b"a" * 32, b"b" * 32  # from the near end, and to it
LINK = 1  # the slot that an engine gives out first, for a link, a flow or an end
SESSION = 0x001005
_LINK_SETTINGS = {
    "mtu": 1400, "window": 1e9, "live_window": 1e9, "pacing_rate": 1e9, "rate_cap": math.inf, "burst": 1,
    "probe_timeout": 10, "probe_backoff": 2, "ack_delay": 0.01, "ack_bytes": 1e9, "memory": 1, "calm_rtt": 1,
    "spare_window": 1e9, "packs": 1,
}  # fmt: skip
_FLOW_SETTINGS = {
    "patience": 5, "linger": 1, "latency": 0.1, "batch_size": 4, "batch_span": 0.05, "symbol_size": 1300,
    "least_batch": 128,
}  # fmt: skip


def new_engine(is_near, chacha=False, memory=1 << 24, **flow):
    engine = Engine(1 + is_near, memory)
    add_link(engine, is_near, chacha)
    engine.set_end(engine.add_end(), queue_bytes=1e6, queue_time=60, quantum=300, patience=0.5)
    engine.set_new_flow(**_FLOW_SETTINGS | flow)
    return engine


def add_link(engine, is_near, chacha=False):
    engine.set_link(link := engine.add_link(), **_LINK_SETTINGS)
    engine.set_way(link, int(is_near), b"")
    engine.add_session(link, link << 12 | 5, SESSION, *(KEYS[::-1] if is_near else KEYS), chacha, True)
    return link


def table(*packets):
    return struct.pack(f"{len(packets)}I", *(round(FRACTION * each) for each in packets))


def transmit(engine, now=0):
    return [packet for _, _, packets in engine.transmit(now) for packet in packets]


def for_device(engine, now=0):
    return [packet for port, _, packets in engine.transmit(now) if port == DEVICE_PORT for packet in packets]


def sealed(frames, number, cipher=AESGCM, key=KEYS[0], link=LINK):
    header = b"\x20" + (link << 12 | 5).to_bytes(3) + (number % 2**24).to_bytes(3)
    return header + cipher(key).encrypt((number % 2**64).to_bytes(12), frames, header)


def opened(packet, cipher=AESGCM, key=KEYS[0]):
    return cipher(key).decrypt(packet[4:7].rjust(12, b"\0"), packet[7:], packet[:7])


def events(engine, kind, now=0):
    return [event[1:] for event in engine.take_events(now) if event[0] == kind]


def drops(engine):
    """Those of both directions, since the last time."""
    forward, back = engine.take_drops()
    return {why: forward[why] + back[why] for why in forward if forward[why] + back[why]}
