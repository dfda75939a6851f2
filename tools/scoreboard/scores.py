"""Run rows, and gather each one's figures over its draws."""

import itertools
import logging
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from tools.scoreboard import paths, virtual
from tools.scoreboard.figures import Figures, figures, mean
from tools.scoreboard.model import Carrier, Case, Draw, Live, Result, Run

MeasureAll: TypeAlias = Callable[[list[Run]], Iterable[Result]]  # in the same order
Plan: TypeAlias = dict[str, dict[Draw, Case]]  # by row


class Column(NamedTuple):
    carrier: Carrier
    only_path: int | None = None  # where a row has several

    def __str__(self) -> str:
        return self.carrier + ("" if self.only_path is None else f" on path {self.only_path + 1}")


@dataclass
class Score:
    name: str
    cases: dict[Draw, Case]
    draws: dict[Column, list[Figures]] = field(default_factory=dict)  # in the order of `cases`
    failures: list[str] = field(default_factory=list)

    @property
    def case(self) -> Case:
        return next(iter(self.cases.values()))

    def means(self, carrier: Carrier, alone: bool = False) -> list[Figures]:
        """Of each column with that carrier. On several paths, the bare link only ever has one alone."""
        return [
            mean(draws)
            for column, draws in self.draws.items()
            if column.carrier is carrier and (carrier.is_bare or alone == (column.only_path is not None))
        ]

    def mean(self, carrier: Carrier) -> Figures:
        return mean(self.draws[Column(carrier)])


def columns(case: Case) -> list[Column]:
    if len(case.paths) == 1:
        return list(map(Column, case.carriers))
    alone = [Column(*each) for each in itertools.product(case.carriers, range(len(case.paths)))]
    return alone + [Column(carrier) for carrier in case.carriers if not carrier.is_bare]


def packets(case: Case) -> float:
    """About how many of the load's cross a link in one run, which is what a run's time depends on."""
    load, hops = case.load, sum(map(len, case.paths))
    if isinstance(load, Live):
        return hops * sum(count for _, count, _ in load.frames())
    return hops * (load.size or load.seconds * max(map(paths.capacity, case.paths))) / 1400


def in_virtual_time(runs: list[Run], jobs: int | None = None) -> Iterator[Result]:
    measure = virtual.measure
    if jobs == 1:
        yield from map(measure, runs)
        return
    with multiprocessing.Pool(jobs, logging.disable, [logging.WARNING]) as pool:
        yield from pool.imap(measure, runs)


def score(plan: Plan, measure_all: MeasureAll) -> Iterator[Score]:
    """Each row as soon as it and those before it are done. A run that several rows have is made once."""
    indices: dict[Run, int] = {}
    wanted = {
        name: [
            (column, indices.setdefault(case.run(column.carrier, draw.seed, column.only_path), len(indices)))
            for draw, case in cases.items()
            for column in columns(case)
        ]
        for name, cases in plan.items()
    }
    runs, results = list(indices), list[Result]()
    coming = iter(measure_all(runs))
    for name, cells in wanted.items():
        row = Score(name, plan[name])
        for column, index in cells:
            if index == len(results):
                results.append(next(coming))
            row.draws.setdefault(column, []).append(figures(runs[index], results[index]))
            if failure := results[index].failure:
                row.failures.append(f"{column}, seed {runs[index].seed}: {failure}")
        yield row
