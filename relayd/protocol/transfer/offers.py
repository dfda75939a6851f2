"""How a job is described to the receiver, as a bundle or as one plain file."""

import math
import random
from dataclasses import replace

from relayd.protocol.link.control import LinkControl
from relayd.protocol.transfer import sizes
from relayd.protocol.transfer.attempt import BYTES_PER_OFFER, CONTACT_TIMEOUT, STALL_TIMEOUT, Job
from relayd.protocol.transfer.files import Listing, is_lone_file
from relayd.protocol.wire.jobs import NEEDS_LATER_RELEASE, REFUSED_BLOCK, JobOffer
from relayd.protocol.wire.messages import MAX_NAME_BYTES, Offer, OfferFlag
from relayd.protocol.wire.records import Entry, EntryKind

_RECORD_BYTES = 64  # a file's record beside its path and data, at most
_LOST_OFFERS = 16  # in a row, that a one-way receiver must outwait, however slow the link


class Offers:
    def __init__(self, listing: Listing, job: Job, control: LinkControl, rng: random.Random) -> None:
        entries = listing.entries
        self._job, self._control, self._rng, self._first = job, control, rng, entries[0]
        self._all_lone = all(map(is_lone_file, entries))
        self._name, size = entries[0].path.partition(b"/")[0], sum(entry.size for entry in entries)
        alone = all(entry.path.partition(b"/")[0] == self._name for entry in entries)
        alone &= len(entries) == 1 or not self._all_lone
        self._bundle = JobOffer(0, listing.identity(), len(entries), size, alone, 0, 0)
        # Symbols are no longer than a lone file needs. The sizes of a folder's files may yet change.
        self._most_bytes = size + len(entries) * (_RECORD_BYTES + len(self._name))
        if not self._all_lone:
            has_stream = any(entry.kind == EntryKind.STREAM for entry in entries)
            self._most_bytes = max(self._most_bytes, sizes.LARGE_FILE if has_stream else job.source.mtu)

    def symbol_size(self, plain: Entry | None, mtu: int) -> int:
        """For that file by itself, or else for the bundle."""
        source = replace(self._job.source, mtu=min(self._job.source.mtu, mtu))
        return sizes.symbol_size(plain.size if plain else self._most_bytes, self._control.settings, source)

    def of_file(self, entry: Entry, more: bool, mtu: int) -> tuple[Offer, JobOffer | None]:
        """One way, a later release is told how to recognise the file in another pass."""
        job, symbol_size = self._job, self.symbol_size(entry, mtu)
        flags = OfferFlag(OfferFlag.MORE * more | OfferFlag.ONE_WAY * job.one_way)
        timeout = job.timeout or STALL_TIMEOUT
        if job.one_way and not job.timeout:
            timeout = max(CONTACT_TIMEOUT, _LOST_OFFERS * BYTES_PER_OFFER / self._control.rate)
        symbols, seconds = self._block_symbols(symbol_size), min(math.ceil(timeout), 0xFFFF)
        lone = JobOffer(self._rng.getrandbits(32), entry.key, 1, entry.size, True, 0, 0)
        offer = Offer(flags, 0, 0, entry.size, symbol_size, symbols, seconds, entry.path, b"")
        return offer, lone if job.one_way else None

    def of_bundle(self, mtu: int) -> tuple[Offer, JobOffer]:
        """Release 0.1.0 takes it for an offer of the first file, or refuses it for a folder or a pipe."""
        offer, job = self.of_file(self._first, self._bundle.entries > 1, mtu)[0], self._bundle
        if not self._all_lone:
            name = self._name[: MAX_NAME_BYTES - len(NEEDS_LATER_RELEASE)]
            job = job._replace(alone=job.alone and name == self._name)
            offer = offer._replace(name=name + NEEDS_LATER_RELEASE, block_symbols=REFUSED_BLOCK)
        symbol_size = self.symbol_size(None, mtu)
        return offer, job._replace(
            run=self._rng.getrandbits(32),
            symbol_size=symbol_size,
            block_symbols=self._block_symbols(symbol_size),
        )

    def _block_symbols(self, symbol_size: int) -> int:
        return sizes.block_symbols(symbol_size, self._control.settings, self._job.one_way)
