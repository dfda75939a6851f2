"""Spread the packets of several batches among each other, so that a burst of losses takes few from each."""

from functools import lru_cache

from relayd.planning.loss import LossModel
from relayd.protocol.context import Context, Timed
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.link import Link
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.top_up import TopUp
from relayd.protocol.timing import LIVE_TIMING, Timing
from relayd.protocol.wire.packets import route_of

DEEPEST = 16  # batches


@lru_cache(maxsize=64)
def depth_for(loss: LossModel) -> int:
    """The least depth at which a batch sees runs of losses within 5% as short as independent ones."""
    if not 0 < loss.loss_rate < 1:
        return 1
    for depth in range(1, DEEPEST):
        if loss.spaced(depth).mean_burst * (1 - loss.loss_rate) <= 1.05:
            return depth
    return DEEPEST


def spread(counts: list[int]) -> list[int]:
    """Which batch each place on the wire goes to. Each is evenly spaced, and they end in their order."""
    places = [((k + 1) / count, batch) for batch, count in enumerate(counts) for k in range(count)]
    return [batch for _, batch in sorted(places)]


class _Group(Timed):
    """First rounds of one kind of traffic, waiting to be sent together."""

    def __init__(self, context: Context, link: Link, timing: Timing) -> None:
        super().__init__()
        self.rounds: list[tuple[OutgoingBatch, int]] = []  # each with its packets
        self.mean_depth = 0.0  # of the groups sent: traffic may be too thin to fill them
        self._context, self._link, self._timing = context, link, timing
        self._due = 0.0
        self._gap, self._added_at = 0.01, 0.0  # smoothed seconds between batches

    def add(self, out: OutgoingBatch, count: int, depth: int, now: float) -> None:
        self._gap += (min(now - self._added_at, 4 * depth * self._gap + 0.005) - self._gap) / 32
        self._added_at = now
        if not self.rounds:
            self._due = now + self._timing.group_wait(depth, self._gap)
            self._context.wake_by(self._due, self)
        self.rounds.append((out, count))
        if len(self.rounds) >= depth:
            self.send(now)

    def on_timer(self, now: float) -> None:
        if self.rounds and now < self._due:
            self._context.wake_by(self._due, self)
        else:
            self.send(now)

    def send(self, now: float) -> None:
        rounds, self.rounds = self.rounds, []
        if not rounds:
            return
        self.mean_depth += (len(rounds) - self.mean_depth) / (16 if self.mean_depth else 1)
        left = [max(count, 1) for _, count in rounds]  # a round of no packets is one mark
        for index in spread(left):
            out, count = rounds[index]
            left[index] -= 1
            self._link.send(out, min(count, 1), not left[index], now)


class Interleaving:
    def __init__(self, context: Context, control: LinkControl, link: Link, top_up: TopUp) -> None:
        self._control, self._link, self._top_up = control, link, top_up
        self._context = context
        self._groups: dict[Timing, _Group] = {}  # made as they are needed
        self._loss: LossModel | None = None  # that the depth is for
        self._depth = 1

    @property
    def idle(self) -> bool:
        return not any(group.rounds for group in self._groups.values())

    def depth(self, timing: Timing, now: float) -> int:
        """How many batches to interleave."""
        settings = self._control.settings
        if settings.interleave:
            return settings.interleave
        # Top-up repairs a burst with no waste, and an entry outlasts one by making its batches long.
        if settings.budget is None:
            rounds = self._top_up.rounds(timing, timing.time_for_repair(now, now), now)
            if timing.repairs_each_link(rounds):
                return 1
        if self._loss is not self._control.loss:
            self._loss, self._depth = self._control.loss, depth_for(self._control.loss)
        return self._depth

    def spacing(self, timing: Timing, now: float) -> int:
        """The depth that groups really reach."""
        depth = self.depth(timing, now)
        group = self._groups.get(timing)
        return (min(round(group.mean_depth), depth) if group else 0) or depth

    def holds_back(self, timing: Timing, now: float) -> bool:
        """Whether an open batch's packets must wait for their group."""
        return not timing.useful_uncoded and self.depth(timing, now) > 1

    def send_round(self, out: OutgoingBatch, count: int, now: float) -> None:
        group, depth = self._groups.get(out.timing), self.depth(out.timing, now)
        if depth > 1:
            group = self._groups[out.timing] = group or _Group(self._context, self._link, out.timing)
            group.add(out, count, depth, now)
        else:
            if group:
                group.send(now)
            self._link.send(out, count, True, now)

    def release(self, route: int, now: float) -> None:
        """The route's file has ended, or sent a note because it pauses, so its group will not fill."""
        for timing, group in self._groups.items():
            if timing is not LIVE_TIMING and any(
                route_of(out.batch.flow) == route for out, _ in group.rounds
            ):
                group.send(now)

    def flush(self, now: float) -> None:
        for group in self._groups.values():
            group.send(now)
