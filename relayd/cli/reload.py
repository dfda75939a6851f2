"""`relayd reload`."""

import socket

import click

_ANSWER_TIME = 60.0  # seconds. A node gives up on its files and its workers well before this


@click.command("reload")
@click.argument("control", metavar="SOCKET", envvar="RELAYD_CONTROL")
def command(control: str) -> None:
    """Make a running node read its config and keys again. Exits 0 only once it has taken them all.

    A node has this socket if it was started with a path in RELAYD_CONTROL, which is also the default here.
    For a node under the systemd unit, use `systemctl reload`.
    """
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_ANSWER_TIME)
            sock.connect(control)
            with sock.makefile(encoding="utf-8", errors="replace") as lines:
                answer = lines.readline()
    except OSError as error:
        raise click.ClickException(f"no node answers at {control}: {error.strerror or error}") from None
    if answer != "\n":
        raise click.ClickException(answer.strip() or "the node stopped before it answered")
