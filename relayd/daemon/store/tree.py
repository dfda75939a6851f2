"""The folders under the output folder. A path from the network is followed one name at a time.

Each folder is opened from its parent's descriptor and no link is followed, so no name leads outside, however
the file system folds case and whatever is renamed meanwhile.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from relayd.daemon.store import disk
from relayd.daemon.store.naming import Namer
from relayd.protocol.transfer.names import name_in_tree

_MOST_OPEN = 16  # folders that await a sync; an exit has few descriptors to spare


@dataclass(slots=True)
class Place:
    namer: Namer
    stored_as: str  # its path under the output folder, with a slash after each name
    descriptor: int | None = None  # None for the output folder
    mtime: int = 0  # in nanoseconds, which files that are added must not change
    changed: bool = False
    error: OSError | None = None  # from its sync


class Tree:
    def __init__(self, root: Namer) -> None:
        self._root = root
        self._places: dict[bytes, Place] = {}

    def place(self, path: bytes | None, create: bool = True) -> Place:
        """A folder, or with None the output folder. It lasts until the next call. Raises OSError."""
        key = b"" if path is None else path + b"/"
        if key not in self._places:
            if len(self._places) >= _MOST_OPEN:
                self.sync()
            self._places[key] = Place(self._root, "") if path is None else self._open(path, create)
        return self._places[key]

    def set_time(self, place: Place, mtime: int) -> None:
        place.changed = True
        for each in self._places.values():  # two paths may lead to one folder
            if each.stored_as == place.stored_as:
                each.mtime = mtime

    def sync(self) -> None:
        """Make the names that were given last a power cut, and close the folders."""
        places, self._places = list(self._places.values()), {}
        changed = [place for place in places if place.changed]
        for place in changed:
            _restore_time(place)
        for place, error in zip(changed, disk.sync_all([place.namer.path for place in changed]), strict=True):
            place.error = error
        for place in places:
            _close(place)

    def _open(self, path: bytes, create: bool) -> Place:
        place = Place(self._root, "")
        for name in path.split(b"/"):
            parent = place
            try:
                descriptor, stored, is_new = parent.namer.open_folder(name_in_tree(name), create)
                namer, stored_as = (
                    self._root.inside(Path(f"/proc/self/fd/{descriptor}")),
                    parent.stored_as + stored,
                )
                place = Place(namer, stored_as + "/", descriptor, os.fstat(descriptor).st_mtime_ns)
                known = (each.mtime for each in self._places.values() if each.stored_as == place.stored_as)
                place.mtime = next(known, place.mtime)
                if is_new:
                    _restore_time(parent)
                    if error := disk.sync_path(parent.namer.path):
                        _close(place)
                        raise error
            finally:
                _close(parent)
        return place


def _restore_time(place: Place) -> None:
    if place.descriptor is not None:
        with suppress(OSError, OverflowError):  # the folder may be another user's
            os.utime(place.descriptor, ns=(place.mtime, place.mtime))


def _close(place: Place) -> None:
    if place.descriptor is not None:
        os.close(place.descriptor)
