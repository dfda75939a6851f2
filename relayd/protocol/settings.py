"""What an operator chooses. `None` stands for `auto`."""

from dataclasses import dataclass

from relayd.planning.loss import LossModel
from relayd.protocol.wire.limits import BASE_MTU

PAPER_BATCH_SIZE = 16  # what a numeric budget is taken to refer to, unless the source says otherwise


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
    one_way: bool = False  # a next link has no way back. A listening port admits such links, beside others
    keys: tuple[bytes, ...] = ()  # the first one calls; any of them answers
    has_chacha: bool = True  # OpenSSL may refuse it, as in FIPS mode
    prefers_chacha: bool = False  # as a host does whose CPU has no AES instructions


@dataclass(frozen=True)
class SourceSettings:
    """How a source makes batches. The other nodes learn this from its route's opening."""

    batch_size: int | None = None
    field: int = 256
    mtu: int = 1400
    blind_mtu: int = BASE_MTU  # a further limit, where no probe can be answered
    hops: int = 8  # the path's length, assumed for as long as nothing comes back
    latency: float | None = None
    delivery: float = 0.999
    unordered: bool = False
