"""The clients of one end of a tunnel, and which of them gives way when there is no room for another.

A resolver may use a new port for every query, so clients can come faster than they time out. Those that have
sent the least give way first, and among them the one that has been silent longest.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

MAX_CLIENTS = 4096  # each takes a socket at the exit, and a seventh of Linux's local ports in all
CLIENT_TIMEOUT = 120.0  # seconds: the least that a NAT keeps a UDP mapping (RFC 4787)
CROWDED_TIMEOUT = 2.0  # seconds of silence after which a client gives way, if a newcomer needs its place
ANSWER_TIME = 0.25  # seconds for which a newcomer keeps its place in a full table, whoever else comes
# Datagrams that a client must have sent to reach each level. A lookup sends two, for A and AAAA.
_LEVELS = (0, 3, 8, 32)
_PAUSE, _PAUSE_WORTH = 1.0, 4  # coming back after so many seconds counts as so many datagrams more
_NEWCOMER_SHARE = 0.25  # of the table is theirs, or old clients could leave them no time for an answer


@dataclass(slots=True)
class _Client(Generic[V]):
    value: V
    active: float  # when it last sent or was sent something
    sent: int = 0
    level: int = 0


class ClientTable(Generic[K, V]):
    def __init__(self) -> None:
        self._clients: dict[K, _Client[V]] = {}
        self._levels: list[OrderedDict[K, _Client[V]]] = [OrderedDict() for _ in _LEVELS]  # by last activity

    def __len__(self) -> int:
        return len(self._clients)

    def __iter__(self) -> Iterator[K]:
        return iter(self._clients)

    def items(self) -> list[tuple[K, V]]:
        return [(key, client.value) for key, client in self._clients.items()]

    def add(self, key: K, value: V, sent: int, now: float) -> None:
        self._clients[key] = self._levels[0][key] = _Client(value, now)
        self.use(key, sent, now)

    def use(self, key: K, sent: int, now: float) -> V | None:
        """Look a client up, and note that it has sent so many datagrams or, with 0, been sent some."""
        client = self._clients.get(key)
        if client is None:
            return None
        if sent and client.sent < _LEVELS[-1]:
            client.sent += sent + _PAUSE_WORTH * (now - client.active > _PAUSE)
            del self._levels[client.level][key]
            client.level = sum(client.sent >= least for least in _LEVELS) - 1
            self._levels[client.level][key] = client
        client.active = now
        self._levels[client.level].move_to_end(key)
        return client.value

    def pop(self, key: K) -> V:
        client = self._clients.pop(key)
        del self._levels[client.level][key]
        return client.value

    def silent_since(self, when: float) -> list[K]:
        silent = []
        for level in self._levels:
            for key, client in level.items():
                if client.active >= when:
                    break
                silent.append(key)
        return silent

    def to_give_way(self, answer_time: float, now: float) -> K | None:
        """Which client should make room, if any. A newcomer has `answer_time` seconds for its answer."""
        newcomers, *others = self._levels
        choices = [(level, CROWDED_TIMEOUT) for level in others]
        if len(newcomers) >= _NEWCOMER_SHARE * len(self._clients):
            choices.clear()
        for level, silence in (*choices, (newcomers, answer_time)):
            oldest = next(iter(level), None)
            if oldest is not None and now - level[oldest].active >= silence:
                return oldest
        return None
