"""One flow through a relay: what its collector finds goes to the recoder of the onward link."""

from relayd.native.packets import Arrival, Batch, Lane, Run
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.incoming import IncomingBatch
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.timing import timing_of
from relayd.protocol.wire.options import Hop
from relayd.protocol.wire.packets import FIELD_MASK

_LONGEST_HOLD = 0.02  # seconds, for a file's packets: well within the least that a relay's credit covers


class Forwarder:
    def __init__(self, onward: Neighbour, target: int, first: Arrival) -> None:
        self.onward, self.target = onward, target  # the relay keeps these and `ahead` up to date
        self.ahead: tuple[Hop, ...] = ()
        self.timing, self._field = timing_of(first.flags, first.ttl), first.flags & FIELD_MASK

    def waits_for_top_up(self, incoming: IncomingBatch, expected: bool, now: float) -> bool:
        """Spare packets, or a link's only round, should be spent on all the rank that is coming."""
        if self.onward.recoder.plans_by_target(self.timing):
            return not incoming.finished
        return expected and not self.onward.recoder.can_top_up(self.timing, incoming.deadline, now)

    def on_rank(self, incoming: IncomingBatch, batch: Batch, largest: int, now: float) -> None:
        if incoming.out is None and incoming.closed:  # it had been given up as lost whole
            out = self._outgoing(incoming, batch, largest)
            out.thought_lost = True
            self.onward.recoder.on_close(out, now)
        else:
            self.onward.recoder.on_rank(incoming.out or self._outgoing(incoming, batch, largest), now)

    def direct(self, lane: Lane, incoming: IncomingBatch, seconds: float, now: float) -> bool:
        """A lane that only collects holds packets back until Python next runs, or the batch ends."""
        if not self.onward.control.settings.systematic:
            return True
        if not self.timing.useful_uncoded:
            return seconds < _LONGEST_HOLD
        return incoming.out is not None and self.onward.direct(lane, incoming.out)

    def roll(self, lane: Lane, now: float) -> bool:
        return self.timing.useful_uncoded and self.onward.roll(lane, self.target, now)

    def on_run(self, incoming: IncomingBatch, run: Run, largest: int, now: float) -> None:
        if run.sent[0]:
            self.onward.on_run(incoming.out or self._outgoing(incoming, run.batch, largest), run, now)
        else:
            self.on_rank(incoming, run.batch, largest, now)

    def on_close(self, incoming: IncomingBatch, largest: int, now: float) -> None:
        if incoming.batch and incoming.rank:
            self.onward.recoder.on_close(
                incoming.out or self._outgoing(incoming, incoming.batch, largest), now
            )
        else:
            self.onward.recoder.on_lost(self.timing.plan_size(largest), self._field, self.timing)

    def _outgoing(self, incoming: IncomingBatch, batch: Batch, largest: int) -> OutgoingBatch:
        size = self.timing.plan_size(largest)
        incoming.out = OutgoingBatch(batch, self.timing, incoming.deadline, size, self.target, self.ahead)
        return incoming.out
