"""What a link is asked to carry, and the part of its steering that needs no acknowledgements."""

import math
from functools import cache
from typing import NamedTuple

from relayd.native.engine import LINK_MESSAGES
from relayd.planning.loss import LossModel, independent
from relayd.protocol.context import MEMORY_FOR_FILES, Context
from relayd.protocol.link.loss import WORST_LOSS, statistics_of
from relayd.protocol.link.mailbox import Mailbox, OneWayMailbox
from relayd.protocol.link.measurement import Rate
from relayd.protocol.link.mtu import MtuSearch
from relayd.protocol.link.rules import Rule, deliverable, depth_for
from relayd.protocol.recoder import SPARE_ROOM, Conditions
from relayd.protocol.settings import PAPER_BATCH_SIZE, LinkSettings
from relayd.protocol.wire.limits import BASE_MTU, FIELDS, MAX_BATCH_SIZE
from relayd.protocol.wire.messages import Path, PathFlag

HEADER_BYTES = 28  # IPv4's and UDP's
_IPV6_BYTES = 20  # more, which --rate allows for so that it holds on any link
GUARD = 0.001  # seconds for a live batch's last round to leave
ROOM_SHARE = 0.9  # of a link's rate, that live traffic and its repair may fill
_BURST = 0.002  # seconds' worth that may leave at once: a timer's lateness on a busy host
# A file's batch that nothing will repair ends after a silence of so many of its packets, which outlasts a
# run of losses, and of so many seconds, for a busy host.
_QUIET_PACKETS, _QUIET_SECONDS = 24, 0.05
_LONGEST_QUIET = 30.0  # seconds: the most that a packet can state. A slow link interleaves less, to fit
_SPACING = 2  # a batch has one packet in so many, where its spare packets go beside the next one's originals
_CAP_PACKETS = 32  # a second, that --budget-cap always allows: a lone datagram needs several copies
_NEAR_CAP = 0.9  # of the repair that the cap allows. At that mean, its bursts meet the cap
_CAP_SECONDS = 0.05  # by which repair may run ahead of --budget-cap, or save up
_BACKLOG_SECONDS, _BACKLOG_GROUPS = 2.0, 4  # of a one-way file at a relay, beyond which its budget is cut
_PAUSE_SECONDS = 20.0  # of it, which a relay that was stopped may find in its socket
_UNUSED_SECONDS = 1.0  # in which a link's loss fades by 1/e from the choice of path: one hello's gap
RARE_LOSS = 0.002  # about the least that a link's first few thousand packets can show


class Demand(NamedTuple):
    """The strictest of what a link's routes ask of it."""

    routes: int = 0
    files: int = 0  # of those, that send a file this way
    latency: float = math.inf
    allowed_loss: float = 1.0
    is_elastic: bool = True  # its live senders slow down if it waits, so repair need not yield to them
    field: int = FIELDS[0]
    batch_size: int = 0
    mtu: int = 0
    blind_mtu: int = 0  # that is used with no probe

    def __or__(self, other: "Demand") -> "Demand":
        return Demand(
            self.routes + other.routes, self.files + other.files, min(self.latency, other.latency),
            min(self.allowed_loss, other.allowed_loss), self.is_elastic and other.is_elastic,
            min(self.field, other.field), *map(max, self[-3:], other[-3:]),
        )  # fmt: skip


@cache
def _flags(*are_set: bool) -> PathFlag:
    """In the order of their bits."""
    return PathFlag(sum(is_set << bit for bit, is_set in enumerate(are_set)))


