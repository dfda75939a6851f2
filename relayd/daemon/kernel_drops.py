"""Why the kernel dropped datagrams at a socket.

A socket has one count, for a full buffer, a bad UDP checksum and a filter alike. Only the first is a reason
to send less. The counters of the whole network namespace tell them apart.
"""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_CARRIED = 256  # errors that a look may find before their socket has told of them


class Causes(NamedTuple):
    damaged: int
    overflowed: int


class KernelDrops:
    def __init__(self) -> None:
        self._totals = _read_totals()
        self._unclaimed = Causes(0, 0)

    def explain(self, count: int) -> Causes:
        """Share a socket's new drops out among the causes. Any that are left over were filtered."""
        before, totals = self._totals, _read_totals()
        self._totals = totals
        if before is None or totals is None:
            return Causes(0, count)
        found = Causes(
            *(
                left + max(now - then, 0)
                for left, now, then in zip(self._unclaimed, totals, before, strict=True)
            )
        )
        damaged = min(count, found.damaged)
        causes = Causes(damaged, min(count - damaged, found.overflowed))
        self._unclaimed = Causes(
            *(min(each - taken, _CARRIED) for each, taken in zip(found, causes, strict=True))
        )
        return causes


def _read_totals() -> Causes | None:
    try:
        lines = [line.split() for line in Path("/proc/net/snmp").read_text().splitlines()]
    except OSError:
        return None
    counts = list(zip(*(line for line in lines if line[0] == "Udp:"), strict=True))
    with suppress(OSError):  # the host has no IPv6
        words = Path("/proc/net/snmp6").read_text().split()
        counts += [
            (name.removeprefix("Udp6"), value) for name, value in zip(words[::2], words[1::2], strict=True)
        ]

    def total(*names: str) -> int:
        return sum(int(value) for name, value in counts if name in names)

    return Causes(total("InCsumErrors"), total("RcvbufErrors", "MemErrors"))
