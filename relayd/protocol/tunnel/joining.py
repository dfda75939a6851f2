"""Finds out whether an entry's paths all lead to one exit. If not, the last one given is the one used."""

import logging
import math

from relayd.protocol.settings import LAST_PATH_GRACE
from relayd.protocol.tunnel.leg import Leg

log = logging.getLogger(__name__)

_SURE = 2.0  # seconds for which a path must name another exit, since one that restarts gets a new name


def join(legs: list[Leg], leg: Leg, far_end: int, started: float, now: float) -> None:
    """A note has come on that leg, from an exit of that name."""
    is_first, leg.far_end = leg.heard == -math.inf, far_end
    answered = [each for each in legs if each is leg or each.heard > -math.inf]
    reference = answered[-1]
    if reference is not legs[-1] and now - started < LAST_PATH_GRACE:
        return
    if leg is reference and is_first:  # it outranks those that answered before it
        for each in legs:
            each.is_joined = each.far_end == far_end
    if leg.is_joined or far_end == reference.far_end:
        leg.is_joined, leg.is_foreign, leg.differs_since = True, False, math.inf
        return
    leg.differs_since = min(leg.differs_since, now)
    if reference.heard - leg.differs_since > _SURE and not leg.is_foreign:
        leg.is_foreign, numbers = True, (legs.index(leg) + 1, legs.index(reference) + 1)
        log.warning(
            "--next %d and %d lead to different exits, or workers of one; only the last is used", *numbers
        )
