"""The timing policies: when a batch closes, how long it is repaired, and what it may wait.

A live batch is worthless after its deadline, and nothing can stand in for its datagrams. A file's batch has
no deadline, and the outer code can replace it. A file is *elastic* if every node before this one slows down
when the next has no room; one sent one way comes at its own pace. The rest of the protocol asks a `Timing`,
and does not ask which kind of traffic it has. All times are in seconds.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from relayd.protocol.settings import PAPER_BATCH_SIZE
from relayd.protocol.wire.packets import LIVE, whole_ttl

# A gap is given up this share of a live batch's lifetime after its deadline, when the last round has come.
GRACE = 0.07
STRAGGLER_WAIT = 0.25  # how long a batch that is not whole is kept for reordered packets
# How long an unfinished live batch is kept when its flow falls silent. The silence may be a stall, here or
# upstream, after which the rest of the batch comes first.
LONGEST_STALL = 60.0
# How long an elastic batch that is not whole waits for more rank, when memory is short: 16 rounds of repair
# on an earlier link by satellite.
ELASTIC_KEEP = 10.0
QUIET_GAPS = 24  # a file has paused after the time of this many packets, which outlasts a burst of losses


class Progress(NamedTuple):
    """What the receiver of a closed batch knows of its sender's intentions."""

    batches_ended_since: int  # later batches whose round has ended; negative if its own has not
    top_up_expected: bool
    overdue: float  # seconds past its deadline, counting only time in which the flow was heard
    memory_to_spare: bool


class Timing(ABC):
    flag: int  # marks this traffic's packets
    weight: int  # its share of a full link, against the other kind's
    useful_uncoded: bool  # whether one uncoded packet is of use without the rest of its batch
    elastic = False  # whether it waits for a full link. If not, its budget is cut to fit
    # A file's packet is sent if it has this chance of being needed. There is always time to ask again, but
    # one that is not elastic is kept only for a few rounds.
    least_chance = 0.8

    # Receiving

    @abstractmethod
    def first_gap(self, packets: int) -> float:
        """A guess at the time between a flow's arrivals, when its first burst had this many packets."""

    def next_gap(self, gap: float, interval: float, samples: int) -> float:
        """Smooth the time between arrivals. One pause may at most double it."""
        return gap + (min(interval, 8 * gap + 0.005) - gap) / 8

    @abstractmethod
    def deadline(self, ttl: float, now: float) -> float:
        """A batch's deadline once a packet has arrived for it."""

    @abstractmethod
    def report_by(self, round_ended: bool, now: float) -> float:
        """When a rank that the sender asked for must be reported, unless a regular report comes sooner."""

    @abstractmethod
    def closing_time(self, deadline: float, closed_upstream: bool, heard: float, gap: float) -> float:
        """When to close a batch whose END has not arrived. The flow was last `heard` at that time."""

    @abstractmethod
    def top_up_end(self, deadline: float) -> float:
        """How long a batch may stay open for the top-up that its sender is expected to send."""

    @abstractmethod
    def retiring_time(self, deadline: float, progress: Progress, heard: float, gap: float) -> float:
        """When to stop taking late packets for a closed batch that is not whole."""

    # Sending

    @abstractmethod
    def plan_size(self, largest: int) -> int:
        """The batch size to plan for, given the largest that the flow has had."""

    @abstractmethod
    def time_to_live(self, deadline: float, round_time: float, now: float) -> float:
        """What a packet tells the next node of its batch's timing."""

    @abstractmethod
    def time_for_repair(self, deadline: float, now: float) -> float:
        """The time to plan top-up rounds in, for a batch that closes now."""

    @abstractmethod
    def keep_until(self, deadline: float, now: float) -> float:
        """When to stop topping up a batch that has just had packets sent."""

    @abstractmethod
    def repairs_each_link(self, rounds: float) -> bool:
        """Whether a link with time for so many rounds mends its own losses. If not, the outer code does."""

    @abstractmethod
    def report_delay(self, interval: float) -> float:
        """How long the report that ends a round may be held back, if regular ones are `interval` apart."""

    @abstractmethod
    def tolerated_backlog(self, rate: float) -> float:
        """Bytes that may stand in the pacer before the budget is cut."""

    @abstractmethod
    def group_wait(self, depth: int, gap: float) -> float:
        """How long to wait for `depth` batches to interleave, when they come `gap` apart."""

    @abstractmethod
    def queue_wait(self, deadline: float, packet_bytes: int, rate: float, now: float) -> float:
        """How long a packet may wait for the pacer before it is dropped."""


