"""`python manual.py SHARE`: write man pages and shell completion, from the commands that relayd has."""

import gzip
import inspect
import sys
from pathlib import Path

import click
from click.shell_completion import get_completion_class
from click_man.core import generate_man_page

from relayd import __version__
from relayd.cli import _relayd

_COMPLETIONS = {
    "bash": "bash-completion/completions/relayd",
    "zsh": "zsh/vendor-completions/_relayd",
    "fish": "fish/vendor_completions.d/relayd.fish",
}
_FILES = r""".SH FILES
.TP
.I /etc/relayd/NAME/relayd.toml
The config of the systemd unit \fBrelayd@NAME\fP. Its keys are in the same folder.
.TP
.I /var/lib/relayd/NAME
Where that node stores the files that it receives.
.TP
.I /usr/share/relayd/examples
A config for each role, and files for Prometheus and Grafana.
.TP
.I /usr/share/doc/relayd/docs
The manual. Start with \fIinstall.md\fP.
"""


def write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def page(context: click.Context) -> str:
    command = context.command
    command.short_help = command.get_short_help_str(limit=200)  # click-man would cut it at 45 characters
    text = str(generate_man_page(context, __version__))
    if command.epilog:
        text += f".SH NOTES\n.nf\n{inspect.cleandoc(command.epilog)}\n.fi\n"
    return text.replace("\b\n", "")  # click's mark for a paragraph that is not to be wrapped


def write_man_pages(folder: Path) -> None:
    top = click.Context(_relayd, info_name="relayd", **_relayd.context_settings)
    pages = {}
    for name in _relayd.list_commands(top):
        command = _relayd.get_command(top, name)
        assert command is not None
        _relayd.add_command(command, name)  # click-man lists only commands that are loaded
        pages[f"relayd-{name}"] = page(click.Context(command, top, name, **command.context_settings))
    pages["relayd"] = page(top) + _FILES
    for name, text in pages.items():
        write(folder / f"{name}.1.gz", gzip.compress(text.encode(), mtime=0))


def write_completions(share: Path) -> None:
    for shell, path in _COMPLETIONS.items():
        completion = get_completion_class(shell)
        assert completion is not None
        write(share / path, completion(_relayd, {}, "relayd", "_RELAYD_COMPLETE").source().encode())


if __name__ == "__main__":
    write_man_pages(Path(sys.argv[1], "man/man1"))
    write_completions(Path(sys.argv[1]))
