"""How many packets a live batch gets under `--budget auto`: the smaller of what it needs and what fits."""

import math
from functools import cached_property

from relayd.protocol.link.congestion.model import LEAST_RATE
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.loss import WORST_LOSS, statistics_of
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.policer import PolicerCheck
from relayd.protocol.recoding.allowance import LEAST_PACKETS, Allowance
from relayd.protocol.recoding.live_plan import (
    LEVELS,
    Channel,
    Histogram,
    Outcome,
    Solutions,
    level_for,
    solutions,
)
from relayd.protocol.recoding.outlook import (
    Load,
    Outlook,
    handling_time,
    loss_over,
    outlook,
    price_of_a_batch,
    rounded,
)
from relayd.protocol.recoding.planner import PlanStatus
from relayd.protocol.settings import PAPER_BATCH_SIZE
from relayd.protocol.timing import GRACE, LIVE_TIMING
from relayd.protocol.wire.notes import PathFlag
from relayd.protocol.wire.options import Hop
from relayd.protocol.wire.packets import FIELDS, MAX_BATCH_SIZE

_REFRESH = 0.25  # seconds between outlooks: as often as notes bring news of the path
_SMOOTHING = 1 / 16  # the weight of one batch in a running mean
# Where last rounds are rare, the histogram has too few to go by and they cost little. They then still get the
# packets whose gain is this many times the share that the link may lose.
_LEAST_GAIN_IN_TARGETS = 30
_LEAST_BURST = 1.4  # the least that a note can tell from independent loss
_WIDEST_SPACING = 64  # packets: the most that one batch adds to the mean
_LAST_ROUND_PACKETS = 8  # that a last round leaves itself the time to send, beside new traffic
_LONG_BURST = 2.0  # times the run of losses that chance alone makes
_COPIES_IN_A_FADE = 6.0  # of a symbol, at most. More of them find a clear spell hardly any sooner
_POLICER_BURST = 0.02  # seconds by which repair may run ahead of a policer's rate; most save up more
_PLANNED = 0.95  # of the room; the rest is for the swings of a second's traffic
_CUT_MEMORY = 1.0  # seconds for which notes tell that the budget was cut: a quiet tunnel's interval


