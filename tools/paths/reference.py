"""Named paths of the kinds that relayd is for. They are samples: tune on the random ones."""

from dataclasses import replace

from relayd.lab.channel import Impairment
from relayd.planning import independent
from tools.paths.model import Hop, Path


def hop(megabits: float | None, delay_ms: float, loss_percent: float, queue: float, **more: float) -> Hop:
    rate = megabits and megabits * 1e6 / 8
    link = replace(Impairment(independent(loss_percent / 100), delay_ms / 1e3, 0, rate, queue), **more)
    return Hop(link, link)


_ACCESS, _SATELLITE = hop(50, 2, 10, 0.25), hop(20, 300, 2, 0.25)
_NARROW_BACK = _SATELLITE._replace(back=replace(_SATELLITE.back, rate=8000, queue=1.0))


def _middle(outer: Hop, middle: Hop) -> Path:
    return Path((outer, middle, outer))


REFERENCE = {
    "satellite": _middle(_ACCESS, _SATELLITE),
    "narrow way back": Path((_NARROW_BACK, _ACCESS)),
    "slow radio": Path((hop(0.064, 20, 10, 2),) * 3),
    "very slow radio": Path((hop(0.0096, 50, 10, 8),) * 2, share_wanted=0.75),
    "one channel": Path((hop(6, 1, 15, 0.1),) * 3, one_channel=True),
    "short queue": _middle(hop(None, 10, 10, 0), hop(10, 10, 10, 0.005)),
    "policer": _middle(hop(None, 10, 5, 0), hop(10, 10, 5, 0.03, policer=True)),
    "jitter": _middle(hop(20, 10, 5, 0.2), hop(20, 10, 5, 0.2, jitter=0.03)),
    "uneven": Path(tuple(hop(10, 5, loss, 0.1) for loss in (2, 35, 5))),
}
