"""Each reference load through real processes, against the targets that the simulator has."""

from dataclasses import dataclass
from functools import partial

from tools.bench import carriers
from tools.bench.carriers import Links
from tools.bench.paths import flags_of
from tools.bench.report import Figures, Options, Section
from tools.bench.tunnel import (
    COST,
    COST_BACK,
    DELIVERED,
    FAR_TAIL,
    MEDIAN,
    OUT_OF_ORDER,
    PACKETS,
    TAIL,
    Scene,
    measure,
)
from tools.live.model import Load
from tools.live.reference import REFERENCE
from tools.paths.model import Hop

_DATAGRAMS, _LONGEST = 12_000, 60.0  # enough to tell 99.9% from 99.8%, but in no more than so many seconds
_SETTLING = 4.0  # seconds


@dataclass(frozen=True)
class _Scene(Scene):
    load: Load | None = None

    @property
    def links(self) -> Links:
        return [flags_of(Hop(link, link)) for link in self.load.links]


def _measure(options: Options, name: str, load: Load) -> Figures:
    scene = _Scene(name, size=load.size, rate=round(load.rate), load=load)
    flags = "--latency", f"{load.latency:f}s", "--delivery", f"{100 * load.delivery:g}%"
    seconds = min(_DATAGRAMS / load.rate, _LONGEST)
    in_time = load.bare_delay + load.latency if load.is_rate_limited else None
    row = measure(options, scene, carriers.relayd(entry_flags=flags), _SETTLING, seconds, in_time)
    return row | {
        each: row[each] - 1000 * load.bare_delay for each in (MEDIAN, TAIL, FAR_TAIL) if each in row
    }


def run(section: Section) -> None:
    steady = {name: load for name, load in REFERENCE.items() if not load.video}  # as a `Stream` sends
    cases = {name: partial(_measure, section.options, name, load) for name, load in steady.items()}
    rows = section.medians(cases, 1)
    section.table(
        "Live traffic over the reference paths",
        """With no key. Added delay is beyond the links' own, so it includes every process's wait for a core.
        Where a link has a rate, only datagrams within the latency count as delivered.""",
        rows,
    )
    for name, row in rows.items():
        load = REFERENCE[name]
        section.at_least(f"{name}: {DELIVERED}", row[DELIVERED], 100 * load.wanted.delivered)
        section.at_most(f"{name}: {OUT_OF_ORDER}", row[OUT_OF_ORDER], 0)
        if not load.is_rate_limited:
            section.at_most(f"{name}: {FAR_TAIL}", row.get(FAR_TAIL), 1000 * load.latency)
        for column, most in zip((COST, COST_BACK, PACKETS), load.wanted[1:], strict=True):
            if most:
                section.at_most(f"{name}: {column}", row[column], most)
