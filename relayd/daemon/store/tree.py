"""The folders under the output folder. A path from the network is followed one name at a time.

Each folder is opened from its parent's descriptor and no link is followed, so no name leads outside, however
the file system folds case and whatever is renamed meanwhile.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

from relayd.daemon.store import disk
from relayd.daemon.store.attributes import set_time
from relayd.daemon.store.naming import Namer
from relayd.daemon.store.output import Output
from relayd.protocol.transfer.names import name_in_tree

_MOST_OPEN = 16  # folders that await a sync; an exit has few descriptors to spare


@dataclass(slots=True)
class Place:
    namer: Namer
    descriptor: int | None = None  # None for the output folder
    mtime: int = 0  # in nanoseconds, which files that are added must not change
    needs_sync: bool = False
    found: list[Path] = field(
        default_factory=list
    )  # files that were there already, perhaps only in the cache
    error: OSError | None = None  # from its sync, or theirs


class Tree:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._places: dict[bytes, Place] = {}
        self._claimed: set[int] = set()

    def place(self, path: bytes | None, create: bool = True) -> Place:
        """A folder, or with None the output folder. It lasts until the next call. Raises OSError."""
        key = b"" if path is None else path + b"/"
        if key not in self._places:
            if len(self._places) >= _MOST_OPEN:
                self.sync()
            self._places[key] = self._top() if path is None else self._open(path, create)
        return self._places[key]

    def set_time(self, place: Place, mtime: int) -> None:
        place.needs_sync = True
        for each in self._places.values():  # two paths may lead to one folder
            if each.namer.stored_as == place.namer.stored_as:
                each.mtime = mtime

    def sync(self) -> None:
        """Make the names that were given or found last a power cut, and close the folders."""
        places, self._places = list(self._places.values()), {}
        changed = [place for place in places if place.needs_sync]
        for place in changed:
            _restore_time(place)
        paths = [(place, path) for place in changed for path in (*place.found, place.namer.path)]
        for (place, _), error in zip(paths, disk.sync_all([path for _, path in paths]), strict=True):
            place.error = place.error or error
        for place in places:
            _close(place)

    def _top(self) -> Place:
        return Place(Namer(self._output, self._output.path, "", self._claimed))

    def _open(self, path: bytes, create: bool) -> Place:
        place = self._top()
        for name in path.split(b"/"):
            parent = place
            try:
                descriptor, stored = parent.namer.open_folder(name_in_tree(name), create)
                stored_as = f"{parent.namer.stored_as}{stored}/"
                namer = Namer(self._output, Path(f"/proc/self/fd/{descriptor}"), stored_as, self._claimed)
                known = (each.mtime for each in self._places.values() if each.namer.stored_as == stored_as)
                place = Place(namer, descriptor, next(known, os.fstat(descriptor).st_mtime_ns))
                if parent.namer.claim(stored):  # whoever made the folder may not have synced its name
                    _restore_time(parent)
                    if error := disk.try_sync(parent.namer.path):
                        _close(place)
                        raise error
            finally:
                _close(parent)
        return place


def _restore_time(place: Place) -> None:
    if place.descriptor is not None:
        set_time(place.descriptor, place.mtime)


def _close(place: Place) -> None:
    if place.descriptor is not None:
        os.close(place.descriptor)
