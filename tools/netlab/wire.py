"""A link whose every IP packet passes through a function, below UDP and its checksum."""

import fcntl
import os
import select
import struct
import threading
from collections.abc import Callable
from typing import Self

from .hosts import Host

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
NEAR, FAR = {"v4": "10.79.0.1", "v6": "fd79::1"}, {"v4": "10.79.0.2", "v6": "fd79::2"}


class Wire(threading.Thread):
    """Joins two hosts by TUN devices. `change` returns the packet to deliver, or None to drop it."""

    def __init__(self, near: Host, far: Host, change: Callable[[bytes], bytes | None]) -> None:
        super().__init__(daemon=True)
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
        other = dict(zip(self._ends, reversed(self._ends), strict=True))
        while not self._stopping:
            for end in select.select(self._ends, [], [], 0.05)[0]:
                if packet := self._change(os.read(end, 65536)):
                    os.write(other[end], packet)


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
