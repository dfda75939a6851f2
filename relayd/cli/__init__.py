"""The `relayd` command. Each subcommand is a module here, imported only when it is used."""

import importlib
import os
import sys

import click

from relayd import __version__
from relayd.daemon.signals import keep_exits

COMMANDS = (
    "demo", "send", "receive", "relay", "entry", "exit", "run", "check", "status", "trace",
    "keygen", "plan", "simulate", "link",
)  # fmt: skip


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"relayd.cli.{cmd_name}").command
        return command


def _print_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from relayd.native import field

        click.echo(f"relayd {__version__} (kernel: {field.kernel()})")
        ctx.exit()


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the GF(256) kernel in use.",
)
def _relayd() -> None:
    """Carry files and live UDP traffic over a chain of lossy links."""


def main() -> None:
    keep_exits()
    # The matrices are small: a BLAS thread pool would only cost memory and idle CPU.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        importlib.import_module("relayd.native.field")
    except ValueError as error:  # RELAYD_KERNEL names a kernel that this CPU lacks
        click.echo(f"error: {error}", err=True)
        sys.exit(2)
    _relayd(prog_name="relayd")
