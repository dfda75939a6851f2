"""The floor: release 0.2.0's scores on the reference paths and loads, which no later core may fall under."""

import json
import pathlib
import statistics
from collections.abc import Iterator
from functools import cache

from tools.scoreboard.promise import Verdict
from tools.scoreboard.scores import Column, Score

FILE = pathlib.Path(__file__).with_name("floor.json")
_SAVED = "share", "in_time", "cost", "whole_frames"
_SHARE_SLACK, _COST_SLACK = 0.03, 1.1  # points of capacity; times the cost
_DELIVERY_SLACK = 0.001  # deliveries that differ by this much count as equal, as does 0.2.0's own worst seed


@cache
def saved() -> dict[str, dict[str, list[float]]]:
    """By row and figure, a value for each seed."""
    return json.loads(FILE.read_text())


def save(scores: list[Score]) -> None:
    lines = []
    for score in scores:
        draws, row = score.draws[Column(score.case.only)], {"seeds": [draw.seed for draw in score.cases]}
        for name in _SAVED:
            if getattr(draws[0], name) is not None:
                row[name] = [round(getattr(each, name), 5) for each in draws]
        lines.append(f"{json.dumps(score.name)}: {json.dumps(row)}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def floor(score: Score) -> Iterator[Verdict]:
    ours, seeds = score.mean(score.case.only), saved()[score.name]
    then = {name: statistics.fmean(values) for name, values in seeds.items()}
    if "share" in then:
        note = f"dropped {ours.dropped:.1%}"
        yield Verdict(
            "a file's share", "share", then["share"], ours.share, then["share"] - _SHARE_SLACK, note=note
        )
        return
    least = min(then["in_time"] - _DELIVERY_SLACK, *seeds["in_time"])
    note = f"longest added {1e3 * ours.longest_added:.0f} ms" if ours.delivered else ""
    yield Verdict("delivered in time", "share", then["in_time"], ours.in_time, least, note=note)
    note = f"back {ours.cost_back:.2f}"
    yield Verdict("cost", "ratio", then["cost"], ours.cost, most=_COST_SLACK * then["cost"], note=note)
    if "whole_frames" in then:
        yield Verdict(
            "whole frames", "share", then["whole_frames"], ours.whole_frames, min(seeds["whole_frames"])
        )
