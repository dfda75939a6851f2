"""`relayd send`."""

from typing import Any

import click

from relayd.cli.roles import flags_of, serve_flags
from relayd.daemon.sources import SourceError, Sources
from relayd.daemon.values import expand_home


@click.command("send", params=flags_of("send"))
@click.argument("files", nargs=-1, required=True, metavar="PATH...", type=expand_home)
def command(files: tuple[str, ...], **given: Any) -> None:
    """Send files, folders, or with - standard input. The same command again sends only what is lacking.

    Exits 0 only once the receiver has verified and stored them all.
    """
    try:  # now, so that a mistake in the last name does not show only after the others have gone
        sources = Sources(files, given["name"])
    except SourceError as error:
        raise click.ClickException(str(error)) from None
    serve_flags("send", given, sources)
