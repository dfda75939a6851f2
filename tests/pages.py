"""The commands that the README and the docs show."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands(page):
    """Each `relayd` command in a shell block, as the block's name and the arguments."""
    for name, block in re.findall(
        r"^ *```sh ?(\S*)\n(.*?)^ *```$", page.read_text(), re.MULTILINE | re.DOTALL
    ):
        for line in block.replace("\\\n", " ").splitlines():
            if re.match(r" *(\.venv/bin/)?relayd ", line):
                yield name, [word for word in shlex.split(line, comments=True)[1:] if word != "&"]