class Link:
    """As it stands, a link with no way back. `TwoWayLink` adds all that follows from acknowledgements."""

    is_one_way = True

    def __init__(self, context: Context, settings: LinkSettings, now: float) -> None:
        self.engine, self.settings, self.demand = context.engine, settings, Demand()
        self.slot = self.engine.add_link()
        self.name = context.rng.getrandbits(32) or 1  # by which a trace tells it from the next in its place
        self.counts = self.engine.link_counts(self.slot)  # as of the last turn
        self.is_up = False  # it has a session to send under
        self.mailbox = self._new_mailbox(context)
        self._rules: dict[bool, Rule] = {}  # each is made at its first use, since many links only receive
        self.mtu_search = MtuSearch()
        self._path: Path | None = None
        self._originals, self._path_was_up = Rate(now), False
        self._batch_size = MAX_BATCH_SIZE  # the most live symbols that its budget can deliver
        self.sent_at = self._live_at = -math.inf  # when it last carried data, and live data
        self._live_bytes, self._packets, self._is_short_of_room = Rate(now), Rate(now), False
        self.engine.set_link(self.slot, header_bytes=HEADER_BYTES, burst=_BURST, one_way=self.is_one_way)

    @property
    def live(self) -> Rule:
        return self._rule(False)

    @property
    def bulk(self) -> Rule:
        return self._rule(True)

    @property
    def budget_share(self) -> float:
        """Of the spare packets that its live traffic needs, which it may send."""
        return self.live.budget_share if False in self._rules else 1.0

    @property
    def loss(self) -> LossModel:
        """To plan for."""
        return self.settings.loss or independent(0.0)

    @property
    def mtu(self) -> int:
        return self.demand.blind_mtu or BASE_MTU

    @property
    def rate(self) -> float:
        """Bytes a second that it is known to carry."""
        return self.settings.rate or math.inf

    @property
    def best_rate(self) -> float:
        """The most that it has lately carried."""
        return self.rate

    @property
    def is_full(self) -> bool:
        """Whether that rate has lately held its traffic back."""
        return self._live_bytes.value > ROOM_SHARE * (self.settings.rate or math.inf)

    @property
    def rtt(self) -> float:
        return 0.0

    @property
    def round_time(self) -> float:
        """From sending a packet to learning that it was lost."""
        return 0.0

    @property
    def is_silent(self) -> bool:
        return not self.is_up

    @property
    def is_open_loop(self) -> bool:
        """Whether acknowledgements play no part in repair."""
        return self.is_one_way or self.settings.budget is not None

    @property
    def path(self) -> Path:
        """Of this link alone. It changes only at a turn, with new settings, or as the link comes up."""
        if self._path is None or self._path_was_up != self.is_up:
            self._path, self._path_was_up = self._describe(), self.is_up
        return self._path

    def _describe(self) -> Path:
        is_cut = self.budget_share < 1
        # Earlier rounds can use up the cap too, and then the engine cuts what the plan asked for.
        is_at_cap = self._packets.value > self._originals.value * (1 + _NEAR_CAP * self._repair_share)
        is_capped = (is_cut and not self._is_short_of_room) or (is_at_cap and not self.is_open_loop)
        flags = _flags(
            self.settings.budget is not None, self.is_one_way, is_capped,
            is_cut and self._is_short_of_room, self.is_silent, self.mtu_search.is_searching,
        )  # fmt: skip
        round_time = self.round_time if self.is_up else 0.0
        return Path(
            0, 1, self.mtu, flags, self.rtt / 2, round_time, round_time, self._fade, self._batch_size,
            round_time * self._repair_rounds,
        )  # fmt: skip

    def configure(self, settings: LinkSettings, now: float) -> None:
        if settings.adaptive != self.settings.adaptive:
            self._rules.clear()
        self.settings = settings
        self._steer(now)

    def set_demand(self, demand: Demand, now: float) -> None:
        before, self.demand = self.demand, demand
        if before._replace(latency=0) != demand._replace(latency=0):  # the latter can wait for a round
            self._steer(now)

    def turn(self, now: float) -> None:
        """Read the engine's counters, and give it new settings and tables."""
        self._read(now)
        self._note_rates(now)
        self._steer(now)
        self.release_messages(now)

    def release_messages(self, now: float) -> None:
        self.mailbox.release(LINK_MESSAGES * self.is_up, now)

    def is_drained(self, since: float) -> bool:
        """Whether what it held at that time has been dealt with, as far as it can be."""
        return not (self.is_up and isinstance(self.mailbox, OneWayMailbox) and self.mailbox.repeats)

    def _rule(self, is_bulk: bool) -> Rule:
        if is_bulk not in self._rules:
            self._rules[is_bulk] = Rule(self.engine, self.slot, is_bulk)
        return self._rules[is_bulk]

    def _new_mailbox(self, context: Context) -> Mailbox:
        return OneWayMailbox(context, self.slot, lambda: self.loss)

    def _read(self, now: float) -> None:
        before, self.counts, self._path = self.counts, self.engine.link_counts(self.slot), None
        if self.counts["data_sent"] != before["data_sent"]:
            self.sent_at = now
        if self.counts["live_bytes"] != before["live_bytes"]:
            self._live_at = now

    def _note_rates(self, now: float) -> None:
        counts = self.counts
        self._live_bytes.add(counts["live_bytes"], now)
        self._originals.add(counts["originals"], now)
        self._packets.add(counts["originals"] + counts["resent"] + counts["spares"], now)

    def _steer(self, now: float) -> None:
        self.engine.set_link(
            self.slot, window=math.inf, live_window=math.inf, spare_window=math.inf, pacing_rate=math.inf
        )
        self._plan(now)

    def _plan(self, now: float) -> None:
        settings, demand, loss, is_open_loop = self.settings, self.demand, self.loss, self.is_open_loop
        self._path = None
        self.engine.set_link(self.slot, mtu=self.mtu, rate_cap=self._rate_cap, packs=self._packs)
        self.engine.set_link(self.slot, cap_bytes=_IPV6_BYTES * (self._rate_cap == settings.rate))
        self.engine.set_link(self.slot, ack_byte_time=1 / (settings.rate or math.inf))
        timing = {"round_time": max(self.round_time, GUARD), "open_loop": is_open_loop}
        if demand.latency < math.inf:
            room, share = self._room(now), self._repair_share
            self._is_short_of_room = room < share
            rounds = 0 if is_open_loop else demand.latency / timing["round_time"]
            # On a link with fades, a batch's spare packets are spread among the next one's originals.
            seen = loss.spaced(_SPACING) if self._fade and rounds < 1 else loss
            self._batch_size = deliverable(seen, settings.budget, demand.allowed_loss)
            burst = (
                SPARE_ROOM + share * self._originals.value * _CAP_SECONDS if settings.budget is None else 0
            )
            self.engine.set_link(self.slot, repair_share=share, repair_burst=burst)
            conditions = Conditions(
                seen, demand.field, settings.budget, demand.allowed_loss, min(room, share)
            )
            self.live.plan(
                settings,
                conditions,
                rounds,
                guard=GUARD,
                queue=min(self.mean_queue, demand.latency / 8),
                spare_gap=self._fade,
                **timing,
            )
        if demand.files:
            depth = (settings.interleave or depth_for(loss)) if is_open_loop else 1
            self.bulk.depth = max(int(min(depth, _LONGEST_QUIET / (_QUIET_PACKETS * self._file_gap))), 1)
            conditions = Conditions(loss.spaced(self.bulk.depth), demand.field, self._file_budget, 0, 0)
            self.bulk.plan(settings, conditions, 0, guard=self._file_guard or GUARD, **timing)

    @property
    def _file_budget(self) -> float | None:
        """The outer code makes up for lost rank, so one-way links do best if each carries as much."""
        budget, size = self.settings.budget, self.demand.batch_size or PAPER_BATCH_SIZE
        if not self.is_one_way:
            return budget
        budget = budget or size * min(
            1 / (1 - min(self.loss.loss_rate, WORST_LOSS)), self.settings.budget_cap
        )
        # The link before may give no credit, and a smaller budget loses less rank than dropping batches.
        groups = _BACKLOG_GROUPS * self.demand.files * self.bulk.depth * budget
        waiting, ranks = max(self.engine.waiting(self.slot), 1), self.bulk.recoder.ranks
        most = max(_BACKLOG_SECONDS * self.rate / self.mtu, groups)
        # A cut below the rank loses data for certain, so it waits for a backlog that no pause explains.
        utmost = min(_PAUSE_SECONDS * self.rate, MEMORY_FOR_FILES / 2) / self.mtu
        least = (sum(ranks) / len(ranks) if ranks else size) * min(utmost / waiting, 1)
        return min(max(budget * most / waiting, least), budget)

    @property
    def _file_guard(self) -> float:
        if not (self.is_open_loop and self.demand.files):
            return 0.0
        return _QUIET_SECONDS + self.rtt + _QUIET_PACKETS * self.bulk.depth * self._file_gap

    @property
    def _file_gap(self) -> float:
        """Seconds between the packets of one file."""
        return max(self.demand.files * (self.mtu + HEADER_BYTES) / self.sending_rate, 1e-9)

    @property
    def mean_queue(self) -> float:
        return 0.0

    @property
    def _rate_cap(self) -> float:
        return self.settings.rate or math.inf

    @property
    def sending_rate(self) -> float:
        """Bytes a second that it would send just now."""
        return self._rate_cap

    @property
    def _packs(self) -> bool:
        """Small symbols that share a packet are lost together, which spare packets are not planned for."""
        has_rounds = not self.is_open_loop and self.demand.latency > 2 * self.round_time
        return has_rounds or self.is_full or self.loss.loss_rate < RARE_LOSS

    @property
    def _repair_share(self) -> float:
        """The packets of live repair that its cap allows, for each original."""
        return max(self.settings.budget_cap, _CAP_PACKETS / max(self._originals.value, 1)) - 1

    def _room(self, now: float) -> float:
        """The spare packets that the link can take, for each original."""
        live = self._live_bytes.value
        return max(self._live_rate(now) / live - self._sends_of_original, 0) if live else math.inf

    def _live_rate(self, now: float) -> float:
        return ROOM_SHARE * self.rate

    @property
    def _repair_rounds(self) -> float:
        """That a packet waits on average, if the way back loses as much.

        An unused link cannot show that its loss has ended, so this fades until the link is tried again.
        """
        loss, idle = min(self.loss.loss_rate, WORST_LOSS), max(self.counts["acked_at"] - self.sent_at, 0)
        return loss / (1 - loss) ** 2 * math.exp(-idle / _UNUSED_SECONDS)

    @property
    def _sends_of_original(self) -> float:
        return 1 if self.is_open_loop else 1 / (1 - min(self.loss.loss_rate, WORST_LOSS))

    @property
    def _fade(self) -> float:
        """Seconds that a run of losses lasts beyond its first, if runs are longer than by chance."""
        burst = statistics_of(self.loss)[1]
        return (burst - 1) / self._packets.value if burst > 1 and self._packets.value else 0.0
