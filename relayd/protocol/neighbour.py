"""A node at the far end of a link: the routes that cross to it, and what it says of them."""

import math
from collections.abc import Callable
from functools import reduce
from operator import itemgetter, or_

from relayd.native.engine import FLOW_NAMES
from relayd.protocol.context import Context, Timed, Timer
from relayd.protocol.link.health import LinkHealth, LinkState
from relayd.protocol.link.link import HEADER_BYTES, Demand, Link
from relayd.protocol.link.loss import statistics_of
from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.segment import Segment
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire import messages
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.messages import AckPolicy, Close, Message, Note, Opening, Path

STRAY_SECONDS = 10.0  # for which a flow awaits its opening, which may have been lost and sent again
_RETIRED_SECONDS = 60.0  # before a route's name is used again, by when no packet of the old one is left
_REVIEW_SECONDS = 0.002  # between reviews, for each route, which holds them to a few percent of a core
_ROUTES_A_TURN = 32  # of a review, which then holds packets up for about 3 ms
# A silent link is logged as dead between so many seconds, once its own loss explains that with this chance.
_SOONEST_DEAD, _LATEST_DEAD, _DEAD_CHANCE = 2.0, 20.0, 1e-4
_SOONEST_DEAD_CALLER = 6.0  # seconds, if the other end is the one that calls: an idle entry speaks every 5
_DEAD_RTTS = 4  # and not sooner than so many round trips, which a queue on a slow link can take


