"""The receiving end of a TCP connection. Its application reads at once."""

import math
from collections.abc import Callable

from relayd.lab.network import Network
from tools.scoreboard.virtual.tcp.segments import ACK, MOST_BLOCKS, Segment
from tools.scoreboard.virtual.tcp.window import ReceiveWindow
from tools.scoreboard.virtual.timer import Timer

_ACK_DELAY, _QUICK_ACKS = 0.04, 16  # Linux's: seconds, and acknowledgements at the start that never wait


class Receiver:
    def __init__(self, network: Network, send: Callable[[Segment], None], size: float) -> None:
        self.delivered = 0  # bytes, in order
        self.finished_at: float | None = None
        self._network, self._send, self._size = network, send, size
        self._next = self._acked = 0  # the first segment that is missing: now, and at the last ack
        self._ahead: dict[int, int] = {}  # the lengths of segments that came out of order
        self._blocks: list[tuple[int, int]] = []  # those as ranges, the one that changed last first
        self._echo, self._quick_acks = 0.0, _QUICK_ACKS
        self._window, self._end = ReceiveWindow(), 0  # the second is the segment after the highest so far
        self._delayed = Timer(network, self._acknowledge)

    def on_data(self, segment: Segment) -> None:
        number, had_gaps = segment.number, bool(self._blocks)
        self._window.measure_rtt(segment.echo, self._network.now)
        if number <= self._acked:
            self._echo = max(self._echo, segment.stamp)
        if number < self._next or number in self._ahead:
            self._acknowledge(((number, number + 1),))  # a duplicate is reported first (RFC 2883)
            return
        self._ahead[number] = segment.length
        if number > self._next:
            self._add_block(number)
        while self._next in self._ahead:
            self.delivered += self._ahead.pop(self._next)
            self._next += 1
        if had_gaps and number < self._next:
            self._blocks = [block for block in self._blocks if block[0] > self._next]
        if self.delivered >= self._size:
            self.finished_at = self._network.now
        is_urgent = self._window.open(len(self._ahead)) or had_gaps or self._blocks or self._quick_acks > 0
        if is_urgent or self._next - self._acked > 1:
            self._acknowledge()
        else:
            self._delayed.set(self._network.now + _ACK_DELAY)
        self._end = max(self._end, number + 1)
        self._window.on_read(self._next, self._end - self._next, self._network.now)

    def _add_block(self, number: int) -> None:
        first, end, others = number, number + 1, []
        for block in self._blocks:
            if block[1] == number:
                first = block[0]
            elif block[0] == number + 1:
                end = block[1]
            else:
                others.append(block)
        self._blocks = [(first, end), *others]

    def _acknowledge(self, duplicate: tuple[tuple[int, int], ...] = ()) -> None:
        blocks = (*duplicate, *self._blocks[:MOST_BLOCKS])[:MOST_BLOCKS]
        self._acked, self._quick_acks = self._next, self._quick_acks - 1
        self._delayed.set(math.inf)
        window = self._window.offer(self._next, len(self._ahead))
        self._send(Segment(ACK, 0, 0, self._next, blocks, self._network.now, self._echo, window))
