"""`relayd run`."""

import click

from relayd.cli.roles import serve
from relayd.daemon import config


@click.command("run")
@click.argument("file", metavar="CONFIG")
def command(file: str) -> None:
    """Run a relay, receiver, entry or exit from a TOML file. SIGHUP reloads it."""
    serve(lambda: config.load(file))
