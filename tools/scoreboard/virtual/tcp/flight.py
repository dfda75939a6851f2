"""What a TCP sender knows of the segments that it has sent: which have arrived, and which are lost (RACK)."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from itertools import takewhile

from tools.scoreboard.virtual.tcp.segments import Segment

_DUPLICATE_ACKS = 3  # so many segments beyond a gap show a loss at once, until reordering has been seen


@dataclass(slots=True)
class Sent:
    number: int
    at: float
    is_repeat: bool
    # For a sample of the delivery rate: the flight's fields of these names, when the segment was sent.
    delivered: int
    delivered_at: float
    interval_began: float
    was_overtaken: bool = False  # RACK has marked it as lost


class Flight:
    def __init__(self) -> None:
        self.first = self.next = 0  # the first segment that is not acknowledged, and the first not yet sent
        self.flying: OrderedDict[int, Sent] = OrderedDict()  # neither arrived nor lost, oldest first
        self.lost: dict[int, Sent] = {}  # and not yet sent again
        self.delivered, self.delivered_at, self.interval_began = 0, 0.0, 0.0
        self.least_rtt = math.inf
        self.has_reordered = False
        self.patience = 1  # quarters of the least round trip, for which a late segment is not yet lost
        self._highest = -1  # that has arrived
        self._newest, self._newest_rtt = (-math.inf, 0), 0.0  # the last sent of those: when, and which
        self._seen_blocks: dict[int, int] = {}  # in the last acknowledgement: the end for each start

    @property
    def sacked(self) -> int:
        return self.next - self.first - len(self.flying) - len(self.lost)

    def send(self, number: int, now: float) -> None:
        if self.first == self.next:
            self.delivered_at = self.interval_began = now
        self.lost.pop(number, None)
        self.flying.pop(number, None)
        is_repeat, self.next = number < self.next, max(self.next, number + 1)
        self.flying[number] = Sent(
            number, now, is_repeat, self.delivered, self.delivered_at, self.interval_began
        )

    def acknowledge(self, ack: Segment, now: float) -> list[Sent]:
        """The segments that this is the first news of."""
        numbers = list(range(self.first, ack.ack))
        self.first = max(self.first, ack.ack)
        for first, end in ack.blocks:
            numbers += range(max(self._seen_blocks.get(first, first), self.first), end)
        self._seen_blocks = dict(ack.blocks)
        arrived = [sent for n in numbers if (sent := self.flying.pop(n, None) or self.lost.pop(n, None))]
        highest = self._highest
        for sent in arrived:
            self.has_reordered |= sent.number < highest and not sent.is_repeat
            self._highest = max(self._highest, sent.number)
            echoes_earlier = sent.number < self.first and ack.echo < sent.at - 1e-6
            is_ambiguous = sent.is_repeat and (echoes_earlier or now - sent.at < self.least_rtt)
            if not is_ambiguous and (sent.at, sent.number) > self._newest:
                self._newest, self._newest_rtt = (sent.at, sent.number), now - sent.at
        return arrived

    def sample_rate(self, arrived: list[Sent], now: float) -> tuple[float, int]:
        """Segments a second, or 0 if there is no sound sample; and the count delivered when it began."""
        last = max(arrived, key=lambda sent: sent.at)
        self.delivered += len(arrived)
        self.delivered_at, self.interval_began = now, last.at
        interval = max(last.at - last.interval_began, now - last.delivered_at)
        is_sound = interval >= self.least_rtt > 0
        return (self.delivered - last.delivered) / interval if is_sound else 0.0, last.delivered

    def find_losses(self, now: float, smoothed_rtt: float, is_recovering: bool) -> float:
        """Mark what a later segment has overtaken for long enough. Returns when to look again."""
        is_sure = not self.has_reordered and (is_recovering or self.sacked >= _DUPLICATE_ACKS)
        wait = self._newest_rtt + (0 if is_sure else min(self.patience * self.least_rtt / 4, smoothed_rtt))
        overtaken = takewhile(lambda sent: (sent.at, sent.number) < self._newest, self.flying.values())
        for sent in [sent for sent in overtaken if not sent.was_overtaken]:
            if sent.at + wait > now + 1e-9:
                return sent.at + wait
            sent.was_overtaken = True
            self.lost[sent.number] = self.flying.pop(sent.number)
        return math.inf

    def lose_on_timeout(self, now: float) -> None:
        for sent in list(self.flying.values()):
            if sent.number == self.first or sent.at + self._newest_rtt <= now:
                self.lost[sent.number] = self.flying.pop(sent.number)

    def take_back_losses(self) -> None:
        """As in Linux, RACK does not mark a segment twice, so one that really is lost waits for a timeout."""
        everything = sorted((*self.flying.values(), *self.lost.values()), key=lambda s: (s.at, s.number))
        self.flying, self.lost = OrderedDict((sent.number, sent) for sent in everything), {}
