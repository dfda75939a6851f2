"""`relayd status`."""

import json
import os
import time
from collections.abc import Iterator
from typing import Any

import click

from relayd.cli.params import Parsed
from relayd.daemon import values
from relayd.daemon.values import Address
from relayd.lab.processes import fetch
from relayd.protocol.transfer.names import plain_text

_ADDRESS = Parsed("addr", values.quoting(values.address))
_BAR, _ROWS = 30, 17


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
    try:
        while True:
            _show(address, watch, as_json)
            if not watch:
                return
            time.sleep(1)
    except KeyboardInterrupt:
        pass


def _show(address: Address, watch: bool, as_json: bool) -> None:
    try:
        snapshot = json.loads(fetch(address, "/status"))
        lines = [plain_text(os.fsencode(line)) for line in _lines(snapshot)]
    except (OSError, ValueError, LookupError, TypeError) as error:
        why = (error.strerror or error) if isinstance(error, OSError) else "the answer is not relayd's"
        problem = f"no status from {address}: {why}; is a node running with --metrics {address}?"
        if not watch:
            raise click.ClickException(problem) from None
        click.echo(problem, err=True)
        return
    if as_json:
        click.echo(json.dumps(snapshot))
        return
    if watch:
        click.clear()
    click.echo("\n".join(lines))


def _lines(snapshot: dict[str, Any]) -> Iterator[str]:
    totals = snapshot["totals"]
    yield (
        f"{snapshot['role']}, relayd {snapshot['version']} ({snapshot['kernel']}): flows {totals['flows']}, "
        f"peers {totals['peers']}, workers {totals['workers']}"
    )
    if not snapshot["config_ok"]:
        yield "The last reload was refused; the log says why."
    if any(totals["files"].values()):
        yield f"files: {totals['files']['done']} done, {totals['files']['failed']} failed"
    for direction, traffic in snapshot["traffic"].items():
        link = snapshot["links"].get(direction)
        yield ""
        yield f"{direction}: {traffic['packets_received']:,} packets in, {traffic['packets_sent']:,} out"
        if direction == "forward" and snapshot.get("paths"):  # a node of release 0.1.0 has none
            for number, path in enumerate(snapshot["paths"], 1):
                state, sent = "up" if path["up"] else "DOWN", path["sent_bytes"] / 1e6
                yield f"  path {number}     {state}, {sent:,.1f} MB sent, by {path['next']}"
                yield f"    link     {_health(path)}"
        elif link:
            yield f"  link       {_health(link)}"
        if traffic["datagrams_delivered"]:
            counts = (
                f"{traffic['datagrams_' + kind]:,} {kind}" for kind in ("delivered", "recovered", "lost")
            )
            yield f"  datagrams  {', '.join(counts)}"
        if any(traffic["drops"].values()):
            counts = (f"{count:,} {reason}" for reason, count in traffic["drops"].items() if count)
            yield f"  dropped    {', '.join(counts)}"
        plan = link and link["plan"]
        if plan:
            yield (
                f"  plan       budget {plan['budget_asked']:.1f} asked, {plan['budget_spent']:.1f} spent; "
                f"predicted rank {plan['predicted_rank']:.2f}; interleave {plan['interleave']}"
            )
            yield from _histogram(plan["histogram"], plan["recoding_numbers"])
        elif any(traffic["ranks"]):
            yield from _histogram(traffic["ranks"], None)


def _health(link: dict[str, Any]) -> str:
    loss = f"planning for {link['planned_loss']:.1%} loss"
    if link["reporting"]:
        if link["measured"]:
            loss = f"loss {link['loss']:.1%} in runs of {link['burst'] or 0:.1f}"
        parts = [
            "held back" if link["budget_share"] < 1 else "ok",
            loss,
            f"round trip {link['round_trip'] * 1e3:.1f} ms",
            f"queue {link['queue_delay'] * 1e3:.1f} ms",
        ]
    else:
        parts = ["NO REPORTS" if link["silent"] else "no reports yet", loss]
    if link.get("mtu"):  # a node of release 0.1.0 has none
        parts.append(f"MTU {link['mtu']}")
    if link["rate_limit"]:
        parts.append(f"held to {link['rate_limit'] * 8e-6:.1f} Mbit/s")
    return ", ".join([*parts, "keyed" if link["keyed"] else "no key"])


def _histogram(counts: list[int], numbers: list[float] | None) -> Iterator[str]:
    """The commonest ranks, highest first."""
    commonest = sorted((rank for rank, count in enumerate(counts) if count), key=counts.__getitem__)[-_ROWS:]
    yield f"  {'rank':>5}{'packets' if numbers else '':>9}{'batches':>9}"
    for rank in sorted(commonest, reverse=True):
        packets = f"{numbers[rank]:.2f}" if numbers else ""
        yield f"  {rank:5}{packets:>9}{counts[rank]:9}  {'#' * round(_BAR * counts[rank] / max(counts))}"
