"""`relayd plan`: solve for one node's recoding numbers, or size a whole path, with no network."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import click

from relayd import planning
from relayd.cli.params import BUDGET, FIELD, LOSS, RANKS, HomePath, check_link_count
from relayd.cli.progress import reporting
from relayd.planning import GainTable, LossModel, Plan, PlanningError
from relayd.planning.inputs import MAX_BATCH_SIZE, Vector, rank_shares
from relayd.planning.line import Progress, mean_rank
from relayd.planning.path import HopRates
from relayd.planning.table_file import MAX_TABLE_BYTES, parse_table
from relayd.planning.trace import MAX_TRACE_BYTES, trace_array, without_prose
from relayd.text import read_text

_Report: TypeAlias = dict[str, Any]

_DEFAULT_BATCH_SIZE = 16
_BATCH_SIZES_TO_TRY = (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_FILE = HomePath(exists=True, dir_okay=False, path_type=Path)
_EXAMPLES = """\b
Examples:
  relayd plan --loss 20% --ranks 1,4,6,4,1 --budget 4 --field inf
  relayd plan --loss 'gemodel 6.25% 25%' --hops 8 --plot path.png
  relayd plan --loss 5% --loss 30% --loss 10% --json
"""


@dataclass(frozen=True)
class _Coding:
    """The options that every node on a path shares."""

    batch_size: int
    budget: float
    field: float
    systematic: bool
    cap: int | None

    def table(self, loss: LossModel) -> GainTable:
        return planning.gain_table(
            loss, self.batch_size, self.field, systematic=self.systematic, cap=self.cap
        )

    def report(self) -> _Report:
        return {
            "field": "inf" if self.field == math.inf else self.field,
            "recoding": "systematic" if self.systematic else "random",
        }


@dataclass(frozen=True)
class _Answer:
    """What to print, and what to draw. For a path, the table and plan are those of the last link."""

    report: _Report
    table: GainTable
    plan: Plan
    rates: Sequence[HopRates] = ()


@click.command("plan", epilog=_EXAMPLES)
@click.option(
    "--loss", "losses", type=LOSS, multiple=True, callback=check_link_count,
    help="A link's loss, like 20%. Repeat for a path.",
)  # fmt: skip
@click.option(
    "--trace", "traces", type=_FILE, multiple=True, callback=check_link_count,
    help="Fit a link's loss to a file of 0s and 1s (1 is lost) or of ping's output. Repeat for a path.",
)  # fmt: skip
@click.option(
    "--table", "table_file", type=_FILE,
    help="Plan one node from your own expected ranks: a line for each rank, an entry for each packet count.",
)  # fmt: skip
@click.option(
    "--ranks", type=RANKS, help="Plan one node, for these shares or counts of batches at each rank."
)
@click.option("--hops", type=click.IntRange(1, 256), help="Make a path of this many equal links.")
@click.option(
    "--batch-size", type=click.IntRange(1, MAX_BATCH_SIZE),
    help=f"Packets in a batch.  [default: {_DEFAULT_BATCH_SIZE}, or as --ranks or --table implies]",
)  # fmt: skip
@click.option("--budget", type=BUDGET, help="Mean packets sent per batch.  [default: the batch size]")
@click.option("--field", type=FIELD, default="256", show_default=True, help="Any prime power, or inf.")
@click.option(
    "--recoding", type=click.Choice(["random", "systematic"]), default="random", show_default=True,
    help="Systematic sends the packets it holds before any combinations.",
)  # fmt: skip
@click.option(
    "--interleave", type=click.IntRange(1, 1 << 16), default=1, show_default=True,
    help="Batches mixed on the wire.",
)  # fmt: skip
@click.option("--cap", type=click.IntRange(min=0), help="The most packets for any one batch.")
@click.option(
    "--mtu", type=click.IntRange(1, 65507), default=1400, show_default=True,
    help="The largest UDP payload, for header cost.",
)  # fmt: skip
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--plot", type=HomePath(dir_okay=False, path_type=Path),
    help="Draw the gains, and a path's rates, to a .png, .svg or .pdf file.",
)  # fmt: skip
def command(
    losses: Sequence[LossModel],
    traces: Sequence[Path],
    table_file: Path | None,
    ranks: list[float] | None,
    hops: int | None,
    batch_size: int | None,
    budget: float | None,
    field: float,
    recoding: str,
    interleave: int,
    cap: int | None,
    mtu: int,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Solve for recoding numbers, or size a path.

    With --ranks or --table, print how many packets one node should send for a batch of each rank. Otherwise
    print the rate at each hop of a path, and the batch size and budget that carry the most.
    """
    if sum(map(bool, (losses, traces, table_file))) != 1:
        raise click.UsageError("describe the links with one of --loss, --trace or --table, like --loss 20%")
    with reporting("starting", "use a smaller file, --batch-size or --cap") as progress:
        links = [
            loss.spaced(interleave) for loss in losses or [_read_trace(path, progress) for path in traces]
        ]
        if hops is not None and len(links) > 1 and hops != len(links):
            raise click.UsageError(
                f"--hops is {hops} but {len(links)} links are given; give one, or all of them"
            )
        if (ranks or table_file) and max(len(links), hops or 1) > 1:
            raise click.UsageError(
                "--ranks and --table plan one node, with one link; leave them out for a path"
            )
        if len(links) == 1:
            links *= hops or 1

        table = _read_table(table_file, cap, progress) if table_file else None
        size = _batch_size(batch_size, ranks, table)
        coding = _Coding(size, size if budget is None else budget, field, recoding == "systematic", cap)
        progress("building the gain table")
        try:
            if table:
                answer = _node(table, ranks or [0] * size + [1], coding.budget, {})
            elif ranks:
                link = {"loss": str(links[0]), "loss_rate": links[0].loss_rate}
                answer = _node(coding.table(links[0]), ranks, coding.budget, coding.report() | link)
            else:
                answer = _path(links, coding, mtu, progress)
        except PlanningError as error:
            raise click.UsageError(str(error)) from None
    if plot:
        _plot(answer, plot)
    describe = _describe_path if answer.rates else _describe_node
    click.echo(json.dumps(answer.report, indent=2) if as_json else "\n".join(describe(answer.report)))