class LiveBudget:
    def __init__(self, control: LinkControl) -> None:
        self.allowance = Allowance()
        self.used_at = -math.inf
        self._control, self._policer = control, PolicerCheck()
        self._outlook: Outlook | None = None
        self._refresh_at = -math.inf
        self._cut_at: dict[PathFlag, float] = {}
        self._lifetime = self._longest_life = 0.0  # seconds: of batches before the last refresh, and since
        self._loss_ahead = 0.0
        self._spacings = self._mean_spacings = 1.0, 1.0  # as a `Channel` has them; and not rounded
        self._size = PAPER_BATCH_SIZE  # that the gain table covers
        self._wanted = self._level = 0.0  # of the latest last round: for the target, and within the room
        self._room_level = LEVELS - 1.0
        self._latest: tuple[Solutions, int] | None = None  # of the latest first round, with its level

    @cached_property
    def histogram(self) -> Histogram:
        """Made when it is first needed, since most links back to a peer carry only reports."""
        return Histogram(MAX_BATCH_SIZE)

    @cached_property
    def _last_second(self) -> Histogram:
        """The cap is on any second, whose batches may cost more for their rank than the histogram's did.

        A plan that outspent it would give the first of them all that they ask for, and the rest no repair.
        """
        return Histogram(MAX_BATCH_SIZE)

    def observe(self, outcome: Outcome) -> None:
        self.histogram.observe(outcome)
        self._last_second.observe(outcome)

    def limits(self, now: float) -> PathFlag:
        """What has lately kept the budget below the delivery target's."""
        return PathFlag(sum(flag for flag, at in self._cut_at.items() if now - at < _CUT_MEMORY))

    @property
    def has_plan(self) -> bool:
        return self._latest is not None

    @property
    def asked_ratio(self) -> float:
        """The packets for each unit of rank that the target needs."""
        rank = self.histogram.mean_rank
        return self.histogram.budget(self._latest[0], self._wanted) / rank if self._latest and rank else 1.0

    def as_hop(self, now: float) -> Hop:
        """The link as a note describes it. A fade lasts a time, so its length is given in symbols."""
        control, allowance = self._control, self.allowance
        loss, burst = statistics_of(control.loss)
        if control.has_bursts(now):
            burst = max(burst * (allowance.traffic + 1) / (allowance.sent + 1), _LEAST_BURST)
        repairs = control.reporting and control.settings.budget is None
        return Hop.from_value(
            Hop(loss, burst, control.round_time(LIVE_TIMING) if repairs else math.inf).value()
        )

    def on_report(self, now: float) -> None:
        allowance, limit = self.allowance, self._policer.limit
        if allowance.traffic and (reading := self._control.live_reading(now)):
            traffic = allowance.traffic / allowance.seconds(now)
            self._policer.on_reading(
                reading, traffic, traffic * allowance.ratio(self._control.settings.budget_cap), now
            )
        elif limit < math.inf:
            self._policer = PolicerCheck()
        if self._policer.limit != limit:
            allowance.rate, allowance.busy_until = self._policer.limit, now

    def on_new_batch(self, lifetime: float) -> None:
        self._longest_life = max(self._longest_life, lifetime)

    def on_spaced(self, first: float | None, spare: float | None) -> None:
        """A batch's packets had these spacings, before its last round and in it."""
        first, spare = (
            mean + (min(max(seen or mean, 1), _WIDEST_SPACING) - mean) * _SMOOTHING
            for seen, mean in zip((first, spare), self._mean_spacings, strict=True)
        )
        self._mean_spacings = first, spare

    def numbers_for_round(self, out: OutgoingBatch, now: float) -> tuple[list[int], float]:
        """Packets by the rank lacking, in a round that another can follow; and that round's penalty."""
        penalty = self._refresh(out, now).penalty(out.deadline - now)
        level = min(level_for(penalty, self._control.loss_rate), int(self._room_level))
        return self._use(self._solutions(out, out.batch.rank, False), level, out, now), penalty

    def tolerable_queue(self, now: float) -> float:
        """Seconds of queue that a last round may join: what the spare room works off in a batch's life."""
        allowance = self.allowance
        return max(1 - allowance.sent / (allowance.rate * allowance.seconds(now)), 0) * self._lifetime

    def last_round_by(self, out: OutgoingBatch, now: float) -> float:
        """How long a last round can wait for reports, before that costs this link or a later one."""
        if self._control.has_bursts(now) or any(hop.burst > 1 for hop in out.ahead):
            return now
        sending = _LAST_ROUND_PACKETS * out.packet_bytes / self.allowance.rate
        sending += handling_time((Hop(self._control.loss_rate, 1, math.inf), *out.ahead), out.batch.rank)
        return out.deadline - sending - self._refresh(out, now).needed_onward(out.deadline - now)

    def numbers_for_last_round(
        self, out: OutgoingBatch, lacking: int, unreported: int, gained: int, silent: bool, now: float
    ) -> list[int]:
        """Count the batch in the histogram, and re-tune. The round has `unreported` packets already."""
        self._refresh(out, now)
        batch, histogram = out.batch, self.histogram
        coded = 0.0
        if batch.rank == batch.size:  # if not, what is coded in it is lost already
            coded = min(max(out.issued + gained - batch.uncoded, 0), batch.size - 1)
            coded += (batch.size - 1 - coded) * self._loss_ahead
        loss, burst = statistics_of(self._control.loss)
        if silent and burst > 1:  # the table takes a burst to be as likely now as ever. It is an even chance
            coded += (coded + burst) * max(1 / (2 * loss) - 1, 0)
        self.observe(Outcome(batch.rank, lacking, coded, out.issued - unreported))
        plans = self._solutions(out, histogram.most_lacking, True)
        allowed = 10 ** (-out.target / 10)
        least = -2 * math.log2(min(_LEAST_GAIN_IN_TARGETS * allowed, 1))
        self._wanted = max(histogram.level_meeting(plans, allowed), least)
        self._fit_room(plans, now)
        self._level = min(self._wanted, self._room_level)
        return self._useful(self._use(plans, histogram.whole(self._level), out, now), out, now)

    def numbers_for_late_rank(self, out: OutgoingBatch, gained: int, now: float) -> list[int]:
        """For rank that comes after the batch's last round."""
        return self._useful(self._solutions(out, gained, False).numbers[round(self._level)], out, now)

    def is_over_policer(self, now: float) -> bool:
        """Whether the traffic alone is more than a policer lets through."""
        allowance = self.allowance
        over = self._is_ahead_of_policer(now) and allowance.traffic > self._policer.limit * allowance.seconds(
            now
        )
        return over and not self._policer.on_trial

    def affordable(self, out: OutgoingBatch, now: float) -> int:
        """How many packets of repair may be sent now."""
        if self._is_ahead_of_policer(now):
            self._on_cut(PathFlag.RATE_LIMITED, now)
            return 0
        return self.allowance.packets(self._control.settings.budget_cap, out.packet_bytes, now)

    def status(self) -> PlanStatus | None:
        if self._latest is None:
            return None
        (plans, level), counts = self._latest, self.histogram.ranks()
        numbers = [float(packets) for packets in plans.numbers[level][: len(counts)]]
        counts = counts[: len(numbers)]
        ranks = (n * plans.table.expected_rank(rank, numbers[rank]) for rank, n in enumerate(counts) if n)
        asked, spent = (self.histogram.budget(plans, each) for each in (self._wanted, self._level))
        return PlanStatus(
            counts, numbers, sum(ranks) / (sum(counts) or 1), asked, spent, round(self._spacings[1])
        )

    def _is_ahead_of_policer(self, now: float) -> bool:
        return self._policer.limit < math.inf and self.allowance.busy_until > now + _POLICER_BURST

    def _use(self, plans: Solutions, level: int, out: OutgoingBatch, now: float) -> list[int]:
        if not out.ended:
            self._latest, self.used_at = (plans, level), now
        return plans.numbers[level]

    def _useful(self, numbers: list[int], out: OutgoingBatch, now: float) -> list[int]:
        """More packets do not shorten a fade, so a round has use for few copies in each fade's time."""
        loss, burst = statistics_of(self._control.loss)
        if burst * (1 - loss) < _LONG_BURST:
            return numbers
        allowance = self.allowance
        fade = burst * allowance.gap(now) * (allowance.traffic + 1) / (allowance.sent + 1)
        left = max(out.deadline - now, GRACE * self._lifetime)  # a round that starts late has that much
        copies = (1 + _COPIES_IN_A_FADE * left / fade) / (1 - min(loss, WORST_LOSS))
        return [
            min(packets, math.ceil(rank * copies))
            for rank, packets in enumerate(numbers[: out.batch.rank + 1])
        ]

    def _fit_room(self, plans: Solutions, now: float) -> None:
        allowance, histogram, control = self.allowance, self.histogram, self._control
        self._last_second.keep_latest(allowance.symbols)
        cap = _PLANNED * allowance.ratio(control.settings.budget_cap)
        within_cap = min(histogram.level_within(plans, cap), self._last_second.level_within(plans, cap))
        allowance.rate = max(min(control.room_for_live(now), self._policer.limit), LEAST_RATE)
        room = allowance.rate * allowance.seconds(now) / max(allowance.traffic, 1)
        within_rate = histogram.level_within(plans, room)
        self._room_level = min(within_cap, within_rate)
        if self._room_level < self._wanted:
            self._on_cut(PathFlag.CAPPED if within_cap < within_rate else PathFlag.RATE_LIMITED, now)

    def _on_cut(self, cause: PathFlag, now: float) -> None:
        if not self._policer.on_trial:
            self._cut_at[cause] = now

    def _refresh(self, out: OutgoingBatch, now: float) -> Outlook:
        if self._outlook is None or now >= self._refresh_at:
            self._lifetime, self._longest_life = self._longest_life or self._lifetime, 0.0
            hops = (self.as_hop(now), *out.ahead)
            size = self.histogram.mean_rank or out.batch.rank
            load = Load(
                math.ceil(rounded(size, 2)),
                rounded(self.allowance.gap(now), 2),
                rounded(max(self._lifetime, 1e-3), 8),
                price_of_a_batch(max(size, 1), loss_over(hops), out.target),
            )
            self._outlook, self._refresh_at = outlook(hops, load), now + _REFRESH
            self._spacings = rounded(self._mean_spacings[0], 4), rounded(self._mean_spacings[1], 4)
            self._loss_ahead, self._size = loss_over(out.ahead), PAPER_BATCH_SIZE
            self._fit_room(self._solutions(out, self.histogram.most_lacking, True), now)
        return self._outlook

    def _solutions(self, out: OutgoingBatch, rank: int, last: bool) -> Solutions:
        settings, batch = self._control.settings, out.batch
        self._size = size = max(self._size, 1 << (max(rank, batch.rank) - 1).bit_length())
        # Over a small field, repair is often dependent. The table for systematic recoding would miss that.
        systematic = settings.systematic and not (batch.field and out.issued > out.rank_sent)
        cap = math.ceil(settings.budget_cap * size) + LEAST_PACKETS
        loss, burst = statistics_of(self._control.loss)
        channel = Channel(min(loss, WORST_LOSS), burst, *(self._spacings if last and burst > 1 else (1, 1)))
        common = rank if last and not settings.adaptive else 0
        return solutions(channel, size, FIELDS[batch.field], systematic, cap, common)
