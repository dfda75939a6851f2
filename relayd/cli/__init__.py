"""The `relayd` command. Each subcommand is a module here, imported only when it is used."""

import importlib
import os
import sys
from collections import Counter

import click

from relayd import __version__
from relayd.daemon.signals import keep_exits

COMMANDS = (
    "demo", "send", "receive", "relay", "entry", "exit", "run", "check", "reload", "status",
    "trace", "keygen", "plan", "simulate", "link",
)  # fmt: skip


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"relayd.cli.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:  # which is set for shell completion
            _refuse_repeats(click.Context(command, ctx, name, resilient_parsing=True), rest)
        return name, command, rest


def _refuse_repeats(ctx: click.Context, args: list[str]) -> None:
    """click would keep the last value of an option that takes one, and drop the others in silence."""
    _, _, given = ctx.command.make_parser(ctx).parse_args(list(args))
    for option, times in Counter(given).items():
        if times > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            raise click.UsageError(f"{option.opts[0]} is given {times} times; it takes one value", ctx)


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
