"""`relayd demo`."""

import random
import signal
import sys
import tempfile
from pathlib import Path

import click

from relayd.cli.params import LOSS, HomePath
from relayd.daemon.readers import open_file
from relayd.lab import demo
from relayd.lab.processes import ProcessError
from relayd.planning import LossModel

_SAMPLE_BYTES = 8_000_000


@click.command("demo", context_settings={"show_default": True})
@click.argument("argument", metavar="[FILE]", required=False, type=HomePath(path_type=Path))
@click.option("--file", type=HomePath(path_type=Path), help="The same as FILE.")
@click.option("--hops", type=click.IntRange(1, 16), default=4, help="Lossy links in the chain.")
@click.option("--loss", type=LOSS, default="20%", help="Loss on every link, in both directions.")
def command(argument: Path | None, file: Path | None, hops: int, loss: LossModel) -> None:
    """Send a file over a chain of real relays and lossy links on loopback, and compare the schemes."""
    if argument and file:
        raise click.UsageError("FILE and --file are the same thing; give one of them")
    if loss.loss_rate > 0.8:
        raise click.BadParameter("the demo takes at most 80% loss", param_hint="--loss")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))  # so that it cleans up
    with tempfile.TemporaryDirectory(prefix="relayd-demo-") as folder:
        file = argument or file
        if file is None:
            file = Path(folder, "sample.bin")
            file.write_bytes(random.Random(0).randbytes(_SAMPLE_BYTES))
        try:
            open_file(bytes(file)).close()
        except OSError as error:
            raise click.ClickException(
                f"cannot read {click.format_filename(file)}: {error.strerror}"
            ) from None
        try:
            _show(file, hops, loss)
        except ProcessError as error:
            raise click.ClickException(str(error)) from None


def _show(file: Path, hops: int, loss: LossModel) -> None:
    name, size = click.format_filename(file.name), file.stat().st_size
    click.echo(
        f"Sending {name} ({size:,} bytes) over {hops} hop{'s' * (hops > 1)} of {loss} loss, on loopback.\n"
    )
    click.echo(f"{'':22}{'file bytes per wire byte':>26}{'seconds':>9}")
    results = {}
    for scheme, title in demo.SCHEMES.items():
        if scheme == "plain" and (1 - loss.loss_rate) ** hops < demo.LEAST_SHARE:
            click.echo(f"{title:22}  not run: under {demo.LEAST_SHARE:.0%} of its packets would arrive")
            continue
        result = results[scheme] = demo.measure(scheme, file, loss, hops)
        click.echo(f"{title:22}{result.rate:26.3f}{result.seconds:9.1f}  verified")
    click.echo(f"{'capacity of the links':22}{1 - loss.loss_rate:26.3f}\n")
    modelled = [scheme for scheme in ("adaptive", "baseline", "plain") if scheme in results]
    click.echo(f"Mean rank of a batch of {demo.BATCH_SIZE}, with a budget of {demo.BATCH_SIZE}:\n")
    click.echo("   " + "".join(f"{demo.SCHEMES[scheme]:>21}" for scheme in modelled))
    click.echo("hop" + f"{'measured':>14}{'model':>7}" * len(modelled))
    models = {scheme: demo.model_ranks(scheme, loss, hops) for scheme in modelled}
    for hop in range(hops):
        row = f"{hop + 1:3}"
        for scheme in modelled:
            ranks = results[scheme].ranks
            measured = f"{ranks[hop - hops]:.2f}" if hops - hop <= len(ranks) else "-"
            row += f"{measured:>14}{models[scheme][hop]:7.2f}"
        click.echo(row)
