"""Tells a wrong key from damage, and logs when a host that had one has been mended."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from relayd.protocol.context import Context, Timed, host_in

log = logging.getLogger(__name__)

_STREAK = 3  # failed handshakes in a row from one address; damage seldom takes so many
_GONE = 5.0  # seconds of silence after which a node with a wrong key has gone; one that runs tries sooner


@dataclass(slots=True)
class _Suspect:
    """A host. A node that restarts with the right key has another port, but so has a second node there."""

    address: bytes  # that last had a wrong key
    at: float
    successor: bytes | None = None  # an address of that host that has had the right key since


class WrongKeys(Timed):
    def __init__(self, context: Context, port: int, name_of: Callable[[bytes], str], most: int) -> None:
        """It keeps at `most` so many addresses, and as many hosts."""
        super().__init__()
        self._context, self._port, self._name_of, self._most = context, port, name_of, most
        self._streaks: dict[bytes, int] = {}  # checks failed in a row, by address
        self._suspects: dict[str, _Suspect] = {}  # by host

    def on_failed(self, address: bytes, has_key: bool, now: float) -> bool:
        """Damage and a wrong key fail the same check. It is the key if nothing from that address passes."""
        if len(self._streaks) >= self._most:
            self._streaks.clear()
        streak = self._streaks[address] = self._streaks.get(address, 0) + 1
        if streak >= _STREAK:
            sign = "all that %s sends fails the check" if has_key else "%s uses a key, and this node has none"
            self.on_wrong(address, sign, now)
        return streak >= _STREAK

    def on_wrong(self, address: bytes, sign: str, now: float) -> None:
        """`sign` says how that is known, with a %s for the node."""
        if len(self._suspects) >= self._most:
            self._suspects.clear()
        host = self._host(address)
        self._suspects[host] = _Suspect(address, now)
        self._say(logging.WARNING, f"wrong key: {sign}; give both ends the same key file", host, address)

    def on_passed(self, address: bytes, now: float) -> None:
        self._streaks.pop(address, None)
        if self._suspects and (suspect := self._suspects.get(self._host(address))):
            suspect.successor = address
            if address == suspect.address:
                self._clear(address)
            else:
                self._context.wake_by(max(suspect.at + _GONE, now), self)

    def on_timer(self, now: float) -> None:
        for suspect in list(self._suspects.values()):
            if suspect.successor is None:
                continue
            if now >= suspect.at + _GONE:
                self._clear(suspect.successor)
            else:
                self._context.wake_by(suspect.at + _GONE, self)

    def _clear(self, address: bytes) -> None:
        host = self._host(address)
        self._suspects.pop(host, None)
        self._say(logging.INFO, "%s has the right key", host, address)

    def _host(self, address: bytes) -> str:
        return host_in(self._context.address_of(self._port, address))

    def _say(self, level: int, text: str, host: str, address: bytes) -> None:
        log.log(level, text, self._name_of(address), extra={"state_of": f"key {self._port} {host}"})
