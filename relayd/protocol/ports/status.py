"""A link's figures as an operator sees them. The names are those of the status JSON."""

import math
from typing import Any

from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.ports.port import Port


def describe(port: Port, neighbour: Neighbour, now: float) -> dict[str, Any]:
    link, session = neighbour.link, port.sessions[neighbour].current
    two_way = link if isinstance(link, TwoWayLink) and link.is_measured else None
    estimate = two_way.controller.loss if two_way and two_way.controller.loss.measured else None
    loss = estimate or link.loss
    rule = link.bulk if link.demand.files or not link.live.recoder.ranks else link.live
    plan = rule.status(link.settings)
    return {
        "state": neighbour.health.state,
        "idle": _finite(now - link.sent_at),
        "keyed": bool(link.settings.keys),
        "cipher": session.cipher if session and link.settings.keys else None,
        "reporting": two_way is not None and not link.is_silent,
        "silent": link.is_one_way or neighbour.health.is_silent,
        "measured": estimate is not None,
        "loss": loss.loss_rate,
        "burst": _finite(loss.mean_burst),
        "planned_loss": link.loss.loss_rate,
        "round_trip": two_way.rtt if two_way else None,
        "queue_delay": two_way.queue_delay if two_way else 0.0,
        "rate_limit": link.rate if link.is_full else link.settings.rate,
        "budget_share": link.live.budget_share,
        "mtu": link.mtu_search.limit,
        "plan": plan and plan._asdict(),
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
