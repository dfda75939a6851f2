"""Read a text file the same way whichever editor, shell or system saved it."""

import codecs
import os
from pathlib import Path

# The little-endian UTF-32 mark begins with the UTF-16 one, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and `\\n` line ends.

    Raises OSError if the file cannot be read, and ValueError if it is not such text.
    """
    data = Path(path).read_bytes()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"{path}: line {line} is not {encoding.upper()} text; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path}: holds NUL bytes, so it is not text; save it as UTF-8")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our files are mostly ASCII, which UTF-16 pads with a zero in every other byte.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
