"""Make text from the network harmless in a folder, a log and a terminal."""

import itertools
import unicodedata

# Controls, format characters such as the direction overrides, surrogates, and line and paragraph breaks.
_UNSAFE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # ordinary spelling in Persian, Indic scripts and emoji


def plain_text(data: bytes) -> str:
    text = data.decode("utf-8", "surrogateescape")
    return "".join("_" if unicodedata.category(c) in _UNSAFE and c not in _JOINERS else c for c in text)


def plain_name(data: bytes) -> str:
    """A name for a file directly inside a folder. It is never longer than `data`, unless that is empty."""
    name = plain_text(data).replace("/", "_")
    return name if name not in ("", ".", "..") else "_" * max(len(name), 1)


def name_in_tree(data: bytes) -> str:
    """The same, but a byte that is not UTF-8 becomes %XX, so that names in a legacy code page stay apart."""
    text = data.decode("utf-8", "surrogateescape")
    return plain_name(
        "".join(f"%{ord(c) & 0xFF:02X}" if "\udc80" <= c <= "\udcff" else c for c in text).encode()
    )


def stays_inside(link: bytes, target: bytes) -> bool:
    """Whether a symbolic link leads to something in the outermost folder of its own path.

    A `..` after a name could back out of another link, so only leading ones are allowed. Links that all pass
    this check cannot be chained to get out.
    """
    names = [name for name in target.split(b"/") if name not in (b"", b".")]
    rest = list(itertools.dropwhile(lambda name: name == b"..", names))
    is_relative = bool(target) and not target.startswith(b"/")
    return is_relative and b".." not in rest and len(names) - len(rest) < link.count(b"/")


def target_in_tree(target: bytes) -> str:
    """A link's target, with each name spelled as it is stored."""
    names = target.split(b"/")
    return "/".join(name.decode() if name in (b"", b".", b"..") else name_in_tree(name) for name in names)
