"""Checks the source addresses of the IP packets that come out of a tunnel against the host's routes.

This is reverse path filtering (RFC 3704). Linux has it only for IPv4, and by default it is off or loose.
"""

import ipaddress
import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from enum import Enum, auto

log = logging.getLogger(__name__)

# Seconds for which the host's answer is used, and for which the engine then goes by a verdict on an address.
# So a changed route takes effect within a second.
ROUTE_LIFE, LEASE = 0.75, 0.25


class Route(Enum):
    """Where the host sends its packets for an address."""

    DEVICE = auto()  # into the tunnel's device
    ELSEWHERE = auto()  # to itself, or out of another device by a route other than the default
    UNKNOWN = auto()  # it has no route, or only a default route out of another device


def no_routes(address: bytes) -> Route:
    """For a node that has no host, as in a simulation."""
    return Route.UNKNOWN


class SourceRoutes:
    """The routes to the sources that one far end has used lately, and which of those were refused.

    It holds up to `most` sources, and looks each up once in ROUTE_LIFE. Only half that many new ones are
    looked up in that time, so a flood of them costs little, and cannot push out one that is in use.
    """

    def __init__(self, look_up: Callable[[bytes], Route], most: int) -> None:
        self._look_up, self._most = look_up, most
        self._routes: OrderedDict[bytes, tuple[Route, float]] = OrderedDict()  # with when each expires
        self._logged: dict[bytes, str] = {}  # of those sources, the refused, with the reason
        self._new_left, self._period_end = 0, -math.inf

    def route_to(self, source: bytes, now: float, is_urgent: bool = False) -> Route | None:
        """None if there have been too many new sources just now, unless this one is urgent."""
        known = self._routes.get(source)
        if known is None and not (is_urgent or self._may_add(now)):
            return None
        if known is None or now >= known[1]:
            known = self._routes[source] = self._look_up(source), now + ROUTE_LIFE
        self._routes.move_to_end(source)
        if len(self._routes) > self._most:
            self._logged.pop(self._routes.popitem(last=False)[0], None)
        return known[0]

    def judge(self, source: bytes, refusal: str | None, origin: Callable[[], str]) -> bool:
        """Take the verdict on a source that was just looked up, and log it if it is a new refusal."""
        if refusal is None:
            self._logged.pop(source, None)
        elif self._logged.get(source) != refusal:
            self._logged[source] = refusal
            log.warning(
                "refusing the address %s from %s: %s", ipaddress.ip_address(source), origin(), refusal
            )
        return refusal is None

    def _may_add(self, now: float) -> bool:
        if now >= self._period_end:
            self._new_left, self._period_end = self._most // 2, now + ROUTE_LIFE
        self._new_left -= 1
        if self._new_left == -1:
            log.warning("refusing new source addresses: more than %d came in a second", self._most // 2)
        return self._new_left >= 0
