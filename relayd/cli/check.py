"""`relayd check`."""

import sys

import click

from relayd.daemon import advice, config
from relayd.daemon.values import expand_home


@click.command("check")
@click.argument("file", metavar="CONFIG", type=expand_home)
def command(file: str) -> None:
    """Validate a config file and its keys, without opening any socket."""
    try:
        checked = config.check(file)
    except config.ConfigError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(config.EXIT_CODE)
    for warning in advice.warnings(checked):
        click.echo(f"warning: {warning}", err=True)
    rate = f"; {advice.rate_echo(checked)}" if checked["rate"] else ""
    users = "; with no key-file, it works only with the same user's nodes" if checked.needs_user_key else ""
    click.echo(f"{file}: ok: {checked.role} from {checked.origin()} to {checked.destination}{rate}{users}")