@contextmanager
def _reading(path: Path, progress: Progress) -> Iterator[None]:
    progress(f"reading {click.format_filename(path)}")
    try:
        yield
    except PlanningError as error:
        raise click.UsageError(f"{path}: {error}") from None
    except (OSError, ValueError) as error:
        raise click.UsageError(str(error)) from None


def _read_trace(path: Path, progress: Progress) -> LossModel:
    with _reading(path, progress):
        return planning.fit_trace(trace_array(read_text(path, MAX_TRACE_BYTES, without_prose)))


def _read_table(path: Path, cap: int | None, progress: Progress) -> GainTable:
    context = click.get_current_context()
    for name in ("field", "recoding", "interleave"):
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"--{name} cannot change the expected ranks in --table; leave it out")
    with _reading(path, progress):
        return planning.custom_table(parse_table(read_text(path, MAX_TABLE_BYTES)), cap=cap)


def _batch_size(given: int | None, ranks: list[float] | None, table: GainTable | None) -> int:
    implied = {
        "--batch-size": given,
        "--ranks": ranks and len(ranks) - 1,
        "--table": table and table.batch_size,
    }
    sizes = {flag: size for flag, size in implied.items() if isinstance(size, int)}
    if len(set(sizes.values())) > 1:
        claims = ", ".join(f"{size} by {flag}" for flag, size in sizes.items())
        raise click.UsageError(f"the batch size is {claims}; ranks run from 0 to the batch size")
    return next(iter(sizes.values()), _DEFAULT_BATCH_SIZE)


def _node(table: GainTable, ranks: Vector, budget: float, link: _Report) -> _Answer:
    shares, plan = rank_shares(ranks, table.batch_size), planning.solve(table, ranks, budget)
    report = {
        "recoding_numbers": plan.numbers,
        "expected_rank": plan.expected_rank,
        "multiplier": plan.multiplier,
        "baseline_expected_rank": float(shares @ table.expected_ranks([budget] * len(shares))),
        "batch_size": table.batch_size,
        "budget": budget,
        "spent": plan.spent,
        **link,
        "ranks": shares.tolist(),
        "expected_rank_by_rank": table.expected_ranks(plan.numbers).tolist(),
        "distribution": plan.distribution(),
        "envelope_gap": table.envelope_gap,
    }
    return _Answer(report, table, plan)


def _path(links: Sequence[LossModel], coding: _Coding, mtu: int, progress: Progress) -> _Answer:
    size, budget, field = coding.batch_size, coding.budget, coding.field
    options: dict[str, Any] = {"systematic": coding.systematic, "cap": coding.cap, "progress": progress}
    rates = planning.path_rates(links, size, budget, field, **options)
    after = planning.line_ranks(links, size, budget, field, **options)
    table_of = lru_cache(maxsize=2)(coding.table)  # one table can take hundreds of megabytes
    before: list[Vector] = [[0] * size + [1], *after[:-1]]
    plans: list[Plan] = []
    for loss, ranks in zip(links, before, strict=True):
        progress(f"solving link {len(plans) + 1} of {len(links)}")
        plans.append(planning.solve(table_of(loss), ranks, budget))

    payloads = {m: share for m in (size, *_BATCH_SIZES_TO_TRY) if (share := _payload_share(mtu, m, field))}
    if not payloads:
        raise click.UsageError(f"--mtu {mtu} leaves no room for data after the header; raise it")
    hops = [
        {
            "loss": str(loss),
            "loss_rate": loss.loss_rate,
            "mean_rank": mean_rank(ranks),
            "rates": asdict(rate),
            "recoding_numbers": plan.numbers,
            "multiplier": plan.multiplier,
            "ranks": ranks.tolist(),
        }
        for loss, ranks, rate, plan in zip(links, after, rates, plans, strict=True)
    ]
    report = {
        "recoding_numbers": plans[-1].numbers,
        "expected_rank": hops[-1]["mean_rank"],
        "multiplier": plans[-1].multiplier,
        "batch_size": size,
        "budget": budget,
        **coding.report(),
        "mtu": mtu,
        "rate": rates[-1].adaptive * payloads[size] if size in payloads else None,
        "best": asdict(planning.best_setting(links, payloads, field, **options)),
        "hops": hops,
    }
    return _Answer(report, table_of(links[-1]), plans[-1], rates)


