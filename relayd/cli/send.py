"""`relayd send`."""

from typing import Any

import click

from relayd.cli.roles import flags_of, serve_flags
from relayd.daemon.files import Reader
from relayd.daemon.values import expand_home


@click.command("send", params=flags_of("send"))
@click.argument("files", nargs=-1, required=True, metavar="FILE...", type=expand_home)
def command(files: tuple[str, ...], **given: Any) -> None:
    """Send files. Exits 0 only once the receiver has verified and stored them all."""
    for path in files:  # so that a mistake in the last name does not show only after the others have gone
        try:
            Reader(path).close()
        except OSError as error:
            raise click.ClickException(
                f"cannot read {click.format_filename(path)}: {error.strerror}"
            ) from None
    serve_flags("send", given, files)
