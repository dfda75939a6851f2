"""How a job is described to the receiver."""

import math
import random
from dataclasses import replace

from relayd.protocol.settings import LinkSettings
from relayd.protocol.transfer import sizes
from relayd.protocol.transfer.attempt import BYTES_PER_OFFER, CONTACT_TIMEOUT, STALL_TIMEOUT, Job
from relayd.protocol.transfer.files import Listing
from relayd.protocol.wire.jobs import Offer, OfferFlag
from relayd.protocol.wire.limits import MAX_NAME_BYTES
from relayd.protocol.wire.records import TRAILER_SYMBOLS, EntryKind

_RECORD_BYTES = 64  # a file's record beside its path and data, at most
_LOST_OFFERS = 16  # in a row, that a one-way receiver must outwait, however slow the link


class Offers:
    def __init__(self, listing: Listing, job: Job, link: LinkSettings, rng: random.Random) -> None:
        entries, self._job, self._link = listing.entries, job, link
        name, size = entries[0].path.partition(b"/")[0], sum(entry.size for entry in entries)
        alone = len(name) <= MAX_NAME_BYTES and all(each.path.partition(b"/")[0] == name for each in entries)
        are_lone = all(entry.is_lone_file for entry in entries)
        flags = OfferFlag.ALONE * alone | OfferFlag.ONE_WAY * job.one_way
        # Passes add up only if their blocks hold the same bytes, and a lone file's are saved as aligned ones.
        flags |= OfferFlag.ALIGNED * (job.one_way and are_lone and len(entries) == 1)
        timeout = job.timeout or STALL_TIMEOUT
        if job.one_way and not job.timeout:
            timeout = max(CONTACT_TIMEOUT, _LOST_OFFERS * BYTES_PER_OFFER / (link.rate or math.inf))
        self._offer = Offer(
            OfferFlag(flags), 0, min(math.ceil(timeout), 0xFFFF), rng.getrandbits(32), listing.identity(),
            0, len(entries), listing.left_out, size, 0, 0, 0, 0, name[:MAX_NAME_BYTES],
        )  # fmt: skip
        # Symbols are no longer than lone files need. The sizes of a folder's files may yet change.
        sizes_but_links = (entry.size for entry in entries if entry.kind != EntryKind.LINK)
        self._most_bytes = sum(each + _RECORD_BYTES + len(name) for each in sizes_but_links)
        if not are_lone:
            has_stream = any(entry.kind == EntryKind.STREAM for entry in entries)
            self._most_bytes = max(self._most_bytes, sizes.LARGE_FILE if has_stream else job.source.mtu)

    def symbol_size(self, mtu: int) -> int:
        source = replace(self._job.source, mtu=min(self._job.source.mtu, mtu))
        return sizes.symbol_size(self._most_bytes, self._link, source)

    def of_run(self, run: int, mtu: int) -> Offer:
        symbol_size = self.symbol_size(mtu)
        symbols = sizes.block_symbols(symbol_size, self._link, self._job.one_way)
        if self._job.one_way:  # more, for an aligned record's head or for a trailer
            symbols += 1 if OfferFlag.ALIGNED in self._offer.flags else TRAILER_SYMBOLS
        return self._offer._replace(run=run, symbol_size=symbol_size, block_symbols=symbols)