class _Live(Timing):
    flag = LIVE
    weight = 16  # so that files do not push live traffic past its deadline, yet are never starved
    useful_uncoded = True

    _GATHER = 0.001  # the timer resolves no less
    _LEAST_QUIET = 0.002  # packets of one round can be this far apart on a busy host
    _LEAST_QUEUE_WAIT = 0.005  # a last round is issued at its deadline, and still needs time to leave
    _BACKLOG = 0.05  # the default --latency, after which a waiting packet is dropped anyway

    def first_gap(self, packets: int) -> float:
        return 0.01

    def deadline(self, ttl: float, now: float) -> float:
        return now + ttl

    def report_by(self, round_ended: bool, now: float) -> float:
        return now if round_ended else math.inf  # a gap in the sequence numbers brings one sooner

    def closing_time(self, deadline: float, closed_upstream: bool, heard: float, gap: float) -> float:
        if not closed_upstream:  # the source may still add datagrams
            return deadline
        quiet = max(min(4 * gap, (deadline - heard) / 4), self._LEAST_QUIET)
        return min(heard + quiet, max(deadline, heard + self._LEAST_QUIET))

    def top_up_end(self, deadline: float) -> float:
        return deadline

    def retiring_time(self, deadline: float, progress: Progress, heard: float, gap: float) -> float:
        return -math.inf if progress.overdue >= STRAGGLER_WAIT else heard + LONGEST_STALL

    def plan_size(self, largest: int) -> int:
        return max(largest, PAPER_BATCH_SIZE)  # a small batch is one that the source closed early

    def time_to_live(self, deadline: float, round_time: float, now: float) -> float:
        return whole_ttl(deadline - now)

    def time_for_repair(self, deadline: float, now: float) -> float:
        return deadline - now

    def keep_until(self, deadline: float, now: float) -> float:
        return deadline

    def repairs_each_link(self, rounds: float) -> bool:
        return True

    def report_delay(self, interval: float) -> float:
        return 0.0

    def tolerated_backlog(self, rate: float) -> float:
        return self._BACKLOG * rate

    def group_wait(self, depth: int, gap: float) -> float:
        return self._GATHER  # an entry closes its interleaved batches together, so they arrive together

    def queue_wait(self, deadline: float, packet_bytes: int, rate: float, now: float) -> float:
        return max(deadline - now, self._LEAST_QUEUE_WAIT)


