"""A node's flows: those that it passes on or takes in, and those that begin here."""

import math
from dataclasses import dataclass, field

from relayd.native.engine import HEADER, LEAST_MTU, SYMBOL_HEAD, TAG, Engine
from relayd.protocol.core.link import GUARD, Link
from relayd.protocol.core.measurement import has_changed
from relayd.protocol.core.messages import Opening, PathReport, Traffic
from relayd.protocol.core.mtu import BASE_MTU

REFRESH = 25.0  # seconds between a source's openings, which keep its flow, and any NAT on the way, open
QUEUE_SECONDS = 1.0  # that an original may wait for a window
LIVE_BATCH = 64  # symbols, at most. Beyond that, longer vectors cost what fewer spare packets save
_LINGER = 1.0  # seconds: longer than any link reorders
BULK_PATIENCE = 120.0  # seconds: a file outlasts a minute's outage
_REPORT_GAP, _REPORT_CHANGE = 0.2, 1.3  # seconds between a flow's reports, and the change that is worth one
_UNLIMITED = 1 << 30  # bytes
_LEAST_ALLOWANCE = 8  # packets
_ALLOWANCE_RTTS, _ALLOWANCE_SECONDS = 2.0, 0.02  # of the link before, and on top, at the onward link's rate
# `auto` allows a round of each link, so many more of the slowest, and so many mean fades. IP gets twice that.
_MORE_ROUNDS, _FADES, _LEAST_LATENCY, _MOST_LATENCY = 3, 8, 0.02, 10.0
_LOSS_SHARE = 2 / 3  # of what may be lost, for the links to share. The rest is a margin for error
_LATENCY_SHARE = 0.95  # for repair. The rest is for hosts that wake late


def end_of_path(name: int) -> PathReport:
    return PathReport(name, 0, 0xFFFF, 0.0, 0.0, 0.0, 0.0, 0.0)


def latency_of(opening: Opening, path: PathReport) -> float:
    automatic = path.rounds + _MORE_ROUNDS * path.slowest + _FADES * path.fade
    automatic *= 2 if opening.traffic is Traffic.IP else 1
    return opening.latency or min(max(automatic, _LEAST_LATENCY), _MOST_LATENCY)


@dataclass(eq=False)
class Onward:
    """A flow as it leaves this node."""

    link: Link
    opening: Opening  # as the next node was last told it
    rest: PathReport | None = None  # the links after this one
    rest_serial: int = 0

    @property
    def path(self) -> PathReport:
        return self.link.before(self.rest or end_of_path(0)._replace(mtu=BASE_MTU))

    @property
    def allowed_loss(self) -> float:
        """On this link."""
        return _LOSS_SHARE * self.opening.allowed_loss / max(self.opening.hops, 1)


@dataclass(eq=False)
class Inward:
    """A flow as it arrives. Its first packets and its opening may come in either order."""

    link: Link
    name: int
    heard_at: float
    slot: int | None = None  # in the engine
    opening: Opening | None = None
    serial: int = 0
    onward: Onward | None = None  # at a relay
    is_routed: bool = False
    _reported: tuple[PathReport, float] | None = field(default=None, init=False)

    def steer(self, engine: Engine, now: float) -> None:
        """Tell the node before of the path from here on, and give it credit for what that path takes."""
        if self.opening is None:
            return
        path = end_of_path(self.name)
        if self.onward:
            path = self.onward.path._replace(name=self.name)
        last, sent_at = self._reported or (None, -math.inf)
        is_news = last is None or last[:3] != path[:3] or _differ(last, path)
        if is_news and now - sent_at >= _REPORT_GAP * (last is not None and last[:3] == path[:3]):
            self._reported = path, now
            self.link.send(path)
        if self.slot is not None:
            engine.set_flow(self.slot, allowance=self._allowance(), **limits_of(self.opening))

    def _allowance(self) -> float:
        if not (self.onward and self.opening):
            return 0
        controller = self.onward.link.controller
        if self.opening.traffic is Traffic.UDP or (self.opening.traffic is Traffic.IP and controller.is_free):
            return _UNLIMITED if controller.is_free else QUEUE_SECONDS / 2 * controller.bandwidth
        seconds = _ALLOWANCE_RTTS * self.link.rtt + _ALLOWANCE_SECONDS
        return (
            max(controller.pacing_rate, controller.bandwidth) * seconds
            + _LEAST_ALLOWANCE * controller.packet_bytes
        )


class Source:
    """A flow that begins here."""

    def __init__(self, engine: Engine, link: Link, opening: Opening, end: int, now: float) -> None:
        """`end` has its datagrams, or is -1 for a file."""
        self.onward, self.slot = Onward(link, opening), engine.add_flow()
        self._engine, self._wanted, self._opened_at = engine, opening, -math.inf
        self.steer(now)
        engine.route(self.slot, link.slot, opening.name, end, False)

    def symbol_size(self, batch_size: int) -> int:
        """There is room for a coefficient for each symbol of a batch."""
        return max(self.onward.path.mtu, LEAST_MTU) - HEADER - TAG - SYMBOL_HEAD - batch_size

    def steer(self, now: float) -> None:
        onward, path = self.onward, self.onward.path
        latency = latency_of(self._wanted, path)
        opening = self._wanted._replace(hops=path.hops, latency=latency)
        told = onward.opening
        if (
            told.hops != path.hops
            or has_changed(told.latency, latency, 2)
            or now - self._opened_at >= REFRESH
        ):
            onward.opening, self._opened_at = opening, now
            onward.link.send(opening)
        latency = max(_LATENCY_SHARE * latency - path.hops * GUARD, 0)
        span = _batch_span(latency, path)
        if opening.traffic is Traffic.BULK:
            latency = 0 if onward.link.is_fixed else math.inf
        self._engine.set_flow(
            self.slot, latency=latency, batch_span=span, batch_size=LIVE_BATCH,
            symbol_size=self.symbol_size(LIVE_BATCH), delay=path.delay, **limits_of(opening),
        )  # fmt: skip


def limits_of(opening: Opening) -> dict[str, float]:
    is_bulk = opening.traffic is Traffic.BULK
    patience = BULK_PATIENCE if is_bulk else opening.latency + QUEUE_SECONDS
    return {"is_bulk": is_bulk, "patience": patience, "linger": _LINGER}


def _batch_span(latency: float, path: PathReport) -> float:
    """A batch's symbols share the first one's deadline, so a short batch leaves more time for rounds.

    With no time for any, a long one needs fewer spare packets for each symbol.
    """
    return latency * (0.25 if path.slowest < 0.6 * latency else 0.5 if path.fade else 0.9)


def _differ(old: PathReport, new: PathReport) -> bool:
    floor = _LEAST_LATENCY / 10
    return any(
        has_changed(a + floor, b + floor, _REPORT_CHANGE) for a, b in zip(old[3:], new[3:], strict=True)
    )
