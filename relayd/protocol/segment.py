"""A route's crossing of one link, as one of that link's nodes sees it.

A route leads from a source through any relays to a sink, and carries notes and a flow of batches each way.
If it breaks anywhere it is closed everywhere, and its source opens it again.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from relayd.protocol.link.link import Demand, Link
from relayd.protocol.link.measurement import has_changed
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire.messages import (
    NO_BATCH,
    NO_PATH,
    UNKNOWN_PATH,
    Close,
    Note,
    Opening,
    Path,
    PathFlag,
    RouteKind,
)

QUEUE_SECONDS = 1.0  # that an original may wait for a window
QUEUE_TIME = 5.0  # seconds at most: longer than a radio link stalls, and about when a call gives up
FILE_PATIENCE = 120.0  # seconds for which a file's batch waits: it outlasts a minute's outage
_LINGER = 1.0  # seconds for which a finished batch is remembered: longer than any link reorders
_SLACK = 0.25  # seconds by which a batch may be given up or forgotten late, so that those cost few wakes
# `auto` allows a round of each link, so many more of the slowest, and so many mean fades. IP gets twice that,
# since TCP takes a loss worse than a wait.
_MORE_ROUNDS, _FADES, _IP_LATENCY = 3, 8, 2
_LEAST_LATENCY, _BLIND_LATENCY, _MOST_LATENCY = 0.02, 0.05, 10.0  # seconds; the second with no way back
_LOSS_SHARE = 2 / 3  # of what may be lost, for the links to share. The rest is a margin for error
_REPORT_GAP, _REPORT_CHANGE = 0.2, 1.3  # seconds between reports of a path, and the change that is worth one
_REPORT_BYTES, _CONTROL_SHARE = 130, 0.02  # of one with its ACK; and of a slow link's rate, for those
_URGENT_ALWAYS = PathFlag.FIXED | PathFlag.ONE_WAY | PathFlag.UNKNOWN
_URGENT = _URGENT_ALWAYS | PathFlag.SILENT | PathFlag.PROBING


class Rows(NamedTuple):
    """A batch that has ended. A row is a coefficient for each of its symbols, and then a payload."""

    number: int
    label: int
    size: int
    rank: int
    is_whole: bool
    data: bytes  # its rows end to end, each as long as the longest. If it is whole, only its symbols

    @property
    def payload_bytes(self) -> int:
        return len(self.data) // self.rank - (0 if self.is_whole else self.size) if self.rank else 0

    @property
    def rows(self) -> list[bytes]:
        step, data = len(self.data) // (self.rank or 1), self.data
        parts = [data[index * step : (index + 1) * step] for index in range(self.rank)]
        return list(map(bytes.__add__, _unit_vectors(self.size), parts)) if self.is_whole else parts


@lru_cache(maxsize=4)
def _unit_vectors(size: int) -> list[bytes]:
    return [(bytes(index) + b"\1").ljust(size, b"\0") for index in range(size)]


class Owner:
    """What a route is at this node. As it stands, one that the node has no use for."""

    def on_note(self, segment: "Segment", note: Note, now: float) -> None:
        """May raise MalformedError."""
        segment.received.drop(Drop.UNKNOWN_TYPE, 1)

    def on_rows(self, segment: "Segment", batch: Rows, now: float) -> None:
        """For a flow that was routed to rows."""

    def steer(self, segment: "Segment", now: float) -> None:
        """Its link, its path or its opening may have changed, or its flow has begun to arrive."""

    def on_closed(self, segment: "Segment", now: float) -> None:
        """Whichever side closed it."""


_NO_OWNER = Owner()


class Segment:
    def __init__(
        self,
        link: Link,
        opening: Opening,
        is_onward: bool,
        received: Traffic,
        peer: Callable[[], str],
        now: float,
    ) -> None:
        """It `is_onward` if this node opened it, so that it leads away from the source."""
        self.link, self.opening, self.is_onward, self.received = link, opening, is_onward, received
        self.owner, self.peer, self.heard = _NO_OWNER, peer, now
        self.is_open, self.is_routed = True, False  # the latter is of the flow that arrives
        self.inflow: int | None = None  # these two are slots in the engine
        self.outflow: int | None = None  # at an end; at a relay, the other segment's inflow leaves here
        self.rest = NO_PATH if link.is_one_way else UNKNOWN_PATH  # the links beyond this one
        self.before = NO_PATH  # the links on this node's other side
        self.after_close: list[Callable[[Segment, float], None]] = []
        self._end = -1  # the slot of the tunnel's end that feeds `outflow`
        self._engine, self._told, self._told_at = link.engine, UNKNOWN_PATH, -math.inf

    @property
    def path(self) -> Path:
        """From this node to the end on this side."""
        return self.link.path.then(self.rest)

    @property
    def can_send(self) -> bool:
        return self.is_open and (self.is_onward or not self.link.is_one_way)

    @property
    def has_queued_datagrams(self) -> bool:
        return self._end >= 0 and self._engine.end_counts(self._end)["queued_bytes"] > 0

    @property
    def flow_heard_at(self) -> float:
        """When its flow last brought a symbol."""
        return -math.inf if self.inflow is None else self._engine.flow_counts(self.inflow)["heard_at"]

    @property
    def latency(self) -> float:
        return latency_of(self.opening, self.before.then(self.path))

    @property
    def demand(self) -> Demand:
        opening = self.opening
        if opening.kind is RouteKind.TRACE or (opening.kind is RouteKind.FILE and not self.is_onward):
            return Demand(routes=1)
        is_blind = self.is_onward and (opening.is_one_way or self.link.is_one_way)
        demand = Demand(1, 1, field=opening.field, batch_size=opening.batch_size, mtu=opening.mtu)
        demand = demand._replace(blind_mtu=opening.blind_mtu, mtu=0) if is_blind else demand
        if opening.kind is RouteKind.FILE:
            return demand
        whole = self.before.then(self.path)
        hops = max(whole.hops, opening.hops if whole.flags & (PathFlag.ONE_WAY | PathFlag.UNKNOWN) else 0)
        return demand._replace(
            files=0, latency=latency_of(opening, whole), is_elastic=opening.kind is RouteKind.IP,
            allowed_loss=_LOSS_SHARE * opening.allowed_loss / hops,
        )  # fmt: skip

    def send_opening(self, opening: Opening, now: float) -> None:
        self.opening = opening._replace(name=self.opening.name)
        self.link.mailbox.post(self.opening, now)

    def send_note(self, kind: int, content: bytes, now: float, oldest: int = NO_BATCH) -> None:
        if self.can_send:
            if self.link.is_one_way:  # the next node may have joined late
                self.send_opening(self.opening, now)
            self.link.mailbox.post(Note(self.opening.name, kind, oldest, content), now)

    def tell_path(self, path: Path, now: float) -> None:
        """Tell the neighbour of the links on this node's other side, if they have changed enough."""
        self.before, told = path, self._told
        if self.link.is_one_way or not self.is_open:
            return
        gap = max(_REPORT_GAP, _REPORT_BYTES / (_CONTROL_SHARE * self.link.rate))
        if _urgent_part(told) != _urgent_part(path) or (now - self._told_at >= gap and _differ(told, path)):
            self._told, self._told_at = path, now
            self.link.mailbox.post(path._replace(name=self.opening.name), now)

    def route(self, onward: "Segment | None" = None, end: int = -1) -> None:
        """Send the flow that arrives on to another segment, to a tunnel's end, or else to rows."""
        if self.inflow is not None and not self.is_routed:
            self.is_routed = True
            link, name = (onward.link.slot, onward.opening.name) if onward else (-1, 0)
            self._engine.route(self.inflow, link, name, end, not onward and end < 0)

    def start_outflow(self, end: int = -1) -> int:
        """With the datagrams of that end, or else with the batches that are written to it."""
        self.outflow, self._end = self._engine.add_flow(), end
        self.set_limits()
        self._engine.route(self.outflow, self.link.slot, self.opening.name, end, False)
        return self.outflow

    def set_limits(self) -> None:
        is_bulk = self.opening.kind is RouteKind.FILE
        patience = FILE_PATIENCE if is_bulk else self.latency + QUEUE_SECONDS
        for flow in (self.inflow, self.outflow):
            if flow is not None:
                self._engine.set_flow(
                    flow,
                    is_bulk=is_bulk,
                    field=self.opening.field,
                    patience=patience,
                    queue_time=QUEUE_TIME,
                    linger=_LINGER,
                    slack=_SLACK,
                )

    def oldest_batch(self, at_most: int) -> int:
        """The first of the route's batches that this node still holds."""
        flows = (flow for flow in (self.inflow, self.outflow) if flow is not None)
        return int(min([at_most, *map(self._engine.oldest_batch, flows)]))

    def close(self, now: float, tells_peer: bool = True) -> None:
        if not self.is_open:
            return
        if tells_peer and self.can_send:
            self.link.mailbox.post(Close(self.opening.name), now)
        self.is_open = False
        for flow in (self.inflow, self.outflow):
            if flow is not None:
                self._engine.remove_flow(flow)
        self.inflow = self.outflow = None
        for action in self.after_close:
            action(self, now)
        self.owner.on_closed(self, now)


def latency_of(opening: Opening, path: Path) -> float:
    if opening.latency:
        return opening.latency
    needed = path.rounds + _MORE_ROUNDS * path.slowest + _FADES * path.fade
    least = _BLIND_LATENCY if path.flags & PathFlag.ONE_WAY else _LEAST_LATENCY
    return min(max(needed * (_IP_LATENCY if opening.kind is RouteKind.IP else 1), least), _MOST_LATENCY)


def _urgent_part(path: Path) -> tuple[int, int, PathFlag]:
    """While a route is still opening, each further link of it is not worth a report on all those before."""
    if path.flags & PathFlag.UNKNOWN:
        return 0, path.mtu, path.flags & _URGENT_ALWAYS
    return path.hops, path.mtu, path.flags & _URGENT


def _differ(old: Path, new: Path) -> bool:
    floor = _LEAST_LATENCY / 10
    times = [*zip(old[4:8], new[4:8], strict=True), (old.delay + old.repair, new.delay + new.repair)]
    is_other = (old.hops, old.flags, old.batch_size) != (new.hops, new.flags, new.batch_size)
    return is_other or any(has_changed(a + floor, b + floor, _REPORT_CHANGE) for a, b in times)
