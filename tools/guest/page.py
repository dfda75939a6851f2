"""The named shell blocks of the install page."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def blocks(clone: Path = ROOT) -> dict[str, str]:
    text = (clone / "docs/install.md").read_text()
    found = re.findall(r"^ *```sh (\S+)\n(.*?)^ *```$", text, re.MULTILINE | re.DOTALL)
    return {name: textwrap.dedent(commands) for name, commands in found}
