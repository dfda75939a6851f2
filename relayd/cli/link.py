"""`relayd link`."""

import asyncio
import json
import logging
import signal
from dataclasses import replace
from typing import Any

import click

from relayd.cli import link_shapes as shapes
from relayd.cli.params import LOSS, Parsed
from relayd.daemon import logs, sockets, values
from relayd.daemon.remote import resolve
from relayd.daemon.values import Address, quoting
from relayd.lab.channel import ETHERNET, Impairment
from relayd.lab.link import LossyLink

log = logging.getLogger(__name__)

_ADDRESS = Parsed("addr", quoting(values.address))
TIME = Parsed("time", quoting(values.duration("0s", "60s")))
_SHARE = Parsed("percent", quoting(values.percentage(0, 100)))
_RATE = Parsed("rate", quoting(values.rate))


@click.command("link", context_settings={"show_default": True})
@click.option("--listen", type=_ADDRESS, required=True, help="Where traffic arrives.")
@click.option("--next", "next_", type=_ADDRESS, required=True, help="Where it goes.")
@click.option("--loss", type=LOSS, default="0%", help="Loss in each direction, in netem's words.")
@click.option(
    "--return-loss", type=LOSS, help="Loss on the way back, if it differs. 100% makes a one-way link."
)
@click.option(
    "--fades",
    type=shapes.FADES,
    help="Mean lengths of spells that lose everything, and of those between: 8ms/80ms.",
)
@click.option("--delay", type=TIME, default="0ms", help="Delay in each direction.")
@click.option(
    "--jitter", type=TIME, default="0ms", help="Up to this much more delay, which reorders datagrams."
)
@click.option("--rate", type=_RATE, help="A bottleneck in each direction: 25mbit.")
@click.option("--trace", type=shapes.TRACE, help="In place of --rate, a recording in Mahimahi's format.")
@click.option(
    "--wander", type=shapes.WANDER, help="In place of --rate, one that is drawn anew: 1mbit/12mbit/500ms."
)
@click.option(
    "--queue",
    type=shapes.QUEUE,
    default="100ms",
    help="How much may wait at the bottleneck: 1s, 300p or 30kB.",
)
@click.option("--policer", is_flag=True, help="The bottleneck drops at once, and --queue is its burst.")
@click.option("--return-rate", type=_RATE, help="The bottleneck on the way back, if it differs.")
@click.option("--return-trace", type=shapes.TRACE, help="The recording for the way back, if it differs.")
@click.option("--return-queue", type=shapes.QUEUE, help="How much may wait there, if it differs.")
@click.option(
    "--stalls",
    type=shapes.STALLS,
    help="Hold everything for so long, once in a period, always or by chance: 200ms/2s or 60ms/100ms/40%.",
)
@click.option(
    "--handovers",
    type=shapes.HANDOVERS,
    help="Lose everything for so long, once in a period, then add up to so much delay: 100ms/15s/20ms.",
)
@click.option("--half-duplex", type=shapes.HALF_DUPLEX, help="The directions take turns, at this cost: 50ms.")
@click.option("--corrupt", type=_SHARE, default="0%", help="Datagrams that get a bit flipped.")
@click.option("--duplicate", type=_SHARE, default="0%", help="Datagrams that arrive twice.")
@click.option("--mtu", type=click.IntRange(1, 65535), default=65535, help="Longer datagrams vanish.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The same seed loses the same datagrams.")
def command(listen: Address, next_: Address, seed: int, **given: Any) -> None:
    """Run one lossy link in user space. It prints its counts as JSON on SIGUSR1, and when it is stopped."""
    back = {name: given.pop(f"return_{name}") for name in ("loss", "rate", "trace", "queue")}
    bottleneck = _bottleneck("--", **{name: given.pop(name) for name in ("rate", "trace", "wander")})
    forward = Impairment(**given.pop("queue"), **bottleneck, **given)
    backward = replace(
        forward,
        loss=back["loss"] or forward.loss,
        **_bottleneck("--return-", rate=back["rate"], trace=back["trace"]),
        **back["queue"] or {},
    )
    _check(forward, backward)
    logs.set_up()
    asyncio.run(_run(listen, next_, forward, backward, seed))


def _bottleneck(prefix: str, **rates: Any) -> dict[str, Any]:
    """The fields of an `Impairment` that one direction's flags for its rate come to."""
    given = [name for name, value in rates.items() if value]
    if len(given) > 1:
        raise click.UsageError(f"{prefix}{given[0]} and {prefix}{given[1]} both set the rate; give one")
    if not given:
        return {}
    framing = 0 if rates["trace"] else ETHERNET  # Mahimahi counts IP packets
    return {"rate": rates["rate"], "capacity": rates["trace"] or rates.get("wander"), "framing": framing}


def _check(forward: Impairment, backward: Impairment) -> None:
    for link in (forward, backward):
        if link.policer and (link.capacity or link.stalls or link.half_duplex):
            raise click.UsageError(
                "--policer enforces a steady --rate; leave out --trace, --wander, --stalls and --half-duplex"
            )
        if link.policer and (link.queue_packets or link.queue_bytes):
            raise click.UsageError("--policer takes its burst as a time; write it like --queue 30ms")
    if forward.policer and not backward.rate:
        raise click.UsageError("--policer needs a rate to enforce; add --rate")
    if forward.half_duplex and not forward.mean_rate:
        raise click.UsageError("--half-duplex needs a rate for the directions to share; add --rate")


async def _run(listen: Address, next_: Address, forward: Impairment, backward: Impairment, seed: int) -> None:
    try:
        target = (await resolve(next_))[0]
        link = LossyLink(sockets.bind((await resolve(listen))[0]), target, forward, backward, seed)
    except OSError as error:
        raise click.ClickException(f"cannot link {listen} to {next_}: {error.strerror}") from None

    def report() -> None:
        print(json.dumps(link.counts()), flush=True)

    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGUSR1, report)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    log.info("link listening on %s, to %s", listen, next_)
    await stopping.wait()
    link.close()
    report()
