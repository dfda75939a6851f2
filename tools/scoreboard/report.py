"""The scoreboard as text and as JSON."""

from collections import Counter
from typing import Any, NamedTuple

from tools.scoreboard.promise import Verdict
from tools.scoreboard.scores import Score
from tools.scoreboard.suites import Suite

_COLUMNS = "{:30}{:27}{:>9}{:>9}{:>11}{:>9}  {:9} {}"
_MARKS = {True: "held", False: "NOT HELD", None: ""}


class Judged(NamedTuple):
    score: Score
    verdicts: list[Verdict]


def _figure(value: float | None, unit: str) -> str:
    if value is None:
        return "-"
    if unit == "seconds":
        return f"{1e3 * value:.0f} ms"
    if unit == "share":
        return f"{value:.2%}" if 0.99 < value < 1 else f"{value:.1%}"
    return f"{value:.2f}"


def heading(suite: Suite) -> str:
    return _COLUMNS.format("row (draws)", "line", suite.beside, "relayd", "must hold", "aim", "", "").rstrip()


def lines(row: Judged) -> list[str]:
    printed, name = [], f"{row.score.name} ({len(row.score.cases)})"
    for each in row.verdicts:
        beside, ours, least, most, aim = (
            _figure(value, each.unit) for value in (each.beside, each.ours, each.least, each.most, each.aim)
        )
        bound = f">= {least}" if each.least is not None else f"<= {most}" if each.most is not None else "-"
        cells = "" if printed else name, each.line, beside, ours, bound, aim, _MARKS[each.held], each.note
        printed.append(_COLUMNS.format(*cells).rstrip())
    return printed


def conclusion(suite: Suite, rows: list[Judged]) -> tuple[bool, list[str]]:
    """Whether the suite is held, and the lines that sum it up."""
    judged = [each for row in rows for each in row.verdicts if each.held is not None]
    held = Counter(each.line for each in judged if each.held)
    text = [
        f"{line}: {_MARKS[held[line] == count]} ({held[line]} of {count} rows hold it)"
        for line, count in Counter(each.line for each in judged).items()
    ]
    text += suite.summarise([row.score for row in rows])
    if suite.needed is None:
        return held.total() == len(judged), text
    draws = {draw for row in rows for draw in row.score.cases}
    missed = {draw for row in rows for draw in row.score.cases if False in (v.held for v in row.verdicts)}
    good = len(draws - missed)
    text.append(f"{good} of {len(draws)} draws held every line, and {suite.needed:.0%} must")
    return good / len(draws) >= suite.needed, text


def as_json(row: Judged) -> dict[str, Any]:
    score = row.score
    return {
        "draws": [draw._asdict() for draw in score.cases],
        "figures": {
            str(column): [{k: v for k, v in each._asdict().items() if v is not None} for each in draws]
            for column, draws in score.draws.items()
        },
        "lines": [each._asdict() | {"held": each.held} for each in row.verdicts],
    }