def _payload_share(mtu: int, batch_size: int, field: float) -> float:
    """The share of a full coded packet that is data, or 0 if the wire cannot carry such a batch."""
    from relayd.protocol.wire.limits import payload_size

    if batch_size > max(_BATCH_SIZES_TO_TRY):
        return 0.0
    # A field that the wire lacks is charged the same header and its own coefficients; inf counts as 256.
    carried = int(field) if field in (2, 16) else 256
    extra = 0 if field in (carried, math.inf) else math.ceil(batch_size * math.log2(field) / 8) - batch_size
    try:
        return max(0, payload_size(mtu, batch_size, carried) - extra) / mtu
    except ValueError:
        return 0.0


def _plot(answer: _Answer, path: Path) -> None:
    from relayd.lab import plots

    try:
        plots.save(plots.draw_plan(answer.table, answer.plan, answer.rates), path)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--plot") from None
    except OSError as error:
        raise click.ClickException(f"cannot write {path}: {error.strerror}") from None
    except (ImportError, RuntimeError) as error:
        raise click.ClickException(str(error)) from None


def _describe_node(report: _Report) -> Iterable[str]:
    yield _heading(report)
    if "loss" in report:
        yield f"Loss: {_loss(report)}"
    yield ""
    columns = zip(report["ranks"], report["recoding_numbers"], report["expected_rank_by_rank"], strict=True)
    yield from _aligned(
        ["rank", "share", "packets", "next rank"],
        [[str(r), f"{h:.4f}", f"{round(t, 3):g}", f"{e:.3f}"] for r, (h, t, e) in enumerate(columns)],
    )
    yield ""
    yield (
        f"Expected rank at the next node: {report['expected_rank']:.4f} "
        f"(baseline {report['baseline_expected_rank']:.4f})"
    )
    yield f"Multiplier: {report['multiplier']:.4g}"
    if not math.isclose(report["spent"], report["budget"]):
        yield f"Only {report['spent']:.6g} of the budget is spent: more would gain nothing or pass the cap."
    if report["envelope_gap"] > 1e-6:
        yield f"Expected ranks are not concave here; their envelope adds up to {report['envelope_gap']:.2g}."


def _describe_path(report: _Report) -> Iterable[str]:
    yield _heading(report)
    yield "Rates are independent packets delivered per packet the source sends."
    yield ""
    hops = report["hops"]
    yield from _aligned(
        ["hop", "loss", "mean rank", *hops[0]["rates"]],
        [
            [str(number), _loss(hop), f"{hop['mean_rank']:.3f}", *(f"{r:.3f}" for r in hop["rates"].values())]
            for number, hop in enumerate(hops, start=1)
        ],
    )
    yield ""
    best = report["best"]
    now = "the wire cannot carry this batch size" if report["rate"] is None else f"{report['rate']:.3f}"
    yield f"Adaptive rate after headers, at an MTU of {report['mtu']}: {now}"
    if best["rate"] > 0:
        yield f"Best: {best['rate']:.3f} with --batch-size {best['batch_size']} --budget {best['budget']}"
    else:
        yield "No batch size or budget gets anything through."


def _heading(report: _Report) -> str:
    coding = (
        f"{report['recoding']} recoding over GF({report['field']})" if "field" in report else "your table"
    )
    return f"Batch size {report['batch_size']}, budget {report['budget']:g}, {coding}"


def _loss(link: _Report) -> str:
    """A SPEC with its percentages shortened for reading, and its loss rate where that is not plain."""
    words = [f"{float(word[:-1]):.4g}%" if word.endswith("%") else word for word in link["loss"].split()]
    if words[0] in ("gemodel", "state"):
        words.append(f"({100 * link['loss_rate']:.3g}% lost)")
    return " ".join(words)


def _aligned(heading: list[str], rows: list[list[str]]) -> Iterable[str]:
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    for row in (heading, *rows):
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
