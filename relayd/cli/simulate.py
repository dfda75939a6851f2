"""`relayd simulate`."""

import json
import logging
import math
from dataclasses import replace
from typing import Any

import click

from relayd.cli.link import TIME
from relayd.cli.params import FIELD, LOSS, Parsed, check_link_count
from relayd.cli.progress import reporting
from relayd.daemon.options import options_of
from relayd.daemon.values import quoting
from relayd.lab import simulation
from relayd.lab.simulation import Experiment, SimulationError
from relayd.planning import LossModel, PlanningError, parse_loss
from relayd.planning.line import Progress
from relayd.protocol.wire.limits import FIELDS, MAX_BATCH_SIZE, MAX_HOPS, MAX_MTU, MIN_MTU

_BUDGET = Parsed("auto|N", quoting(options_of("send")["budget"].parse))
_COMPARED_LOSSES, _COMPARED_HOPS = ("20%", "gemodel 6.25% 25%"), (1, 2, 4, 8)
# A run of up to twice the default's packets takes seconds, so it shows progress only if it proves far slower.
_SHORT_RUN_PACKETS, _SHORT_RUN_QUIET_SECONDS = 256_000, 30.0


@click.command("simulate", context_settings={"show_default": True})
@click.option(
    "--loss", "losses", type=LOSS, multiple=True, callback=check_link_count,
    help="Of every link, or of each in turn.  [default: 20%]",
)  # fmt: skip
@click.option("--hops", type=click.IntRange(1, MAX_HOPS - 1), help="Links in the line.  [default: 4]")
@click.option("--batch-size", type=click.IntRange(1, MAX_BATCH_SIZE), default=16)
@click.option("--budget", help="Mean packets a batch, or auto for top-up.  [default: the batch size]")
@click.option(
    "--field", type=FIELD, default="256", help="Any prime power. 2, 16 and 256 run the real protocol."
)
@click.option("--policy", type=click.Choice(["adaptive", "baseline"]), default="adaptive")
@click.option("--recoding", type=click.Choice(["random", "systematic"]), default="random")
@click.option("--interleave", type=click.IntRange(1, 32), default=1)
@click.option("--delay", type=TIME, default="2ms", help="Of each link, one way.")
@click.option("--mtu", type=click.IntRange(MIN_MTU, MAX_MTU), default=1400)
@click.option("--batches", type=click.IntRange(100, 50_000), default=2000, help="About how many to send.")
@click.option("--seed", type=click.IntRange(min=0), default=0)
@click.option("--compare", is_flag=True, help="Tabulate the rate of every scheme, by hops and kind of loss.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    losses: tuple[LossModel, ...],
    hops: int | None,
    budget: str | None,
    policy: str,
    recoding: str,
    compare: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Run the real protocol in virtual time, and show its ranks beside the model's."""
    logging.disable(logging.WARNING)
    click.get_current_context().call_on_close(lambda: logging.disable(logging.NOTSET))
    if given["field"] == math.inf:
        raise click.BadParameter(
            "no packet can be coded over it; `relayd plan` takes inf", param_hint="--field"
        )
    if len(losses) > 1 and hops not in (None, len(losses)) and not compare:
        raise click.UsageError(f"--hops is {hops}, but --loss describes {len(losses)} links")
    experiment = Experiment(
        losses if len(losses) > 1 else (losses or (parse_loss("20%"),)) * (hops or 4),
        budget=given["batch_size"] if budget is None else _BUDGET.convert(budget, None, None),
        adaptive=policy == "adaptive",
        systematic=recoding == "systematic",
        **given,
    )
    compared = losses or tuple(map(parse_loss, _COMPARED_LOSSES))
    counts = (hops,) if hops else _COMPARED_HOPS
    links = len(compared) * sum(counts) * len(simulation.SCHEMES) if compare else len(experiment.losses)
    packets = links * experiment.batches * max(experiment.batch_size, experiment.budget or 0)
    quiet = _SHORT_RUN_QUIET_SECONDS if packets <= _SHORT_RUN_PACKETS else None
    try:
        with reporting(
            "computing the model", "use fewer links, or a smaller --batch-size or --mtu", quiet
        ) as progress:
            if compare:
                _compare(experiment, compared, counts, as_json, progress)
            else:
                _line(experiment, as_json, progress)
    except (SimulationError, PlanningError, ImportError) as error:
        raise click.ClickException(str(error)) from None


def _line(experiment: Experiment, as_json: bool, progress: Progress) -> None:
    on_wire = experiment.field in FIELDS
    measured = (simulation.run_protocol if on_wire else simulation.run_matrices)(experiment, progress)
    model = experiment.model()
    rows: list[dict[str, Any]] = [
        {
            "hop": hop + 1,
            "loss": str(experiment.losses[hop]),
            "mean_rank": rank.mean,
            "confidence_interval": [rank.mean - rank.error, rank.mean + rank.error],
            "model_rank": model and model[hop],
            "packets_per_batch": measured.spent and measured.spent[hop],
        }
        for hop, rank in enumerate(measured.ranks)
    ]
    if as_json:
        engine = "protocol" if on_wire else "matrices"
        click.echo(
            json.dumps({"engine": engine, "seed": experiment.seed, "hops": rows, "rate": measured.rate})
        )
        return
    how = (
        "the real protocol in virtual time" if on_wire else "random matrices, since the wire lacks this field"
    )
    click.echo(f"M={experiment.batch_size}, GF({experiment.field}), seed {experiment.seed}: {how}\n")
    click.echo(f"hop{'mean rank, 95% interval':>26}{'model':>8}{'packets a batch':>17}  loss")
    for row, rank in zip(rows, measured.ranks, strict=True):
        modelled, spent = _figure(row["model_rank"], 3), _figure(row["packets_per_batch"], 2)
        click.echo(
            f"{row['hop']:3}{rank.mean:17.3f} ± {rank.error:6.3f}{modelled:>8}{spent:>17}  {row['loss']}"
        )
    if measured.rate:
        click.echo(f"\nThe file arrived identical, at {measured.rate:.3f} file bytes per wire byte.")


def _compare(
    experiment: Experiment,
    losses: tuple[LossModel, ...],
    counts: tuple[int, ...],
    as_json: bool,
    progress: Progress,
) -> None:
    if experiment.field not in FIELDS:
        raise click.UsageError("--compare runs the real protocol, so --field is 256, 16 or 2")
    rows = []
    if not as_json:
        click.echo("File bytes per byte of UDP payload on the busiest link.\n")
        click.echo(f"| Loss | Hops | {' | '.join(simulation.SCHEMES)} | capacity |\n{'|---' * 8}|")
    for loss in losses:
        for count in counts:
            line = replace(experiment, losses=(loss,) * count)
            rates = {scheme: _rate(line, scheme, progress) for scheme in simulation.SCHEMES}
            rates["capacity"] = 1 - loss.loss_rate
            rows.append({"loss": str(loss), "hops": count, **rates})
            if not as_json:
                click.echo(
                    f"| `{loss}` | {count} | {' | '.join(_figure(rate, 3) for rate in rates.values())} |"
                )
    if as_json:
        click.echo(json.dumps(rows))


def _rate(line: Experiment, scheme: str, progress: Progress) -> float | None:
    run = f"{scheme} over {len(line.losses)} × {line.losses[0]}"
    try:
        return simulation.run_protocol(
            simulation.for_scheme(line, scheme), lambda stage: progress(f"{run}, {stage}")
        ).rate
    except SimulationError:
        return None


def _figure(value: float | None, places: int) -> str:
    return "-" if value is None else f"{value:.{places}f}"
