"""The promise, line by line: what relayd must reach beside the bare link. docs/scoreboard.md states it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tools.scoreboard.figures import Figures
from tools.scoreboard.model import Carrier, Live
from tools.scoreboard.scores import Score

_FILE, _FILE_AIM = 0.90, 0.97  # of the better of bare Cubic and BBR
_TUN, _TUN_AIM = 0.85, 0.93  # of bare Cubic
_DELIVERY_SLACK, _DELIVERY_AIM = 0.003, 0.999
_ADDED, _ADDED_WHEN_HARD, _ADDED_AIM = 0.025, 0.08, 0.005  # seconds; hard is a narrow link, or reordering
_NARROW = 128e3 / 8  # bytes a second
_CLEAN = 0.99  # the share that a bare link must deliver for its delay to be the measure
_SUM_AIM = 0.90  # of several paths
_QUEUE_AIM, _THIN_AIM = 1 / 2, 1 / 3  # of the bare link's delay
_FILLS = 0.85  # of the capacity. Cubic gets 0.96 at most, since headers take the rest


class Verdict(NamedTuple):
    line: str
    unit: str  # "share", "seconds" or "ratio"
    beside: float | None  # the bare link's figure, or whatever else relayd is held against
    ours: float | None
    least: float | None = None
    most: float | None = None
    aim: float | None = None
    note: str = ""

    @property
    def held(self) -> bool | None:
        """None where the figures are only shown."""
        if self.least is None and self.most is None:
            return None
        least, most = self.least or 0, math.inf if self.most is None else self.most
        return self.ours is not None and least - 1e-9 <= self.ours <= most + 1e-9


def soundness(score: Score) -> Iterator[Verdict]:
    """Lines that appear only when they are broken."""
    for failure in score.failures:
        yield Verdict("every run ends well", "ratio", None, 1, most=0, note=failure)
    if faults := sum(each.faults for draws in score.draws.values() for each in draws):
        yield Verdict("nothing repeated or changed", "ratio", None, faults, most=0)


def promise(score: Score) -> Iterator[Verdict]:
    case = score.case
    if isinstance(case.load, Live):
        yield from _live(score)
    elif case.load.thin:
        yield _thin(score)
    elif len(case.paths) == 1:
        yield from _bulk(score)
    if len(case.paths) > 1:
        yield _several_paths(score)


def _timed(**carriers: Figures) -> str:
    """How long each took, if all of its draws finished; or else its share."""
    return ", ".join(
        f"{name} {each.seconds:.3g} s" if each.finished == 1 else f"{name} {each.share:.0%}"
        for name, each in carriers.items()
    )


def _cost(ours: Figures) -> str:
    return f"cost {ours.cost:.2f}, back {ours.cost_back:.2f}" if ours.cost is not None else ""


def _cubic_queues(score: Score) -> bool:
    """Where random loss keeps Cubic from filling the link, it makes no queue to compare with."""
    is_lossy = any(hop.forward.loss_rate for hop in score.case.paths[0])
    return not is_lossy or score.mean(Carrier.CUBIC).share >= _FILLS


def _bulk(score: Score) -> Iterator[Verdict]:
    cubic, bbr, file, tun = map(score.mean, (Carrier.CUBIC, Carrier.BBR, Carrier.FILE, Carrier.TUN))
    best, bare = max(cubic.share, bbr.share), cubic.share
    note = f"{_timed(Cubic=cubic, BBR=bbr, file=file)}; {_cost(file)}"
    yield Verdict("file", "share", best, file.share, _FILE * best, aim=_FILE_AIM * best, note=note)
    note = f"{_timed(tun=tun)}; {_cost(tun)}"
    yield Verdict("TCP in --tun", "share", bare, tun.share, _TUN * bare, aim=_TUN_AIM * bare, note=note)
    queue = Verdict("queue under a file", "seconds", cubic.queue, file.queue)
    yield queue._replace(most=cubic.queue, aim=_QUEUE_AIM * cubic.queue) if _cubic_queues(score) else queue


def _thin(score: Score) -> Verdict:
    bare, ours = score.mean(Carrier.CUBIC), score.mean(Carrier.TUN)
    note = f"delivered {bare.delivered:.1%} and {ours.delivered:.1%}"
    verdict = Verdict("thin flow, 95th percentile", "seconds", bare.slow, ours.slow, note=note)
    is_judged = bare.slow is not None and _cubic_queues(score)
    return verdict._replace(most=bare.slow, aim=_THIN_AIM * bare.slow) if is_judged else verdict


def _live(score: Score) -> Iterator[Verdict]:
    bare, ours = max(score.means(Carrier.UDP), key=lambda each: each.delivered), score.mean(Carrier.TUNNEL)
    links = [hop.forward for path in score.case.paths for hop in path]
    is_narrow = any((link.mean_rate or math.inf) < _NARROW for link in links)
    note = _cost(ours)
    if ours.whole_key_frames is not None:
        note += f"; whole key frames {bare.whole_key_frames:.0%} and {ours.whole_key_frames:.0%}"
    least = bare.delivered - _DELIVERY_SLACK
    yield Verdict(
        "live, delivered", "share", bare.delivered, ours.delivered, least, None, _DELIVERY_AIM, note
    )
    delay = Verdict("live, median delay", "seconds", bare.median, ours.median)
    if bare.delivered > _CLEAN:
        added = _ADDED_WHEN_HARD if is_narrow or any(link.jitter for link in links) else _ADDED
        delay = delay._replace(most=bare.median + added, aim=bare.median + _ADDED_AIM)
    yield delay
    if is_narrow and bare.standing is not None:
        most = bare.standing + _ADDED_WHEN_HARD
        yield Verdict("live, standing queue", "seconds", bare.standing, ours.standing, most=most)


def _several_paths(score: Score) -> Verdict:
    """Beside relayd itself, on each path alone."""
    if isinstance(score.case.load, Live):
        best = max(each.delivered for each in score.means(Carrier.TUNNEL, alone=True))
        return Verdict("several paths", "share", best, score.mean(Carrier.TUNNEL).delivered, best)
    alone = [each.goodput for each in score.means(Carrier.FILE, alone=True)]
    best, ours = (goodput / (sum(alone) or 1) for goodput in (max(alone), score.mean(Carrier.FILE).goodput))
    return Verdict("several paths", "share", best, ours, best, aim=_SUM_AIM, note="of the sum of each alone")
