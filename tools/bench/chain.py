"""A file over a chain of lossy links and real relays, against the model and the links' capacity."""

from functools import partial
from pathlib import Path as FilePath
from tempfile import TemporaryDirectory
from typing import Any

from relayd.lab.processes import Path, mean_rank
from relayd.planning import line, line_ranks, parse_loss
from tools.bench import transfer
from tools.bench.report import Figures, Section, figure, ratio
from tools.bench.rig import Rig
from tools.scoreboard.real.file import random_file

BATCH_SIZE = 16
RANDOM, BURSTS = "20%", "gemodel 6.25% 25%"
RANK, MODEL, RATE = "mean rank", "model", "file bytes a wire byte"
BUDGET, REPORTS = "worst budget error %", "return bytes %"


def measure(file: FilePath, hops: int, loss: str, delay: str, *flags: object) -> Figures:
    flags = "--insecure", *flags
    with Rig() as rig:
        sink, output = rig.address(), rig.folder / "out"
        receiver = rig.serve("receive", sink, "--output", output, *flags)
        path = Path(rig, sink, [["--loss", loss, "--delay", delay]] * hops, flags)
        rig.ready()
        seen: list[dict[str, Any]] = []
        done = transfer.send(
            rig, file, output, "--next", path.entrance, *flags, watch=lambda node: seen.append(node.status())
        )
        counts = [link.counts() for link in path.links]
        figures = {
            RATE: done.size / max(each["forward"]["bytes"] for each in counts),
            REPORTS: max(100 * each["return"]["bytes"] / each["forward"]["bytes"] for each in counts),
            "Mbit/s": done.megabits,
        }
        if "--budget" in flags:
            sent = [each["traffic"]["forward"] for each in (*seen[-1:], *(n.status() for n in path.relays))]
            spent = [each["packets_sent"] / each["batches_sent"] for each in sent if each["batches_sent"]]
            figures[BUDGET] = 100 * max(abs(packets / BATCH_SIZE - 1) for packets in spent)
            figures[RANK] = mean_rank(receiver.status())
        return figures


def _model(loss: str, hops: int) -> float:
    return line.mean_rank(line_ranks([parse_loss(loss)] * hops, BATCH_SIZE, BATCH_SIZE, systematic=True)[-1])


def _fixed_budget(section: Section, file: FilePath) -> None:
    def case(hops: int, loss: str, *flags: object) -> Figures:
        figures = measure(file, hops, loss, "0ms", "--loss", loss, "--budget", BATCH_SIZE, *flags)
        interleaved = flags and flags[-1] != 1
        return figures if interleaved else figures | {MODEL: _model(loss, hops)}

    paper = {f"budget 16, {hops} hops of {RANDOM}": hops for hops in (4, 8)}
    bursty = {f"budget 16, 8 hops of bursts, --interleave {depth}": depth for depth in (1, 8)}
    rows = section.medians(
        {name: partial(case, hops, RANDOM) for name, hops in paper.items()}
        | {name: partial(case, 8, BURSTS, "--interleave", depth) for name, depth in bursty.items()},
        1,
    )
    section.table(
        "The paper's scheme",
        f"""One file of {file.stat().st_size / 1e6:g} MB, with `--budget 16` and the true `--loss` at every
        node. Links lose packets both ways, and bursts are `{BURSTS}`. Wire bytes are UDP payload on the
        busiest link. The rank is the sink's; the model's is without interleaving.""",
        rows,
    )
    for name, hops in paper.items():
        if row := rows.get(name):
            section.at_most(
                f"{hops} hops: % between rank and model", 100 * abs(row[RANK] / row[MODEL] - 1), 1.5
            )
            section.at_most(f"{hops} hops: {BUDGET}", row[BUDGET], 1)
            section.at_least(f"{hops} hops: {RATE}", row[RATE], round(0.9 * row[MODEL] / BATCH_SIZE, 3))
    single, mixed = bursty
    section.at_least("bursts, --interleave 8: mean rank", figure(rows, mixed, RANK), 10.5)
    section.at_least("the same against --interleave 1", ratio(rows, mixed, single, RANK), 1)


def _defaults(section: Section, file: FilePath) -> None:
    goals = {f"defaults, 8 hops of {RANDOM}": (RANDOM, 90), "defaults, 8 hops of bursts": (BURSTS, 87)}
    rows = section.medians(
        {name: partial(measure, file, 8, loss, "2ms") for name, (loss, _) in goals.items()}, 1
    )
    for name, row in rows.items():
        loss, goal = goals[name]
        row["% of capacity"] = 100 * row[RATE] / (1 - parse_loss(loss).loss_rate)
        section.at_least(f"{name}: % of capacity", row["% of capacity"], goal)
        section.at_most(f"{name}: {REPORTS}", row[REPORTS], 5)
    section.table(
        "Default settings",
        """The same file, with 2 ms a hop. Return bytes are acknowledgements and the receiver's answers, as a
        share of the forward bytes, on the link where that is highest.""",
        rows,
    )


def run(section: Section) -> None:
    with TemporaryDirectory(prefix="relayd-bench-") as folder:
        file = random_file(FilePath(folder), section.options.size(30_000_000, 1_000_000))
        _fixed_budget(section, file)
        _defaults(section, file)
