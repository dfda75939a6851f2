"""`relayd send`."""

from typing import Any

import click

from relayd.cli.roles import flags_of, serve_flags
from relayd.daemon.sources import SourceError, Sources
from relayd.daemon.values import expand_home


@click.command("send", params=flags_of("send"))
@click.argument("files", nargs=-1, metavar="[PATH]...", type=expand_home)
def command(files: tuple[str, ...], **given: Any) -> None:
    """Send files, folders, a command's output, or with - standard input.

    Exits 0 only once the receiver has verified and stored them all. The same command again sends only what is
    lacking.
    """
    if not files and given["exec"] is None:
        raise click.UsageError(
            "Missing argument 'PATH...'. For a command's output, give --exec in its place."
        )
    if given["one_way"] and len(set(given["next"])) > 1:
        raise click.UsageError("--one-way takes one --next; run a command for each, and their passes add up.")
    try:  # now, so that a mistake in the last name does not show only after the others have gone
        sources = Sources(files, given["name"], given["exec"])
    except SourceError as error:
        raise click.ClickException(str(error)) from None
    serve_flags("send", given, sources)
