"""A file over each reference path with real processes, beside the same file in the simulator."""

from functools import partial

from relayd.lab import processes
from tools.bench import transfer
from tools.bench.report import Figures, Section
from tools.bench.rig import Rig
from tools.paths import simulate
from tools.paths.model import Hop, Path
from tools.paths.reference import REFERENCE

SHARE, SIMULATED, DROPPED = "share %", "simulated %", "dropped %"


def flags_of(hop: Hop) -> list[object]:
    """The same link for `relayd link`."""
    link, back = hop
    flags: list[object] = [
        "--loss",
        link.loss,
        "--delay",
        f"{link.delay:f}s",
        "--jitter",
        f"{link.jitter:f}s",
    ]
    for prefix, each in (("--", link), ("--return-", back)):
        if each.rate:
            flags += [f"{prefix}rate", f"{8 * each.rate:f}bit", f"{prefix}queue", f"{each.queue:f}s"]
    if link.fades:
        flags += ["--fades", "{:f}s/{:f}s".format(*link.fades)]
    return flags + ["--policer"] * link.policer


def measure(path: Path, seconds: float) -> Figures:
    size = simulate.size_for(path, seconds)
    with Rig() as rig:
        sink, output, key = rig.address(), rig.folder / "out", ("--key-file", rig.key_file)
        rig.serve("receive", sink, "--output", output, *key)
        chain = processes.Path(rig, sink, [flags_of(hop) for hop in path.hops], key)
        rig.ready()
        file = transfer.random_file(rig.folder, size)
        done = transfer.send(rig, file, output, "--next", chain.entrance, *key, patience=20 * seconds)
        counts = [each for link in chain.links for each in link.counts().values()]
    return {
        SHARE: 100 * path.share(size, done.seconds),
        SIMULATED: 100 * simulate.measure(path, size, 0).share,
        DROPPED: 100 * max(each["overflowed"] / (each["packets"] or 1) for each in counts),
    }


def run(section: Section) -> None:
    seconds = section.options.size(60, 2)
    paths = {name: path for name, path in REFERENCE.items() if not path.one_channel}  # simulated only
    rows = section.medians({name: partial(measure, path, seconds) for name, path in paths.items()}, 1)
    section.table(
        "Files over the reference paths",
        f"""Keyed, with default settings. Each file would last {seconds} s at capacity, and its share
        is that time plus a round trip, over the time taken. Dropped is by the worst queue or policer.""",
        rows,
    )
    for name, row in rows.items():
        section.at_least(f"{name}: {SHARE}", row[SHARE], 100 * paths[name].share_wanted - 5)
        section.at_most(f"{name}: points from the simulator", abs(row[SHARE] - row[SIMULATED]), 5)
        section.at_most(f"{name}: {DROPPED}", row[DROPPED], 3)