class Neighbour(Timed):
    def __init__(
        self,
        context: Context,
        link: Link,
        health: LinkHealth,
        traffic: tuple[Traffic, Traffic],
        accept: Callable[[Segment, float], bool] | None,
    ) -> None:
        """`traffic` counts what comes and what goes. `accept` takes its routes, if it may open any."""
        super().__init__()
        self.link, self.health, (self.received, self.sent) = link, health, traffic
        self.address = b""
        self.segments: dict[int, Segment] = {}  # by name
        self.unanswered_calls = 0
        self.unused_since = math.inf  # when its last route closed, if it has none
        self._context, self._accept = context, accept
        self._strays: dict[int, tuple[int, float]] = {}  # flows with no route: by name, a slot and a time
        self._retired: dict[int, float] = {}  # names, each with when its route closed
        self._reviewed_at, self._is_removed = -math.inf, False
        self._unreviewed: list[Segment] = []
        self._tallied = _TALLY(link.counts)
        self._logged_mtu: int | None = None

    @property
    def is_busy(self) -> bool:
        """Whether it has anything that will need forgetting."""
        return bool(self.segments or self._strays or self._retired)

    @property
    def has_data_waiting(self) -> bool:
        link = self.link
        return link.engine.waiting(link.slot) > 0 or any(
            s.has_queued_datagrams for s in self.segments.values()
        )

    @property
    def bytes_sent(self) -> int:
        counts = self.link.engine.link_counts(self.link.slot)
        return int(counts["sent_bytes"] - HEADER_BYTES * counts["sent_packets"])

    def is_drained(self, since: float) -> bool:
        """Routes wait for a link's first session, and symbols for its rate, unless it is known to be dead."""
        link = self.link
        is_waiting = link.engine.waiting(link.slot) if link.is_up else self.segments
        return self.health.state is LinkState.DEAD or (link.is_drained(since) and not is_waiting)

    def open(self, opening: Opening, now: float) -> Segment | None:
        """None if the link has no name left for it. The lowest are the shortest on the wire."""
        names = range(self._accept is not None, FLOW_NAMES, 2)
        name = next((each for each in names if each not in self.segments and each not in self._retired), None)
        if name is None:
            return None
        segment = self._add(opening._replace(name=name), True, now)
        segment.send_opening(segment.opening, now)
        return segment

    def turn(self, now: float) -> None:
        link = self.link
        link.turn(now)
        if link.mtu_search.limit != self._logged_mtu and not link.mtu_search.is_searching:
            self._logged_mtu = link.mtu_search.limit
            self.health.on_mtu(self._logged_mtu)
        if isinstance(link, TwoWayLink):
            if not link.is_silent and link.is_measured:
                self.health.on_report(link.controller.loss.loss_rate, link.controller.loss.margin)
            elif self.segments and self._is_dead(link, now):
                self.health.on_silence()
        self.review(now)

    def review(self, now: float) -> None:
        """Bring the link and its routes up to date with each other."""
        due = self._reviewed_at + _REVIEW_SECONDS * (len(self.segments) - 1)
        if self._is_removed:
            return
        if now < due or self._unreviewed:
            self._context.wake_by(max(due, now), self)
            return
        self._reviewed_at = now
        self.link.set_demand(reduce(or_, (each.demand for each in self.segments.values()), Demand()), now)
        self._unreviewed = list(self.segments.values())
        self._review_some(now)

    def on_too_big(self, limit: int, now: float) -> None:
        """The kernel has refused a packet, and takes so many bytes at most."""
        self.link.mtu_search.on_too_big(limit, now)
        self.turn(now)

    def on_timer(self, now: float) -> None:
        self.review(now)

    def on_flow(self, name: int, slot: int, now: float) -> None:
        if segment := self.segments.get(name):
            segment.inflow = slot
            self._steer(segment, now)
        else:
            self._strays[name] = slot, now
            if name in self._retired:
                self.link.engine.set_flow(slot, patience=0)

    def on_message(self, data: bytes, now: float) -> None:
        """Raises MalformedError if the link is of no further use."""
        for each in self.link.mailbox.take(data):
            if self._is_removed:
                return
            try:
                if message := messages.decode(each):
                    self._on_message(message, now)
                else:
                    self.received.unknown_options += 1
            except MalformedError:
                self.received.drop(Drop.MALFORMED, 1)

    def forget(self, idle_since: float, now: float) -> None:
        """Drop the routes whose source has been silent since then, and the flows that never got one."""
        engine = self.link.engine
        for segment in list(self.segments.values()):
            if not segment.is_onward and max(segment.heard, segment.flow_heard_at) < idle_since:
                segment.close(now)
        for name in [name for name, (_, at) in self._strays.items() if now - at > STRAY_SECONDS]:
            engine.remove_flow(self._strays.pop(name)[0])
        self._retired = {name: at for name, at in self._retired.items() if now - at < _RETIRED_SECONDS}

    def tally(self) -> None:
        """Add what the engine has counted since the last time."""
        before, self._tallied = self._tallied, _TALLY(self.link.engine.link_counts(self.link.slot))
        new = {
            name: int(count - old) for name, count, old in zip(_TALLIED, self._tallied, before, strict=True)
        }
        received, sent = self.received, self.sent
        received.packets_received += new["data_received"]
        received.control_received += new["received_packets"] - new["data_received"]
        received.bytes_received += new["received_bytes"] - HEADER_BYTES * new["received_packets"]
        sent.packets_sent += new["data_sent"]
        sent.control_sent += new["sent_packets"] - new["data_sent"]
        sent.bytes_sent += new["sent_bytes"] - HEADER_BYTES * new["sent_packets"]
        sent.top_ups_sent += new["resent"]

    def remove(self, now: float) -> None:
        for segment in list(self.segments.values()):
            segment.close(now, tells_peer=False)
        self.tally()
        self._is_removed = True
        if isinstance(self.link.mailbox, Timed):
            self._context.cancel(self.link.mailbox)
        self.link.engine.remove_link(self.link.slot)

    def _is_dead(self, link: TwoWayLink, now: float) -> bool:
        estimate, seconds = link.controller.loss, now - link.probing_since
        unanswered = 1 - (1 - estimate.loss_rate) ** 2
        if (burst := statistics_of(estimate.model)[1]) > 1:
            unanswered = max(unanswered, 1 - 1 / burst)
        soonest = _SOONEST_DEAD_CALLER if self._accept else _SOONEST_DEAD
        is_sure = (
            link.is_measured and unanswered ** (link.counts["probes"] + self.unanswered_calls) < _DEAD_CHANCE
        )
        needed = max(soonest if is_sure else _LATEST_DEAD, _DEAD_RTTS * link.rtt)
        return link.is_silent and seconds >= needed

    def _review_some(self, now: float) -> None:
        some, self._unreviewed = self._unreviewed[:_ROUTES_A_TURN], self._unreviewed[_ROUTES_A_TURN:]
        if self._unreviewed:
            self._context.wake_by(now + _REVIEW_SECONDS * _ROUTES_A_TURN / 2, Timer(self._review_some))
        for segment in some:
            self._steer(segment, now)

    def _on_message(self, message: Message, now: float) -> None:
        if isinstance(message, AckPolicy):
            if isinstance(self.link, TwoWayLink):
                self.link.on_ack_policy(message)
                self.review(now)
            return
        segment = self.segments.get(message.name)
        if segment:
            segment.heard = now
        if isinstance(message, Opening):
            self._on_opening(segment, message, now)
        elif segment is None:
            if isinstance(message, Note):
                self.received.drop(Drop.NO_ROUTE, 1)
                if not self.link.is_one_way:
                    self.link.mailbox.post(Close(message.name), now)
        elif isinstance(message, Path):
            segment.rest = message
            self._steer(segment, now)
            self.review(now)
        elif isinstance(message, Note):
            segment.owner.on_note(segment, message, now)
        else:
            segment.close(now, tells_peer=False)

    def _on_opening(self, segment: Segment | None, opening: Opening, now: float) -> None:
        if self._accept is None or opening.name % 2:
            raise MalformedError("a route is opened from the wrong end")
        if segment and segment.opening[:5] == opening[:5]:
            if segment.opening != opening:
                segment.opening = opening
                self.review(now)
            return
        if segment:
            segment.close(now, tells_peer=False)
        segment = self._add(opening, False, now)
        if self._accept(segment, now):
            self._steer(segment, now)
            self.review(now)
        else:
            segment.close(now)

    def _add(self, opening: Opening, is_onward: bool, now: float) -> Segment:
        name = opening.name
        segment = Segment(self.link, opening, is_onward, self.received, self.health.name, now)
        self.segments[name], self.unused_since = segment, math.inf
        self.link.set_demand(
            self.link.demand | segment.demand, now
        )  # its first packets cannot await a review
        if name in self._strays:
            segment.inflow = self._strays.pop(name)[0]
        self._retired.pop(name, None)
        segment.after_close.append(self._on_closed)
        return segment

    def _on_closed(self, segment: Segment, now: float) -> None:
        name = segment.opening.name
        del self.segments[name]
        self._retired[name], self.unused_since = now, math.inf if self.segments else now
        self._context.wake_by(now, self)

    def _steer(self, segment: Segment, now: float) -> None:
        if segment.is_open:
            segment.set_limits()
            segment.owner.steer(segment, now)


_TALLIED = (
    "data_received",
    "received_packets",
    "received_bytes",
    "data_sent",
    "sent_packets",
    "sent_bytes",
    "resent",
)
_TALLY = itemgetter(*_TALLIED)
