"""Entries of one job that come to the same name. The receiver stores the later ones as NAME.1 and so on."""

import os
from collections.abc import Sequence

from relayd.protocol.transfer.names import target_in_tree
from relayd.protocol.wire.records import Entry, EntryKind


class Namesakes:
    def __init__(self, entries: Sequence[Entry]) -> None:
        firsts: dict[bytes, Entry] = {}
        self._renamed: dict[bytes, list[int]] = {}  # the later ones' numbers, by their paths
        numbers = set[int]()
        for entry in entries:
            first = firsts.setdefault(_stored_as(entry.path), entry)
            if first is not entry and not first.kind == entry.kind == EntryKind.FOLDER:  # those merge
                numbers |= {first.number, entry.number}
                self._renamed.setdefault(entry.path, []).append(entry.number)
        self.numbers = frozenset(numbers)

    def misleads(self, link: Entry, target: bytes, siblings: range) -> bool:
        """Whether the link would lead to another entry. `siblings` are those of its own outermost folder."""
        path = os.path.normpath(os.path.join(os.path.dirname(link.path), target))
        while b"/" in path:
            if any(number in siblings for number in self._renamed.get(path, ())):
                return True
            path = os.path.dirname(path)
        return False


def _stored_as(path: bytes) -> bytes:
    if not (path.isascii() and path.decode().isprintable()):
        path = target_in_tree(path).encode()
    return b"_" + path[1:] if path.startswith(b".") else path
