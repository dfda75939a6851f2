"""Plain counters, which the daemon exports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from relayd.protocol.wire.limits import MAX_BATCH_SIZE


class Drop(StrEnum):
    """Every reason to drop a packet. docs/metrics.md explains each."""

    SHORT = "short"
    UNKNOWN_VERSION = "unknown_version"
    UNKNOWN_TYPE = "unknown_type"
    DAMAGED = "damaged"
    WRONG_KEY = "wrong_key"
    REPLAYED = "replayed"
    UNPROVEN = "unproven"
    MALFORMED = "malformed"
    DEPENDENT = "dependent"
    LATE = "late"
    NO_ROUTE = "no_route"
    LOOP = "loop"
    TOO_MANY_PEERS = "too_many_peers"
    TOO_MANY_FLOWS = "too_many_flows"
    TOO_MANY_CLIENTS = "too_many_clients"
    TOO_BIG = "too_big"
    MEMORY = "memory"
    QUEUE_FULL = "queue_full"
    EXPIRED = "expired"
    CONGESTION = "congestion"
    WRONG_SOURCE = "wrong_source"
    SEND_ERROR = "send_error"
    SOCKET_OVERFLOW = "socket_overflow"


@dataclass(slots=True)
class Traffic:
    """What a node has seen of one direction. Packets carry data; everything else is a control message."""

    packets_received: int = 0
    packets_sent: int = 0
    control_received: int = 0
    control_sent: int = 0
    bytes_received: int = 0
    bytes_sent: int = 0
    batches_sent: int = 0
    top_ups_sent: int = 0
    unknown_options: int = 0
    datagrams_accepted: int = 0
    datagrams_delivered: int = 0
    datagrams_recovered: int = 0
    datagrams_lost: int = 0
    packets_marked: int = 0
    ranks: list[int] = field(default_factory=lambda: [0] * (MAX_BATCH_SIZE + 1))
    drops: dict[Drop, int] = field(default_factory=lambda: dict.fromkeys(Drop, 0))

    def drop(self, reason: Drop, count: int) -> None:
        self.drops[reason] += count


class Directions(NamedTuple):
    forward: Traffic  # away from the sender or entry
    back: Traffic


@dataclass(slots=True)
class Files:
    """What a node has done with files."""

    done: int = 0
    failed: int = 0
    bytes_done: int = 0

    def count(self, ok: bool, size: int) -> None:
        if ok:
            self.done += 1
            self.bytes_done += size
        else:
            self.failed += 1
