"""What a section is asked for, and what it found, as Markdown and as plain data."""

import os
import re
import shutil
import statistics
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from relayd.lab.processes import ProcessError
from tools.netlab.hosts import LabError

Figures: TypeAlias = dict[str, float]
Rows: TypeAlias = dict[str, Figures]  # by case
T = TypeVar("T")
FLAT = 1.25  # growth up to this counts as flat


@dataclass(frozen=True)
class Options:
    quick: bool = False
    rounds: int = 3
    only: str = ""  # a pattern for the names of the cases to run
    attach: str = ""  # a profiler's command, with {pid} in it
    udpspeeder: str = ""

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full


@dataclass
class Section:
    options: Options
    tables: list[dict[str, Any]] = field(default_factory=list)
    targets: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)

    def has(self, command: str, package: str) -> bool:
        """Whether a peer is installed. If not, it is named as skipped."""
        if shutil.which(command) is None:
            self.skipped.append(f"{command}: install {package}")
            return False
        return True

    def has_namespaces(self) -> bool:
        if os.geteuid():
            self.skipped.append("hosts in network namespaces: run as root, or under `unshare -Urn`")
            return False
        return self.has("ip", "iproute2")

    def wants(self, name: str) -> bool:
        return bool(re.search(self.options.only, name))

    def medians(self, cases: Mapping[str, Callable[[], Figures]], rounds: int | None = None) -> Rows:
        """Run the cases in turn, round after round, so that a slow spell falls on all of them alike."""
        samples: dict[str, list[Figures]] = {name: [] for name in cases if self.wants(name)}
        for turn in range(rounds or self.options.rounds):
            for name in list(samples):
                if not turn:
                    print(f"  {name}", file=sys.stderr, flush=True)
                try:
                    samples[name].append(cases[name]())
                except (LabError, ProcessError, OSError) as error:
                    self.failed.append(f"{name}: {error}")
                    del samples[name]
        return {
            name: {key: statistics.median(run[key] for run in runs if key in run) for key in runs[0]}
            for name, runs in samples.items()
        }

    def table(self, title: str, method: str, rows: Rows) -> None:
        if rows:
            self.tables.append({"title": title, "method": " ".join(method.split()), "rows": rows})

    def at_most(self, name: str, value: float | None, bound: float) -> None:
        """Judge a figure. One that was not measured is None, and gets no verdict."""
        if value is not None:
            self.targets.append(
                {"name": name, "value": value, "target": f"≤ {bound:g}", "met": value <= bound}
            )

    def at_least(self, name: str, value: float | None, bound: float) -> None:
        if value is not None:
            self.targets.append(
                {"name": name, "value": value, "target": f"≥ {bound:g}", "met": value >= bound}
            )

    def data(self) -> dict[str, Any]:
        return {
            "tables": self.tables,
            "targets": self.targets,
            "skipped": self.skipped,
            "failed": self.failed,
        }

    def markdown(self) -> str:
        parts = []
        for table in self.tables:
            rows = table["rows"]
            columns = list(dict.fromkeys(key for row in rows.values() for key in row))
            cells = [[name, *(_number(row.get(key)) for key in columns)] for name, row in rows.items()]
            parts += [f"### {table['title']}", table["method"], _grid(["Case", *columns], cells)]
        if self.targets:
            cells = [
                [each["name"], _number(each["value"]), each["target"], "met" if each["met"] else "MISSED"]
                for each in self.targets
            ]
            parts += ["### Targets", _grid(["Figure", "Measured", "Target", "Verdict"], cells)]
        parts += [f"Skipped {what}." for what in self.skipped]
        parts += [f"FAILED {what}" for what in self.failed]
        return "\n\n".join(parts)


def figure(rows: Rows, case: str, column: str) -> float | None:
    return rows.get(case, {}).get(column)


def ratio(rows: Rows, case: str, other: str, column: str) -> float | None:
    ours, theirs = figure(rows, case, column), figure(rows, other, column)
    return ours / theirs if ours is not None and theirs else None


def add_ratios(rows: Rows, column: str, other: str, heading: str) -> None:
    for case, row in rows.items():
        if (value := ratio(rows, case, other, column)) is not None:
            row[heading] = value


def _number(value: float | None) -> str:
    if value is None:
        return ""
    if abs(value) >= 1000 or value == round(value):
        return f"{value:.0f}"
    return f"{value:.3f}" if abs(value) < 10 else f"{value:.2f}" if abs(value) < 100 else f"{value:.1f}"


def _grid(head: list[str], cells: list[list[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(head, *cells, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    return "\n".join(
        "| " + " | ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) + " |"
        for row in (head, rule, *cells)
    )
