"""A node's state as plain data. `/status` serves it as it is, and the metrics are made from it."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

from relayd import __version__
from relayd.daemon.values import Next
from relayd.native import field
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.node import Node
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Port
from relayd.protocol.ports.status import describe
from relayd.protocol.tracing.far_end import FarEnd

Snapshot: TypeAlias = dict[str, Any]
DIRECTIONS = ("forward", "return")

_IN_USE = 5.0  # seconds: a link that sent this shortly before the latest one is still in use
_ADDITIVE = ("queue_packets", "sent_bytes")  # of a link's figures; the rest describe the busiest link


def take(role: str, node: Node, now: float, nexts: Sequence[Next] = (), pumped: int = 0) -> Snapshot:
    """`pumped` counts the packets that have passed between the sockets and the engine with no Python."""
    traffics = node.traffic
    paths = [_describe_path(port, now) for port in node.paths]
    links = paths, _describe_peers(node.listen, now)
    far_ends = [_describe_far_end(each) for each in node.far_ends]
    return {
        "role": role,
        "version": __version__,
        "kernel": field.kernel(),
        "totals": {
            "workers": 1,
            "flows": node.flow_count,
            "peers": len(node.listen.peers),
            "memory_bytes": node.engine.memory(),
            "fast_path_packets": pumped,
            "files": asdict(node.files),
            "bytes_arrived": node.bytes_arrived,
        },
        "traffic": {name: asdict(traffic) for name, traffic in zip(DIRECTIONS, traffics, strict=True)},
        "links": {name: _busiest(each) for name, each in zip(DIRECTIONS, links, strict=True) if each},
        "far_end": max(far_ends, key=_hope, default=None),
        "paths": [
            {"next": str(next_), "up": up, "far_end": far_end} | path
            for next_, path, up, far_end in zip(nexts, paths, node.paths_up(now), far_ends, strict=True)
        ]
        if len(nexts) > 1
        else [],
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
        "far_end": min((each["far_end"] for each in snapshots if each["far_end"]), key=_hope, default=None),
        "paths": [_busiest(list(each)) for each in zip(*(each["paths"] for each in snapshots), strict=True)],
    }


def _sum(items: list[Any]) -> Any:
    if isinstance(items[0], dict):
        return {key: _sum([item[key] for item in items]) for key in items[0]}
    return [sum(column) for column in zip(*items, strict=True)] if isinstance(items[0], list) else sum(items)


def _busiest(links: list[dict[str, Any]]) -> dict[str, Any]:
    """Of those in use. There is a link for each path, for each peer and for each worker."""
    idle = [math.inf if link["idle"] is None else link["idle"] for link in links]
    in_use = [link for link, seconds in zip(links, idle, strict=True) if seconds <= min(idle) + _IN_USE]
    busiest = max(in_use, key=lambda link: link["sent_bytes"])
    return busiest | {key: sum(link[key] for link in links) for key in _ADDITIVE}


def _describe_far_end(far_end: FarEnd) -> dict[str, Any]:
    return {"up": far_end.is_up, "hops": far_end.hops, "problem": far_end.problem}


def _hope(far_end: dict[str, Any]) -> int:
    """A node has the best of its paths, and the worst of its workers."""
    return (False, None, True).index(far_end["up"])


def _describe_path(port: NextPort, now: float) -> dict[str, Any]:
    """Its bytes count on when the next node restarts, and so gets a new link."""
    return _describe_link(port, port.neighbour, now) | {"sent_bytes": port.bytes_sent}


def _describe_peers(port: Port, now: float) -> list[dict[str, Any]]:
    return [_describe_link(port, each, now) for each in port.neighbours() if not each.link.is_one_way]


def _describe_link(port: Port, neighbour: Neighbour, now: float) -> dict[str, Any]:
    waiting = neighbour.link.engine.waiting(neighbour.link.slot)
    return describe(port, neighbour, now) | {"queue_packets": waiting, "sent_bytes": neighbour.bytes_sent}