class _File(Timing):
    flag = 0
    weight = 1
    useful_uncoded = False

    _GATHER = 0.004  # gathering the ranks of several batches saves reports
    _BACKLOG = 600_000  # bytes: an interleaved group and a stall's worth, and under half of what may wait
    _KEEP = 3.0  # both ends of a link keep a batch for top-up this long after its latest packet
    _STRAGGLER_BATCHES = 8  # with no top-up, a batch is retired once this many later ones have ended
    _LONGEST_GROUP_WAIT = 1.0  # a third of _KEEP, so that the next node still has the batch before
    # A packet waits for the pacer this long or, on a slow link, for the time of this many packets, since a
    # whole interleaved group joins the queue at once.
    _QUEUE_WAIT, _QUEUE_PACKETS = 2.0, 1024

    def first_gap(self, packets: int) -> float:
        return 0.01 if packets > 1 else 0.125  # a first packet may come alone because the link is very slow

    def next_gap(self, gap: float, interval: float, samples: int) -> float:
        if samples <= 8:  # the guess may be far off, so begin with a plain mean
            return gap + (interval - gap) / samples
        return super().next_gap(gap, interval, samples)

    def deadline(self, ttl: float, now: float) -> float:
        return now + self._KEEP

    def report_by(self, round_ended: bool, now: float) -> float:
        return now + self._GATHER

    def closing_time(self, deadline: float, closed_upstream: bool, heard: float, gap: float) -> float:
        return heard + pause_length(gap)

    def top_up_end(self, deadline: float) -> float:
        return deadline - self._KEEP + STRAGGLER_WAIT

    def retiring_time(self, deadline: float, progress: Progress, heard: float, gap: float) -> float:
        if progress.batches_ended_since < 0:  # it was closed in a pause, and its round may yet go on
            return heard + self._KEEP + pause_length(gap)
        if progress.top_up_expected:
            return deadline + pause_length(gap)
        if progress.batches_ended_since >= self._STRAGGLER_BATCHES:
            return -math.inf
        return deadline - self._KEEP + max(STRAGGLER_WAIT, pause_length(gap))

    def plan_size(self, largest: int) -> int:
        return largest

    def time_to_live(self, deadline: float, round_time: float, now: float) -> float:
        return 0.0

    def time_for_repair(self, deadline: float, now: float) -> float:
        return self._KEEP / 3  # so that a round can be lost twice before the batch is given up

    def keep_until(self, deadline: float, now: float) -> float:
        return now + self._KEEP

    def repairs_each_link(self, rounds: float) -> bool:
        return rounds >= 1

    def report_delay(self, interval: float) -> float:
        return self._GATHER

    def tolerated_backlog(self, rate: float) -> float:
        return self._BACKLOG

    def group_wait(self, depth: int, gap: float) -> float:
        return min(2 * depth * gap + 0.01, self._LONGEST_GROUP_WAIT)

    def queue_wait(self, deadline: float, packet_bytes: int, rate: float, now: float) -> float:
        return max(self._QUEUE_WAIT, self._QUEUE_PACKETS * packet_bytes / rate)


class _Elastic(_File):
    """Its packets state the sender's round time in place of a time to live. Timers follow from that."""

    elastic, least_chance = True, 1.0

    _KEEP_ROUNDS = 12  # at 40% loss, a batch gains nothing in so many rounds once in 60,000

    def deadline(self, ttl: float, now: float) -> float:
        return now + max(self._KEEP, self._KEEP_ROUNDS * ttl)

    def report_by(self, round_ended: bool, now: float) -> float:
        return math.inf

    def top_up_end(self, deadline: float) -> float:
        return deadline

    def retiring_time(self, deadline: float, progress: Progress, heard: float, gap: float) -> float:
        if not progress.top_up_expected:
            return super().retiring_time(deadline, progress, heard, gap)
        # The rank may be held up on any earlier link, and that link may be far slower than this one.
        return deadline + (LONGEST_STALL if progress.memory_to_spare else ELASTIC_KEEP)

    def time_to_live(self, deadline: float, round_time: float, now: float) -> float:
        return round_time

    def time_for_repair(self, deadline: float, now: float) -> float:
        return math.inf

    def keep_until(self, deadline: float, now: float) -> float:
        return now + LONGEST_STALL

    def report_delay(self, interval: float) -> float:
        return interval

    def queue_wait(self, deadline: float, packet_bytes: int, rate: float, now: float) -> float:
        return math.inf  # until its route ends


LIVE_TIMING: Timing = _Live()
FILE_TIMING: Timing = _File()
ELASTIC_TIMING: Timing = _Elastic()
TIMINGS = LIVE_TIMING, FILE_TIMING, ELASTIC_TIMING


def timing_of(flags: int, ttl: float) -> Timing:
    """The policy that a packet asks for."""
    return LIVE_TIMING if flags & LIVE else ELASTIC_TIMING if ttl else FILE_TIMING


def pause_length(gap: float) -> float:
    """How long a file whose packets come `gap` apart must be silent to have paused: 0.05 to 30 s."""
    return min(max(QUIET_GAPS * gap, 0.05), 30.0)
