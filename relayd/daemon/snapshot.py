"""A node's state as plain data. `/status` serves it as it is, and the metrics are made from it."""

import math
from dataclasses import asdict
from typing import Any, TypeAlias

from relayd import __version__
from relayd.native import field
from relayd.protocol.node import Node, Side
from relayd.protocol.sender import LinkSender

Snapshot: TypeAlias = dict[str, Any]
DIRECTIONS = ("forward", "return")

_ADDITIVE = ("queue_packets", "sent_bytes")  # of a link's figures; the rest describe the busiest link


def take(role: str, node: Node, now: float) -> Snapshot:
    senders = node.senders()
    links = [senders[:1] if role in ("send", "relay", "entry") else [], senders[1:]]
    return {
        "role": role,
        "version": __version__,
        "kernel": field.kernel(),
        "totals": {
            "workers": 1,
            "flows": node.flow_count,
            "peers": len(node.peers[Side.LISTEN]),
            "memory_bytes": node.context.memory.used,
            "files": asdict(node.files),
        },
        "traffic": {name: asdict(traffic) for name, traffic in zip(DIRECTIONS, node.traffic, strict=True)},
        "links": {name: _of_senders(each, now) for name, each in zip(DIRECTIONS, links, strict=True) if each},
    }


def merge(snapshots: list[Snapshot]) -> Snapshot:
    """Several workers as one node."""
    links = {
        name: [each["links"][name] for each in snapshots if name in each["links"]] for name in DIRECTIONS
    }
    return snapshots[0] | {
        "totals": _sum([each["totals"] for each in snapshots]),
        "traffic": _sum([each["traffic"] for each in snapshots]),
        "links": {name: _busiest(each) for name, each in links.items() if each},
    }


def _sum(items: list[Any]) -> Any:
    if isinstance(items[0], dict):
        return {key: _sum([item[key] for item in items]) for key in items[0]}
    return [sum(column) for column in zip(*items, strict=True)] if isinstance(items[0], list) else sum(items)


def _busiest(links: list[dict[str, Any]]) -> dict[str, Any]:
    busiest = max(links, key=lambda link: link["sent_bytes"])
    return busiest | {key: sum(link[key] for link in links) for key in _ADDITIVE}


def _of_senders(senders: list[LinkSender], now: float) -> dict[str, Any]:
    """Return traffic has a link for each peer. The one described is the busiest of those in use."""
    latest = max(sender.monitor.sent_at for sender in senders)
    in_use = [sender for sender in senders if sender.monitor.sent_at >= latest - 5]
    return _describe(max(in_use, key=lambda sender: sender.monitor.sent_bytes), now) | {
        "queue_packets": sum(sender.scheduler.packets for sender in senders),
        "sent_bytes": sum(sender.monitor.sent_bytes for sender in senders),
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _describe(sender: LinkSender, now: float) -> dict[str, Any]:
    monitor, planner, scheduler = sender.monitor, sender.planner, sender.scheduler
    pressures = scheduler.files, scheduler.live
    fit = monitor.estimator if monitor.estimator.measured else sender.loss
    return {
        "keyed": bool(sender.settings.keys),
        "reporting": monitor.reporting,
        "silent": monitor.silent,
        "measured": monitor.estimator.measured,
        "loss": fit.loss_rate,
        "burst": _finite(fit.mean_burst),
        "planned_loss": sender.loss.loss_rate,
        "round_trip": monitor.round_trip.mean if monitor.reporting else None,
        "queue_delay": monitor.governor.gauge.queue,
        "rate_limit": _finite(scheduler.rate),
        "budget_share": min(each.share if each.held_back(now) else 1.0 for each in pressures),
        "plan": planner
        and {
            "histogram": planner.counts,
            "recoding_numbers": planner.numbers,
            "predicted_rank": planner.predicted_rank,
            "budget_asked": planner.asked,
            "budget_spent": planner.spent,
            "interleave": planner.depth,
        },
    }
