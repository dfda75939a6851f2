"""One path of a tunnel, as either end sees it."""

import math
from collections import deque

from relayd.protocol.tunnel.room import Room
from relayd.protocol.tunnel.sink import TunnelSink
from relayd.protocol.tunnel.source import TunnelSource

_TRIAL = 40  # datagrams that a path carries before it is trusted alone: enough to show heavy loss


class Leg:
    def __init__(self, route: int, source: TunnelSource, is_joined: bool) -> None:
        self.route, self.source, self.room = route, source, Room()
        self.sinks: dict[int, TunnelSink] = {}  # by flow
        self.sink: TunnelSink | None = None  # the one last used
        self.heard = -math.inf  # the far end's last note
        self.datagrams = 0  # sent on it, copies included
        self._least_round_trip = math.inf
        # With several paths:
        self.is_joined = is_joined  # it is known to lead to the tunnel's far end
        self.is_foreign = False  # or to another
        self.far_end: int | None = None  # as its notes name it
        self.differs_since = math.inf  # that name has not been the other paths'
        self.cost = 0.0  # packets on all its links, for each datagram
        self.has_news = False  # datagrams have come on it since the far end was last told
        self.unconfirmed: deque[tuple[float, int]] = deque()  # when each datagram went, and its serial number
        self.confirmed = 0  # datagrams, since it was last dead
        self.overdue_since, self.overdue_at = math.inf, -math.inf  # in this spell; and last
        self.dead_until = -math.inf  # and then until a note comes

    @property
    def round_trip(self) -> float:
        """With its queues."""
        source = self.source
        total = sum(hop.round_time for hop in source.hops)
        return total if 0 < total < math.inf else source.path.hops * source.path.slowest

    @property
    def bare_round_trip(self) -> float:
        """Without them. A note's queue includes the pacers', so it can be more than the whole round trip."""
        return max(self.round_trip - self.source.path.queue, min(self._least_round_trip, self.round_trip))

    def on_note(self, now: float) -> None:
        """The source has taken it."""
        self.heard, self._least_round_trip = now, min(self._least_round_trip, self.round_trip or math.inf)
        self.room.on_queue(self.source.path.queue, self.round_trip, now)

    def late_share(self, seconds: float) -> float:
        """About the share of datagrams that some link loses in every round that it has in that time."""
        return sum(math.pow(hop.loss, max(seconds / hop.round_time, 1)) for hop in self.source.hops)

    @property
    def is_doubted(self) -> bool:
        return self.confirmed < _TRIAL or self.overdue_since < math.inf
