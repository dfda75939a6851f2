"""Read a text file the same way whichever editor, shell or system saved it."""

import json
import os
import re
from collections.abc import Callable

MIB = 1 << 20


def without_comments(text: str) -> str:
    return re.sub("#.*", "", text)


def shortened(text: str, most: int = 40) -> str:
    """Enough of a text to know it by in an error."""
    return text if len(text) <= most else text[:most] + "..."


def read_text(
    path: str | os.PathLike[str], most_bytes: int = MIB, significant: Callable[[str], str] = without_comments
) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and `\\n` line ends.

    No file says which legacy code page it is in, so bytes that do not decode pass, as U+FFFD, only where they
    mean nothing. `significant` removes those parts from a text, and keeps its line ends.

    Raises OSError if the file cannot be read, and ValueError if it is too large or not such text.
    """
    with open(path, "rb") as file:
        data = file.read(most_bytes + 1)  # a pipe or a device states no size
    if len(data) > most_bytes:
        limit = f"{most_bytes / MIB:g} MiB"
        raise ValueError(f"{path}: is larger than the limit of {limit}; check the path, or shorten the file")
    # This is how json.loads reads bytes: by the first four, so it knows UTF-16 with no byte-order mark too.
    # A statistical detector misreads a short file that has a comment in a legacy code page.
    text = data.decode(json.detect_encoding(data), "replace")
    if "\0" in text:
        raise ValueError(f"{path}: holds NUL bytes, so it is not text; save it as UTF-8")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\ufffd" in text and (damaged := re.search("\ufffd", significant(text))):
        line = damaged.string.count("\n", 0, damaged.start()) + 1
        raise ValueError(f"{path}: line {line} is not UTF-8 text; save it as UTF-8")
    return text
