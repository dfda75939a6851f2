"""Which of an exit's entries has each IP address.

An entry's notes *claim* the addresses of its device, and the claim that is oldest holds for as long as notes
renew it. Any other source, such as a host on a network behind the entry, is *learned* from its packets,
unless it is in one of the exit's own networks. A packet whose source is not its entry's is refused.
"""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass

CLAIM_TIME = 1.5  # seconds without a note, after which an entry that has restarted may take its address back
_MOST_LEARNED = 1024  # for each entry; the one learned longest ago gives way


@dataclass(slots=True)
class _Holder:
    since: float
    heard: float
    claims: tuple[bytes, ...]
    learned: dict[bytes, None]


class Addresses:
    def __init__(self) -> None:
        self._own: Sequence[ipaddress.IPv4Interface | ipaddress.IPv6Interface] = ()
        self._holders: dict[int, _Holder] = {}  # by entry
        self._owners: dict[bytes, int] = {}

    def set_own(self, own: Sequence[ipaddress.IPv4Interface | ipaddress.IPv6Interface]) -> None:
        self._own = own

    def claim(self, entry: int, addresses: tuple[bytes, ...], now: float) -> bool:
        """Returns whether it now has them all."""
        holder = self._holders.setdefault(entry, _Holder(now, now, (), {}))
        self._release(entry, [each for each in holder.claims if each not in addresses])
        holder.heard, holder.claims = now, addresses
        for address in addresses:
            other = self._holders.get(self._owners.get(address, entry), holder)
            is_held = (
                address in other.claims and other.since <= holder.since and now - other.heard < CLAIM_TIME
            )
            if (other is holder or not is_held) and all(address != each.packed for each in self._own):
                self._owners[address] = entry
        return all(self._owners.get(address) == entry for address in addresses)

    def admits(self, entry: int, source: bytes, now: float) -> bool:
        owner, holder = self._owners.get(source), self._holders.get(entry)
        if owner == entry or holder is None:
            return owner == entry
        if owner is not None and now - self._holders[owner].heard < CLAIM_TIME:
            return False
        address = ipaddress.ip_address(source)
        claimed = owner is not None and source in self._holders[owner].claims
        if claimed or any(address in each.network for each in self._own):
            return False
        if len(holder.learned) >= _MOST_LEARNED:
            self._release(entry, [oldest := next(iter(holder.learned))])
            del holder.learned[oldest]
        self._owners[source], holder.learned[source] = entry, None
        return True

    def entry_for(self, destination: bytes, now: float) -> int | None:
        """An address that no entry has is for the only one that there is, as on a point-to-point link."""
        if (owner := self._owners.get(destination)) is not None:
            return owner
        heard = [entry for entry, holder in self._holders.items() if now - holder.heard < CLAIM_TIME]
        is_ours = any(ipaddress.ip_address(destination) in each.network for each in self._own)
        return heard[0] if len(heard) == 1 and not is_ours else None

    def forget(self, entry: int) -> None:
        if holder := self._holders.pop(entry, None):
            self._release(entry, [*holder.claims, *holder.learned])

    def _release(self, entry: int, addresses: list[bytes]) -> None:
        for address in addresses:
            if self._owners.get(address) == entry:
                del self._owners[address]
