"""`relayd link`."""

import asyncio
import json
import logging
import signal
from dataclasses import replace
from typing import Any

import click

from relayd.cli.params import LOSS, Parsed
from relayd.daemon import logs, sockets, values
from relayd.daemon.remote import resolve
from relayd.daemon.values import Address, quoting
from relayd.lab.channel import Impairment
from relayd.lab.fades import Fades
from relayd.lab.link import LossyLink

log = logging.getLogger(__name__)

_ADDRESS = Parsed("addr", quoting(values.address))
TIME = Parsed("time", quoting(values.duration("0s", "60s")))
_SHARE = Parsed("percent", quoting(values.percentage(0, 100)))
_RATE = Parsed("rate", quoting(values.rate))


def _fades(text: str) -> Fades:
    lengths = text.split("/")
    if len(lengths) != 2:
        raise ValueError('needs the mean lengths of a fade and of a clear spell, as in "8ms/80ms"')
    return Fades(*map(values.duration("100us", "1h"), lengths))


@click.command("link", context_settings={"show_default": True})
@click.option("--listen", type=_ADDRESS, required=True, help="Where traffic arrives.")
@click.option("--next", "next_", type=_ADDRESS, required=True, help="Where it goes.")
@click.option("--loss", type=LOSS, default="0%", help="Loss in each direction, in netem's words.")
@click.option(
    "--return-loss", type=LOSS, help="Loss on the way back, if it differs. 100% makes a one-way link."
)
@click.option(
    "--fades",
    type=Parsed("time/time", quoting(_fades)),
    help="Mean lengths of spells that lose everything, and of those between: 8ms/80ms.",
)
@click.option("--delay", type=TIME, default="0ms", help="Delay in each direction.")
@click.option(
    "--jitter", type=TIME, default="0ms", help="Up to this much more delay, which reorders datagrams."
)
@click.option("--rate", type=_RATE, help="A bottleneck in each direction: 25mbit.")
@click.option("--queue", type=TIME, default="100ms", help="How much may wait at the bottleneck.")
@click.option("--policer", is_flag=True, help="The bottleneck drops at once, and --queue is its burst.")
@click.option("--return-rate", type=_RATE, help="The bottleneck on the way back, if it differs.")
@click.option("--return-queue", type=TIME, help="How much may wait there, if it differs.")
@click.option("--corrupt", type=_SHARE, default="0%", help="Datagrams that get a bit flipped.")
@click.option("--duplicate", type=_SHARE, default="0%", help="Datagrams that arrive twice.")
@click.option("--mtu", type=click.IntRange(1, 65535), default=65535, help="Longer datagrams vanish.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The same seed loses the same datagrams.")
def command(listen: Address, next_: Address, seed: int, **given: Any) -> None:
    """Run one lossy link in user space. It prints its counts as JSON on SIGUSR1, and when it is stopped."""
    logs.set_up()
    back = {name: given.pop(f"return_{name}") for name in ("loss", "rate", "queue")}
    forward = Impairment(**given)
    backward = replace(forward, **{name: value for name, value in back.items() if value is not None})
    if forward.policer and not backward.rate:
        raise click.UsageError("--policer needs a rate to enforce; add --rate")
    asyncio.run(_run(listen, next_, forward, backward, seed))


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
