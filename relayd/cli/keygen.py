"""`relayd keygen`."""

import click

from relayd.daemon import keyfile
from relayd.daemon.values import expand_home


@click.command("keygen")
@click.argument("file", type=expand_home)
def command(file: str) -> None:
    """Make a link key. Both ends of a link need the same file."""
    try:
        keyfile.create(file)
    except FileExistsError:
        raise click.ClickException(
            f"{file} exists, and a key is never overwritten; choose another name"
        ) from None
    except OSError as error:
        raise click.ClickException(f"cannot write {file}: {error.strerror}") from None
    click.echo(f"wrote {file}; copy it to the other end of the link, and keep it secret")
