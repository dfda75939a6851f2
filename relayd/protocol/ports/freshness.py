"""What a node remembers of the one-way sessions that it has taken, so that it takes no recording of them."""

from dataclasses import dataclass, field

from relayd.protocol.ports.one_way import Announcement

_REMEMBERED = 1024  # hosts, and as many links. The one unheard for longest gives way


@dataclass
class Freshness:
    """The daemon's is kept on disk."""

    stamps: dict[int, int] = field(default_factory=dict)  # by host, the highest
    indexes: dict[int, int] = field(default_factory=dict)  # by link, of the last session whose key was taken

    def admit(self, announcement: Announcement, is_running: bool) -> range | None:
        """The indexes of its sessions that are new, which then count as taken. None if it is stale.

        A link that `is_running` here needs no new stamp, since another sender on its host may be ahead.
        """
        host, stamp, link, index, *_ = announcement
        latest, taken = self.stamps.get(host, -1), self.indexes.get(link, -1)
        if stamp <= latest and not is_running:
            return None
        _keep(self.stamps, host, max(stamp, latest))
        _keep(self.indexes, link, max(index + 1, taken))
        return range(max(index, taken + 1), index + 2)


def _keep(table: dict[int, int], key: int, value: int) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > _REMEMBERED:
        del table[next(iter(table))]
