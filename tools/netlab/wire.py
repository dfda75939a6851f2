"""A link whose every IP packet passes through a function and an impairment, below UDP and TCP."""

import fcntl
import os
import select
import struct
import threading
import time
from collections.abc import Callable
from typing import Self

from relayd.lab.channel import Channel, Impairment

from .hosts import Host

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
NEAR, FAR = {"v4": "10.79.0.1", "v6": "fd79::1"}, {"v4": "10.79.0.2", "v6": "fd79::2"}


class Wire(threading.Thread):
    """Joins two hosts by TUN devices. `change` returns the packet to deliver, or None to drop it."""

    def __init__(
        self,
        near: Host,
        far: Host,
        change: Callable[[bytes], bytes | None] = lambda packet: packet,
        impairment: Impairment = Impairment(),
    ) -> None:
        super().__init__(daemon=True)
        self.forward, self.backward = Channel[None](impairment, 0), Channel[None](impairment, 1)
        self._change, self._stopping = change, False
        self._ends = _device(near, NEAR), _device(far, FAR)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.join()
        for end in self._ends:
            os.close(end)

    def run(self) -> None:
        channels = dict(zip(self._ends, (self.forward, self.backward), strict=True))
        while not self._stopping:
            due = min(channel.next_arrival() for channel in channels.values())
            for end in select.select(self._ends, [], [], min(max(due - time.monotonic(), 0), 0.05))[0]:
                if packet := self._change(os.read(end, 65536)):
                    channels[end].put(None, [packet], time.monotonic())
            for channel, end in zip(channels.values(), reversed(self._ends), strict=True):
                for _, packets in channel.take(time.monotonic()):
                    for packet in packets:
                        os.write(end, packet)


def _device(host: Host, addresses: dict[str, str]) -> int:
    with host.entered():
        descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", b"wire", _IFF_TUN | _IFF_NO_PI))
    host.ip(
        "link set wire txqueuelen 10000 up",
        f"address add {addresses['v4']}/24 dev wire",
        f"address add {addresses['v6']}/64 dev wire nodad",
    )
    return descriptor
