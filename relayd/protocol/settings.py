"""What an operator chooses. `None` stands for `auto`."""

import math
from dataclasses import dataclass

from relayd.planning.loss import LossModel

PAPER_BATCH_SIZE = 16  # what a numeric budget is taken to refer to, unless the source says otherwise
LAST_PATH_GRACE = 0.3  # seconds for which the last of several paths may answer before another is trusted
DEFAULT_LATENCY = 0.05  # seconds; `auto` too starts from it


@dataclass(frozen=True)
class LinkSettings:
    """How a node sends on a link."""

    loss: LossModel | None = None
    budget: float | None = None
    budget_cap: float = 4.0  # packets that `auto` may send for each unit of rank
    adaptive: bool = True
    systematic: bool = True
    interleave: int | None = None
    rate: float | None = None  # bytes a second
    keys: tuple[bytes, ...] = ()  # the first one seals; any of them opens
    has_chacha: bool = True  # OpenSSL may refuse it, as in FIPS mode
    prefers_chacha: bool = False  # as a host does whose CPU has no AES instructions


@dataclass(frozen=True)
class SourceSettings:
    """How a source makes batches. The other nodes learn this from its packets."""

    batch_size: int | None = None
    field: int = 256
    mtu: int = 1400
    hops: int = 8  # the path's length, assumed for as long as nothing comes back
    latency: float | None = DEFAULT_LATENCY
    delivery: float = 0.999
    unordered: bool = False

    def target(self, hops: int = 0) -> int:
        """−10 log10 of the chance that one link may lose a datagram, as a note carries it.

        The links share two thirds of the loss that `delivery` allows, which leaves a margin for error.
        """
        return round(-10 * math.log10((1 - self.delivery) / (1.5 * (hops or self.hops))))


DEFAULT_TARGET = SourceSettings().target()
