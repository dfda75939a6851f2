"""`relayd trace`."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import click

from relayd.cli import screen
from relayd.cli.params import Parsed
from relayd.cli.roles import flags_of, given_values
from relayd.daemon import advice, config, logs, trace, values
from relayd.daemon.wording import bit_rate, milliseconds
from relayd.protocol.link.health import POOR_LOSS
from relayd.protocol.tracing.findings import Ending, Findings
from relayd.protocol.tracing.hops import Hop

_FLAGS = "next", "key_file", "insecure", "rate", "fwmark", "dscp"  # as a relay has them
_ROW = "{:>3} {:<21} {:>6} {:>6} {:>10} {:>8} {:>12} {:>6}"
_ADDRESS_WIDTH = 21  # fits any IPv4 address and port; a longer one gets a line of its own
_FEW_PACKETS = 100  # with fewer, a loss of 20% can be out by 10 points


@click.command("trace", params=[flag for flag in flags_of("relay") if flag.name in _FLAGS])
@click.option(
    "--time",
    "seconds",
    type=Parsed("time", values.quoting(values.duration("1s", "24h"))),
    help="How long to measure. By default 8s, or longer on a slow path.",
)
@click.option("--watch", is_flag=True, help="Show the last 10 s again every second, until interrupted.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object (a line, with --watch).")
def command(seconds: float | None, watch: bool, as_json: bool, **given: Any) -> None:
    """Show each hop of a chain from its source, and where it breaks or loops.

    Exits 1 if the chain's end did not answer.
    """

    def show(findings: Findings) -> None:
        if as_json:
            click.echo(json.dumps(as_data(findings)))
        elif watch:
            screen.redraw(lines(findings))
        else:
            click.echo("\n".join(lines(findings)))

    logs.set_up("error")  # what a link's warnings would say is in the findings
    try:
        settings = config.build("send", given_values(given))
        for warning in advice.warnings(settings):
            click.echo(f"warning: {warning}", err=True)
        if not (watch or as_json) and sys.stderr.isatty():
            click.echo(f"tracing from {settings.destination}; Ctrl-C shows what is known so far", err=True)
        findings = trace.run(settings, seconds or (math.inf if watch else None), show if watch else _ignore)
    except config.ConfigError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(config.EXIT_CODE)
    show(findings)
    if settings.user_key_file and not findings.hops:
        click.echo(f"warning: {advice.user_key_note(settings)}", err=True)
    sys.exit(findings.ending != Ending.END)


def _ignore(findings: Findings) -> None:
    pass


def as_data(findings: Findings) -> dict[str, Any]:
    return {
        "hops": [hop._asdict() | {"role": _role(hop)} for hop in findings.hops],
        "ending": findings.ending,
        "tried": findings.tried or None,
        "loops_to": findings.loops_to or None,
        "problem": findings.problem,
    }


def lines(findings: Findings) -> Iterator[str]:
    hops = findings.hops
    if hops:
        yield _ROW.format("hop", "to", "loss", "back", "round trip", "queue", "rate", "rank")
    for hop in hops:
        address = hop.address or "?"
        if len(address) > _ADDRESS_WIDTH:
            yield from screen.wrapped(address, f"{hop.number:3} ")
        yield _ROW.format(
            *((hop.number, address) if len(address) <= _ADDRESS_WIDTH else ("", "")), *_figures(hop)
        )
    if hops:
        yield ""
    for remark in _remarks(findings):
        yield from screen.wrapped(remark[0].upper() + remark[1:] + ".")


def _figures(hop: Hop) -> list[str]:
    figures: tuple[tuple[float | None, Callable[[float], str]], ...] = (
        (hop.loss, _loss_form(hop.packets)),
        (hop.return_loss, _loss_form(hop.return_packets)),
        (hop.round_trip, milliseconds),
        (hop.queue, milliseconds),
        (hop.rate, bit_rate),
        (hop.mean_rank, "{:.1f}".format),
    )
    return ["-" if value is None else form(value) for value, form in figures]


def _loss_form(packets: int) -> Callable[[float], str]:
    return ("~{:.0%}" if packets < _FEW_PACKETS else "{:.1%}").format


def _remarks(findings: Findings) -> Iterator[str]:
    for hop in findings.hops:
        losses = ("forward", hop.loss, hop.packets), ("back", hop.return_loss, hop.return_packets)
        if ways := [way for way, loss, count in losses if (loss or 0) >= POOR_LOSS and count >= _FEW_PACKETS]:
            yield f"hop {hop.number} is poor, {' and '.join(ways)}"
        if hop.capacity:
            yield f"hop {hop.number} is held to {bit_rate(hop.capacity)}"
    yield findings.problem or f"the chain's end answers. It runs `relayd {_role(findings.hops[-1])}`"


def _role(hop: Hop) -> str | None:
    return None if hop.role is None else hop.role.name.lower()
