"""A run's links. Virtual time and real processes both take theirs from here, so they meet the same ones."""

import random
from dataclasses import replace
from typing import Any

from relayd.lab.bottleneck import Queue
from relayd.lab.channel import Channel
from tools.scoreboard.model import Bulk, Run, Traffic

# Seconds by which the links start before the load. A recording's first chance to send is at time 0, which
# a virtual packet would catch and a real one never can; the next may be 50 ms later.
_LEAD = 1e-6


def quantile(values: list[float], share: float) -> float:
    return sorted(values)[min(int(share * len(values)), len(values) - 1)] if values else 0.0


class Links:
    """`channels[path][hop]` is a link's forward and back channel. They are steady until `start`."""

    def __init__(self, run: Run, carries_ip: bool) -> None:
        self.channels: list[list[tuple[Channel[Any], Channel[Any]]]] = []
        self._shapes = {}
        self._loaded_side = int(isinstance(run.load, Bulk) and run.load.fetch)
        medium = Queue()  # a fresh one, since a `Run` may be measured more than once
        for path in run.paths:
            self.channels.append([])
            rng = random.Random(f"links {run.seed}")  # a path is the same alone as beside others
            for hop in path:
                out, back = (replace(link, shared=link.shared and medium) for link in hop)
                first = Channel[Any](out.steady(), rng.getrandbits(64), carries_ip)
                second = Channel[Any](back.steady(), rng.getrandbits(64), carries_ip, first)
                self.channels[-1].append((first, second))
                self._shapes |= {first: out, second: back}
        self.count_from_now()

    def start(self, now: float) -> None:
        """Start the clock: recordings play from their beginning, and `traffic` counts from here."""
        for channel, shape in self._shapes.items():
            channel.set(shape, start=now - _LEAD)
        self.count_from_now()

    def count_from_now(self) -> None:
        self._before = {channel: replace(channel.counts) for channel in self._shapes}
        for channel in self._shapes:
            channel.waits = []

    def traffic(self) -> Traffic:
        packets, ip_bytes, dropped = [], [], []
        for channel, before in self._before.items():  # forward and back, in turn
            counts = channel.counts
            packets.append(counts.packets - before.packets)
            ip_bytes.append(counts.bytes - before.bytes + channel.headers * packets[-1])
            dropped.append((counts.overflowed - before.overflowed) / (packets[-1] or 1))
        loaded = list(self._shapes)[self._loaded_side :: 2]
        return Traffic(
            *(max(each[side::2]) for each in (ip_bytes, packets) for side in (0, 1)),
            max(dropped),
            *(max(quantile(each.waits or [], share) for each in loaded) for share in (0.5, 0.95)),
        )
