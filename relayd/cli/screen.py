"""What `status` and `trace` share in showing things: a width, and redrawing."""

import sys
import textwrap
from collections.abc import Iterable

import click

WIDTH = 80  # columns


def wrapped(text: str, label: str = "") -> list[str]:
    """Further lines are indented past the label."""
    return textwrap.wrap(
        text, WIDTH, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
    )


def listed(parts: Iterable[str], label: str) -> list[str]:
    """The same for a list, whose items are not broken."""
    text = ", ".join(part.replace(" ", "\0") for part in parts)
    return [line.replace("\0", " ") for line in wrapped(text, label)]


def redraw(lines: Iterable[str]) -> None:
    """Where stdout is no terminal, a blank line parts one showing from the next."""
    click.clear()
    click.echo("\n".join(lines) + "\n" * (not sys.stdout.isatty()))
