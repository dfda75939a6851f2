"""`relayd status`."""

import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import click

from relayd.cli import screen
from relayd.cli.params import Parsed
from relayd.daemon import values, wording
from relayd.daemon.values import Address
from relayd.lab.processes import fetch
from relayd.protocol.transfer.names import plain_text

_ADDRESS = Parsed("addr", values.quoting(values.address))
_BAR, _ROWS = 30, 17  # columns of the longest bar, and the most ranks shown
_LEAST_ROWS = 3  # ranks that are shown however low the terminal is
_SPARE = "dependent", "late"  # drop reasons that stand for repair. A datagram among them is shown as lost


@click.command("status")
@click.argument("address", metavar="ADDR", type=_ADDRESS, required=False)
@click.option("--metrics", type=_ADDRESS, help="The same as ADDR.")
@click.option("--watch", is_flag=True, help="Show it again every second, until interrupted.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object (a line, with --watch).")
def command(address: Address | None, metrics: Address | None, watch: bool, as_json: bool) -> None:
    """Show a running node's ranks, plan and links. ADDR is the node's --metrics address."""
    address = address or metrics
    if address is None:
        raise click.UsageError("give the address that the node's --metrics has, as in `relayd status 9750`")
    if not watch:
        snapshot, lines = _look(address, _ROWS)
        click.echo(json.dumps(snapshot) if as_json else "\n".join(lines))
        return
    with suppress(KeyboardInterrupt):
        _watch(address, as_json)


def _watch(address: Address, as_json: bool) -> None:
    seen = ""  # the node, and when it last answered
    while True:
        try:
            snapshot, lines = _look(address, None)
            seen = f"The {snapshot['role']} has GONE: it last answered at {time.strftime('%H:%M:%S')}."
        except click.ClickException as error:
            if not as_json and (seen or sys.stdout.isatty()):
                screen.redraw([*screen.wrapped(seen), *screen.wrapped(error.message)])
            else:
                click.echo(error.message, err=True)
        else:
            if as_json:
                click.echo(json.dumps(snapshot))
            else:
                screen.redraw(lines)
        time.sleep(1)


def _look(address: Address, rows: int | None) -> tuple[dict[str, Any], list[str]]:
    """With no number of rows for each histogram, they take what the terminal has room for."""
    try:
        snapshot = json.loads(fetch(address, "/status"))
        room = shutil.get_terminal_size((screen.WIDTH, 99)).lines
        rows = rows or next(
            (rows for rows in range(_ROWS, _LEAST_ROWS, -1) if len(list(_lines(snapshot, rows))) < room),
            _LEAST_ROWS,
        )
        return snapshot, [plain_text(os.fsencode(line)) for line in _lines(snapshot, rows)]
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        why = (error.strerror or error) if isinstance(error, OSError) else "the answer is not relayd's"
        raise click.ClickException(
            f"no status from {address}: {why}; is a node running with --metrics {address}?"
        ) from None


def _lines(snapshot: dict[str, Any], rows: int) -> Iterator[str]:
    totals, paths = snapshot["totals"], snapshot["paths"]
    yield (
        f"{snapshot['role']}, relayd {snapshot['version']} ({snapshot['kernel']}): flows {totals['flows']}, "
        f"peers {totals['peers']}, workers {totals['workers']}"
    )
    if not snapshot["config_ok"]:
        yield "The last reload failed; the log says why."
    if snapshot["far_end"] and not paths:
        yield from screen.wrapped(_far_end(snapshot["far_end"]), "far end: ")
    if any(totals["files"].values()):
        yield f"files: {totals['files']['done']} done, {totals['files']['failed']} failed"
    for direction, traffic in snapshot["traffic"].items():
        link = snapshot["links"].get(direction)
        yield ""
        yield f"{direction}: {traffic['packets_received']:,} packets in, {traffic['packets_sent']:,} out"
        if direction == "forward" and paths:
            yield from _paths(paths)
        elif link:
            yield from screen.listed(wording.link(link), _label("link"))
        yield from _traffic(traffic)
        if plan := link and link["plan"]:
            figures = (
                f"budget {plan['budget_asked']:.1f} asked, {plan['budget_spent']:.1f} spent; "
                f"predicted rank {plan['predicted_rank']:.2f}; interleave {plan['interleave']}"
            )
            yield from screen.wrapped(figures, _label("plan"))
            yield from _histogram(plan["histogram"], plan["recoding_numbers"], rows)
        elif any(traffic["ranks"]):
            yield from _histogram(traffic["ranks"], None, rows)


def _label(name: str) -> str:
    return f"  {name:11}"


def _far_end(far_end: dict[str, Any]) -> str:
    if far_end["up"]:
        return f"answers, {far_end['hops']} hop{'s' * (far_end['hops'] != 1)} away"
    state = "not heard" if far_end["up"] is None else "NOT ANSWERING"
    return f"{state}: {far_end['problem']}" if far_end["problem"] else state


def _paths(paths: list[dict[str, Any]]) -> Iterator[str]:
    for number, path in enumerate(paths, 1):
        parts = (
            "up" if path["up"] else "DOWN",
            f"{path['sent_bytes'] / 1e6:,.1f} MB sent",
            f"by {path['next']}",
        )
        yield from screen.listed(parts, _label(f"path {number}"))
        yield from screen.wrapped(_far_end(path["far_end"]), _label("  far end"))
        yield from screen.listed(wording.link(path), _label("  link"))


def _traffic(traffic: dict[str, Any]) -> Iterator[str]:
    if traffic["datagrams_delivered"]:
        counts = (f"{traffic['datagrams_' + kind]:,} {kind}" for kind in ("delivered", "recovered", "lost"))
        yield from screen.listed(counts, _label("datagrams"))
    drops = {reason: count for reason, count in traffic["drops"].items() if count}
    if spare := sum(drops.pop(reason, 0) for reason in _SPARE):
        yield f"{_label('spare')}{spare:,} packets came when they were no longer needed"
    if drops:
        yield from screen.listed(
            (f"{count:,} {reason}" for reason, count in drops.items()), _label("dropped")
        )


def _histogram(counts: list[int], numbers: list[float] | None, rows: int) -> Iterator[str]:
    """The commonest ranks, highest first."""
    commonest = sorted((rank for rank, count in enumerate(counts) if count), key=counts.__getitem__)[-rows:]
    yield f"  {'rank':>5}{'packets' if numbers else '':>9}{'batches':>9}"
    for rank in sorted(commonest, reverse=True):
        packets = f"{numbers[rank]:.2f}" if numbers else ""
        yield f"  {rank:5}{packets:>9}{counts[rank]:9}  {'#' * round(_BAR * counts[rank] / max(counts))}"
