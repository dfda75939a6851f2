"""Read a text file the same way whichever editor, shell or system saved it."""

import codecs
import os
import re
import select
import stat
from collections.abc import Callable

MIB = 1 << 20
_WRITER_SECONDS = 3  # for a named pipe to get a writer, which a script may start just after relayd
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as the surrogateescape handler decodes one

# The little-endian UTF-32 mark begins with the UTF-16 one, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def without_comments(text: str) -> str:
    return re.sub("#.*", "", text)


def shortened(text: str, most: int = 40) -> str:
    """Enough of a text to know it by in an error."""
    return text if len(text) <= most else text[:most] + "..."


def read_text(
    path: str | os.PathLike[str], most_bytes: int = MIB, significant: Callable[[str], str] = without_comments
) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and `\\n` line ends.

    No file says which legacy code page it is in, so bytes that are not UTF-8 pass, as U+FFFD, only where they
    mean nothing. `significant` removes those parts from a text, and keeps its line ends.

    Raises OSError if the file cannot be read, and ValueError if it is too large or not such text.
    """
    text = _decode(path, _read_bytes(path, most_bytes))
    if "\0" in text:
        raise ValueError(f"{path}: holds NUL bytes, so it is not text; save it as UTF-8")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii() or not _STRAY_BYTE.search(text):
        return text
    if stray := _STRAY_BYTE.search(significant(text)):
        line = stray.string.count("\n", 0, stray.start()) + 1
        raise ValueError(f"{path}: line {line} is not UTF-8 text; save it as UTF-8")
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _read_bytes(path: str | os.PathLike[str], most_bytes: int) -> bytearray:
    too_large = ValueError(
        f"{path}: is larger than the limit of {most_bytes / MIB:g} MiB; check the path, or shorten the file"
    )
    data = bytearray()
    # A blocking open of a named pipe would wait for a writer for ever.
    with open(path, "rb", 0, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
        status = os.fstat(file.fileno())
        if status.st_size > most_bytes:
            raise too_large
        if stat.S_ISFIFO(status.st_mode):
            poll = select.poll()
            poll.register(file, select.POLLIN)
            if not poll.poll(1000 * _WRITER_SECONDS):
                first = file.read(1)  # None from a writer that is only slow
                if first == b"":
                    raise ValueError(f"{path}: is a pipe that nothing writes to; start its writer first")
                data += first or b""
        os.set_blocking(file.fileno(), True)
        while chunk := file.read(MIB):  # a pipe or a device states no size
            data += chunk
            if len(data) > most_bytes:
                raise too_large
    return data


def _decode(path: str | os.PathLike[str], data: bytearray) -> str:
    encoding = _encoding(bytes(data[:MIB]))
    try:
        return data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"{path}: line {line} is not {encoding.upper()} text; save it as UTF-8") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our files are mostly ASCII, which UTF-16 pads with a zero in every other byte.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
