"""`relayd run`."""

import click

from relayd.cli.roles import serve
from relayd.daemon import config
from relayd.daemon.values import expand_home


@click.command("run")
@click.argument("file", metavar="CONFIG", type=expand_home)
def command(file: str) -> None:
    """Run a relay, receiver, entry or exit from a TOML file. SIGHUP reloads it."""
    serve(lambda: config.load(file))
