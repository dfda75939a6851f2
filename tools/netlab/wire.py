"""Links between TUN devices, whose every IP packet passes through the link model, below UDP and TCP."""

import fcntl
import math
import os
import select
import struct
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from relayd.lab.channel import Channel, Impairment

from .hosts import Host, LabError

NEAR, FAR = {"v4": "10.79.0.1", "v6": "fd79::1"}, {"v4": "10.79.0.2", "v6": "fd79::2"}
LATE = 0.005  # seconds. A packet that is delivered more than this after its time counts as late
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_DEVICE_QUEUE = 10_000  # packets: so many that only the link model drops any

Change = Callable[[bytes], bytes | None]  # returns the packet to deliver, or None to drop it


class Direction(NamedTuple):
    source: int  # descriptors of TUN devices
    channel: Channel[None]
    sink: int


@dataclass
class Lateness:
    packets: int = 0
    late: int = 0
    worst: float = 0.0  # seconds


def tun_device(host: Host, name: str, *addresses: str) -> int:
    """Make a device that is up, and return its descriptor. The device goes when that is closed."""
    try:
        with host.entered():
            descriptor = os.open("/dev/net/tun", os.O_RDWR)
    except OSError as error:
        raise LabError(f"cannot open /dev/net/tun: {error.strerror}") from None
    host.at_close(os.close, descriptor)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    host.ip(
        f"link set {name} txqueuelen {_DEVICE_QUEUE} up",
        *(f"address add {address} dev {name}{' nodad' * (':' in address)}" for address in addresses),
    )
    return descriptor


def carry(
    directions: Sequence[Direction], until: Sequence[int], lateness: Lateness, change: Change | None = None
) -> int:
    """Carry packets until one of the descriptors in `until` can be read, and return that one unread."""
    channels = {direction.source: direction.channel for direction in directions}
    watched, ready = list({*until, *channels}), list[int]()
    while True:
        now, soonest = time.monotonic(), math.inf
        for _, channel, sink in directions:
            if (due := channel.next_arrival()) <= now:
                packets = [packet for _, group in channel.take(now) for packet in group]
                for packet in packets:
                    os.write(sink, packet)
                lateness.packets += len(packets)
                lateness.late += len(packets) * (now - due > LATE)
                lateness.worst = max(lateness.worst, now - due)
                due = channel.next_arrival()
            soonest = min(soonest, due)
        if ready:  # only now, so that `lateness` includes whatever was overdue
            return ready[0]
        wait = None if soonest == math.inf else max(soonest - time.monotonic(), 0)
        for source in select.select(watched, [], [], wait)[0]:
            if source in until:
                ready.append(source)
                continue
            packet = os.read(source, 65536)
            if packet := change(packet) if change else packet:
                channels[source].put(None, [packet], time.monotonic())


class Wire(threading.Thread):
    """Joins two hosts, at NEAR and FAR, for the length of a `with` block."""

    def __init__(self, near: Host, far: Host, change: Change, impairment: Impairment = Impairment()) -> None:
        super().__init__(daemon=True)
        first, second = (
            tun_device(host, "wire", f"{addresses['v4']}/24", f"{addresses['v6']}/64")
            for host, addresses in ((near, NEAR), (far, FAR))
        )
        forward = Channel[None](impairment, 0, carries_ip=True)
        back = Channel[None](impairment, 1, carries_ip=True, other=forward)
        self._directions = Direction(first, forward, second), Direction(second, back, first)
        self._change = change

    def __enter__(self) -> Self:
        self._stopping = os.eventfd(0)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        os.eventfd_write(self._stopping, 1)
        self.join()
        os.close(self._stopping)

    def run(self) -> None:
        carry(self._directions, [self._stopping], Lateness(), self._change)
