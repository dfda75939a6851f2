"""Draw the README's picture from a benchmark's results: relayd beside its peers, on the same links."""

import argparse
import json
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tools.bench.report import Rows
from tools.bench.tunnel import COST, DELIVERED, OURS, PLAIN, TAIL
from tools.bench.video import FRAMES, INTACT

STREAM, VIDEO = ("tunnel", "20% loss, 1 ms a hop"), ("video", "Video at 10% loss")
_ENOUGH = 99.0  # percent. A carrier that delivers less is not comparable in delay or cost, so it is greyed


def rows_of(results: dict[str, Any], section: str, title: str) -> Rows:
    for table in results["sections"].get(section, {}).get("tables", ()):
        if table["title"] == title:
            return {name.rpartition(": ")[2]: row for name, row in table["rows"].items()}
    raise LookupError(f'it has no table "{title}"; run `python -m tools.bench tunnel video`')


def draw(results: dict[str, Any]) -> Figure:
    stream, video = rows_of(results, *STREAM), rows_of(results, *VIDEO)
    stream = {name: row for name, row in stream.items() if TAIL in row}
    video = {name: row for name, row in video.items() if "--" not in name}  # relayd's defaults alone
    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(len(stream) + 2, len(video) + 2))
    top.suptitle("A 19 Mbit/s stream over 4 hops that each lose 20%", weight="bold")
    weak = {name for name, row in stream.items() if row[DELIVERED] < _ENOUGH} | {PLAIN}
    panels = (
        (DELIVERED, "delivered, %", "{:.1f}"),
        (TAIL, "added delay, ms (p99)", "{:.0f}"),
        (COST, COST, "{:.2f}"),
    )
    for axes, (column, label, form) in zip(top.subplots(1, 3, sharey=True), panels, strict=True):
        _bars(axes, {name: row[column] for name, row in stream.items()}, label, form, weak)
    bottom.suptitle("MPEG-TS video over 3 hops that each lose 10%, within 120 ms", weight="bold")
    panels = (INTACT, f"frames intact, of {FRAMES}", "{:.0f}"), (COST, COST, "{:.2f}")
    for axes, (column, label, form) in zip(bottom.subplots(1, 2, sharey=True), panels, strict=True):
        _bars(axes, {name: row[column] for name, row in video.items()}, label, form, {PLAIN})
    return figure


def _bars(axes: Axes, values: dict[str, float], label: str, form: str, weak: set[str]) -> None:
    names = sorted(values, key=lambda name: name != OURS)[::-1]
    colours = ["tab:blue" if name == OURS else "0.8" if name in weak else "0.5" for name in names]
    bars = axes.barh(names, [values[name] for name in names], color=colours)
    axes.bar_label(bars, fmt=form, padding=2)
    axes.set(xlabel=label, xticks=[], xlim=(0, 1.25 * max(*values.values(), 1e-9)))
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.bench.picture", description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, default=Path("build/bench.json"))
    parser.add_argument("--output", type=Path, default=Path("docs/measured.png"))
    arguments = parser.parse_args()
    try:
        draw(json.loads(arguments.results.read_text())).savefig(arguments.output, dpi=90)
    except (OSError, ValueError, LookupError) as error:
        parser.exit(1, f"error: {arguments.results}: {error}\n")


if __name__ == "__main__":
    main()
