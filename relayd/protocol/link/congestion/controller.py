"""A link's congestion controller: BBR (draft-ietf-ccwg-bbr), for links that lose packets on their own.

As in BBR, the pacing rate is a gain times the bandwidth in a model of the link (model.py), and the state sets
the gain (states.py).

    Startup    more than double the rate each round, until the link is full
    Drain      pause for as long as the queue is, then see whether it has gone
    Cruise     hold the bandwidth, with a short queue
    ProbeUp    the queue has stayed short: raise the rate in growing steps
    ProbeRtt   a Drain on a timer, so that the delay with no queue is measured again
    Policed    the bottleneck drops before it delays: stay under what got through
    Compete    another flow keeps the queue full: take the share that a TCP flow would

It departs from BBR in three ways. Packets lost at random count as served, and only loss beyond the link's own
counts against a rate (overflow.py). The queue is measured as one-way delay, since reports may be lost or wait
on a narrow way back. And two rules come from Copa (Arun and Balakrishnan, NSDI 2018): the queue that Cruise
aims for shrinks as the rate grows, which makes flows converge on equal rates; and a queue that stays long
starts a competitive mode.
"""

import math

from relayd.protocol.link.congestion.model import INITIAL_RATE, LEAST_RATE, Model, Sample
from relayd.protocol.link.congestion.states import (
    Compete,
    Cruise,
    Drain,
    ProbeUp,
    Startup,
    State,
    after_overflow,
)

# Seconds between two reported packets, and the share lost between them, that make an outage. Slowing down for
# one would cost live traffic more packets.
_OUTAGE, _OUTAGE_LOSS = 0.25, 0.6
# A file may send a packet in every two round trips, but need not in under so many seconds. A short round trip
# does not rule out 9.6 kbit/s behind a policer, or at the start, when notes alone have measured it.
_LEAST_PACKET, _SLOW_PACKET = 0.2, 2.0


class CongestionController:
    def __init__(self) -> None:
        self.model = Model()
        self.state: State = Startup(-math.inf)

    @property
    def pacing_rate(self) -> float:
        """Bytes a second."""
        model = self.model
        return max(self.state.gain * model.bandwidth, LEAST_RATE if model.has_been_full else INITIAL_RATE)

    def on_sample(self, sample: Sample, now: float) -> None:
        model, state = self.model, self.state
        model.on_sample(sample, isinstance(state, Startup), now)
        step = sample.step
        if not sample.elastic and step.seconds > _OUTAGE and step.losses.share > _OUTAGE_LOSS:
            model.overflow.skip_until(step.last.sent_at)
        # A queue that stands before the link's rate is known may be a short one that is overflowing.
        typical = not (isinstance(state, Startup) and sample.is_queued)
        overflow = model.overflow.on_reading(step.last, sample.round_time, typical, sample.elastic)
        if overflow and state.heeds_overflow and (policed := after_overflow(model, sample, overflow, now)):
            self.state = policed
        elif isinstance(state, Cruise | Drain) and sample.elastic and model.rivals.present:
            self.state = Compete(model, sample, now)
        else:
            self.state = state.on_sample(model, sample, now)
        if sample.elastic:  # as TCP's least window does, this keeps enough coming to measure the link by
            settled = isinstance(self.state, Cruise | ProbeUp) and not model.ceiling
            seconds = max(2 * sample.round_trip, _LEAST_PACKET if settled else _SLOW_PACKET)
            model.bandwidth = max(model.bandwidth, sample.packet_bytes / seconds)
