"""The counters by which a node tells a one-way link from a recording of it. The daemon keeps them on disk."""

from relayd.protocol.wire.greetings import Announcement, OneWayKey

STAMPS_A_SECOND = 100  # as many as ten busy senders on one host take
_REMEMBERED = 1024  # hosts, and as many links. The one unheard for longest gives way


class StampCounter:
    """A sender's. It rises with time too, so a receiver that has skipped ahead is soon overtaken."""

    def __init__(self, host: int) -> None:
        self.host, self.latest = host, 0
        self._ticks: int | None = None

    def __call__(self, now: float) -> tuple[int, int]:
        """The host's name, and its next stamp."""
        before, self._ticks = self._ticks, int(now * STAMPS_A_SECOND)
        self.latest += 1 if before is None else max(self._ticks - before, 1)
        return self.host, self.latest


class Freshness:
    """A listener's."""

    def __init__(self) -> None:
        self.highest: dict[str, int] = {}  # each host's stamp, and each link's serial, that has been taken

    def untaken(self, announcement: Announcement) -> list[OneWayKey]:
        taken = self.highest.get(f"link {announcement.link}", 0)
        return [each for each in (announcement.present, announcement.next) if each.serial > taken]

    def admit(self, announcement: Announcement, is_running: bool) -> list[OneWayKey] | None:
        """Its keys that are new, which then count as taken. None if it is stale.

        A link that `is_running` here needs no new stamp, since another sender on its host may be ahead.
        """
        if announcement.stamp <= self.highest.get(f"host {announcement.host}", 0) and not is_running:
            return None
        if keys := self.untaken(announcement):
            self._raise("host", announcement.host, announcement.stamp)
            self._raise("link", announcement.link, max(keys).serial)
        return keys

    def _raise(self, kind: str, name: int, value: int) -> None:
        highest, key = self.highest, f"{kind} {name}"
        highest[key] = max(highest.pop(key, 0), value)
        alike = [each for each in highest if each.startswith(kind)]
        if len(alike) > _REMEMBERED:
            del highest[alike[0]]
