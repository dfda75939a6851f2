"""The testbed's command line and its report."""

import json
import random
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from relayd.cli.params import LOSS, Parsed
from relayd.daemon import values
from relayd.lab.processes import ProcessError, mean_rank
from relayd.planning import LossModel

from .chain import Chain
from .hosts import LabError, Link, Network, exit_on_signals
from .probe import TRAIN, probe
from .shaping import Netem, Shape, Shaper, choose_shaper

Report = dict[str, Any]

_SCALES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_CHUNK = 1 << 20


def _size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([kmg]?)b?", text.lower())
    if not match:
        raise ValueError("is not a size; write one like 500kB or 10MB")
    return round(float(match[1]) * _SCALES[match[2]])


def _type(name: str, parse: Callable[[str], object]) -> Parsed:
    return Parsed(name, values.quoting(parse))


_DELAY, _TIMEOUT = _type("time", values.duration("0s", "10s")), _type("time", values.duration("1s", "18h"))


@click.command("testbed", context_settings={"show_default": True, "help_option_names": ["-h", "--help"]})
@click.option("--hops", type=click.IntRange(1, 16), default=4, help="Links in the chain.")
@click.option("--loss", type=LOSS, default="20%", help='In netem\'s words: "20%", "gemodel 6.25% 25%".')
@click.option("--delay", type=_DELAY, default="0ms", help="One way.")
@click.option("--rate", type=_type("rate", values.rate), help="In tc's units: 25mbit.")
@click.option("--size", type=_type("size", _size), default="10MB", help="Of the file.")
@click.option("--timeout", type=_TIMEOUT, default="10min", help="For the transfer.")
@click.option("--whole-trains", is_flag=True, help="Lose each GSO train as one, as plain netem does.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
@click.argument("flags", nargs=-1, metavar="[-- RELAYD FLAGS]")
def command(hops: int, size: int, timeout: float, as_json: bool, flags: Sequence[str], **shape: Any) -> None:
    """Send a file through keyed relays over lossy links between network namespaces.

    Loss, delay and rate apply to each link, in each direction. Flags after -- go to every node.
    """
    exit_on_signals()
    try:
        report = _run(hops, Shape(**shape), size, timeout, flags)
    except (LabError, ProcessError, OSError) as error:
        raise click.ClickException(str(error).strip()) from None
    click.echo(json.dumps(report, indent=2) if as_json else _table(report))


def _run(hops: int, shape: Shape, size: int, timeout: float, flags: Sequence[str]) -> Report:
    with tempfile.TemporaryDirectory(prefix="relayd-testbed-") as folder, Network() as network:
        shaper = choose_shaper(network)
        shaper.check(shape)
        if not isinstance(shaper, Netem):
            _say("This kernel has no netem, so nftables makes the loss.")
        _say(f"Building and probing {hops} hop{'s' * (hops > 1)} of {shape.loss} loss.")
        links = network.line(hops)
        probes = [shape_and_verify(shaper, link, shape) for link in links]
        file = Path(folder, "sample.bin")
        _write_sample(file, size)
        _say(f"Sending {size:,} bytes.")
        chain = Chain(links, Path(folder), flags)
        transfer = chain.transfer(file, timeout)
        return {
            "shaper": shaper.name,
            "model": _model(shape.loss),
            "hops": [each | _seen(status) for each, status in zip(probes, chain.statuses(), strict=True)],
            "bytes": size,
            **asdict(transfer),
        }


def shape_and_verify(shaper: Shaper, link: Link, shape: Shape) -> Report:
    loss_only = replace(shape, delay=0.0, rate=None)
    shaper.apply(link, loss_only)
    forward, back = (probe(*ends) for ends in link.directions)
    wrong = [losses for losses in (forward, back) if not losses.fit(shape.loss)]
    if wrong and not shape.whole_trains:
        raise LabError(
            f"{link.near.device} lost {wrong[0].rate:.1%} in runs of {wrong[0].mean_run:.2f}, where loss of "
            f"{shape.loss} per datagram gives {shape.loss.loss_rate:.1%} in runs of "
            f"{shape.loss.mean_burst:.2f}; the probe sends GSO trains of {TRAIN}"
        )
    if shape != loss_only:
        shaper.apply(link, shape)
    return {"forward": asdict(forward), "return": asdict(back), "per_datagram": not wrong}


def _model(loss: LossModel) -> Report:
    return {"spec": str(loss), "rate": loss.loss_rate, "mean_run": loss.mean_burst if loss.loss_rate else 0}


def _write_sample(file: Path, size: int) -> None:
    rng = random.Random(0)
    with file.open("wb") as sample:
        for offset in range(0, size, _CHUNK):
            sample.write(rng.randbytes(min(_CHUNK, size - offset)))


def _seen(status: dict[str, Any]) -> Report:
    """What the node at a link's far end saw of the transfer."""
    back = status["links"].get("return", {})
    return {
        "keyed": back.get("keyed"),
        "round_trip": back.get("round_trip"),
        "mean_rank": mean_rank(status),
        "bytes_received": status["traffic"]["forward"]["bytes_received"],
    }


def _table(report: Report) -> str:
    def losses(each: Report) -> str:
        return f"{each['rate']:9.1%}{each['mean_run']:7.2f}"

    lines = [
        f"\n{'':5}{'forward':>16}{'return':>16}",
        f"{'hop':5}{'loss':>9}{'run':>7}{'loss':>9}{'run':>7}{'round trip':>13}{'mean rank':>11}",
    ]
    for number, hop in enumerate(report["hops"], start=1):
        trip = "-" if hop["round_trip"] is None else f"{1e3 * hop['round_trip']:.1f} ms"
        probed = losses(hop["forward"]) + losses(hop["return"])
        lines.append(f"{number:<5}{probed}{trip:>13}{hop['mean_rank']:11.2f}")
    unit = "datagram" if all(hop["per_datagram"] for hop in report["hops"]) else "GSO train"
    lines += [f"model{2 * losses(report['model'])}", "", f"Loss is per {unit}, by {report['shaper']}."]
    return "\n".join([*lines, report["summary"]])


def _say(text: str) -> None:
    click.echo(text, err=True)
