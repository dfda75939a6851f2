"""All that is done for each packet. native/engine/settings.h lists the settings and counters.

Links, flows and ends are named by their slots. A bad argument raises ValueError, a full table MemoryError.
"""

from typing import Literal, TypeAlias, final

from _typeshed import ReadOnlyBuffer

FRACTION: int
MOST_ROUNDS: int
MOST_SIZE: int
SESSION_TAG_BITS: int
HEADER: int
TAG: int
SYMBOL_HEAD: int
RECORD_HEAD: int
FLOW_NAMES: int
LEAST_MTU: int
MOST_MESSAGE: int
CLIENTS: int
MOST_MTU: int
SESSIONS: int
LINK_MESSAGES: int
KEY: int
DEVICE_PORT: int  # by which IP packets are received and transmitted
HAS_AES: bool  # whether the CPU has the instructions that make AES-GCM fast

Event: TypeAlias = (
    tuple[Literal["closed"]]  # `take_closed` is worth calling
    | tuple[Literal["turn"], int]  # a link whose round has ended, or whose session or silence has changed
    | tuple[Literal["stranger"], int, bytes, bytes]  # a port, an address, and a datagram that is no packet
    | tuple[Literal["moved"], int, bytes]  # a link, and another address from which its packet has come
    | tuple[Literal["message"], int, bytes]  # a link and its message
    | tuple[Literal["flow"], int, int, int]  # a link, and the name and slot of a flow that its peer has begun
    | tuple[Literal["datagram"], int, int, bytes]  # an end, a client and its datagram
    # An end, an address with no lease, and an IP packet that it has sent from there. `grant` lets it pass.
    | tuple[Literal["source"], int, bytes, bytes]
    | tuple[Literal["destination"], int, bytes, bytes]  # the same for one from the device, with no end
    | tuple[Literal["rows"], int, tuple[int, int, int, int, bool, bytes]]  # a flow, and a batch as in `Rows`
)

def check_cipher(chacha: bool, /) -> None:
    """Raises OSError if OpenSSL cannot be loaded, or refuses that cipher."""

@final
class Engine:
    def __new__(cls, seed: int, most_memory: int, /) -> Engine:
        """What `add_link`, `add_flow` and `add_end` take is counted, but is given even beyond the limit."""
    def add_link(self) -> int: ...
    def remove_link(self, link: int, /) -> None:
        """With every flow that comes or goes on it."""
    def set_link(self, link: int, /, **settings: float) -> None: ...
    def set_rule(self, link: int, is_bulk: bool, rounds: int, packets: bytes, /, **settings: float) -> None:
        """`packets[rounds left][shortfall]` are uint32s that count in parts of FRACTION."""
    def link_counts(self, link: int, /) -> dict[str, float]: ...
    def start_round(self, link: int, /) -> None:
        """Begin the counters' extremes again."""
    def waiting(self, link: int, /) -> int:
        """The symbols due to be sent on it. A tunnel's queued datagrams count on one of its paths."""
    def set_way(self, link: int, port: int, address: bytes, /) -> None: ...
    def remove_session(self, link: int, name: int, /) -> None: ...
    def add_session(
        self,
        link: int,
        name: int,
        peers_name: int,
        opens: bytes,
        seals: bytes,
        chacha: bool,
        is_proven: bool,
        /,
    ) -> None:
        """A two-way name begins with its link. It is used at once if proven, or else once the peer has."""
    def send_message(self, link: int, message: bytes, /) -> bool:
        """It comes at least once, in any order. False if too many are waiting."""
    def ping(self, link: int, size: int, /) -> None: ...
    def add_flow(self) -> int: ...
    def remove_flow(self, flow: int, /) -> None: ...
    def set_flow(self, flow: int, /, **settings: float) -> None: ...
    def set_new_flow(self, **settings: float) -> None: ...
    def route(self, flow: int, link: int, name: int, end: int, gives_rows: bool, /) -> None:
        """-1 is no link, or no end. A source of datagrams has both."""
    def flow_counts(self, flow: int, /) -> dict[str, float]: ...
    def backlog(self, flow: int, /) -> float: ...
    def oldest_batch(self, flow: int, /) -> float:
        """The lowest number of a batch that is still open here, or infinity."""
    def copy_to_other_paths(self, flow: int, /) -> None:
        """Give a tunnel's other paths what this one holds."""
    def write_batch(
        self, flow: int, number: int, label: int, data: ReadOnlyBuffer, symbol_size: int, now: float, /
    ) -> bool: ...
    def add_end(self) -> int: ...
    def remove_end(self, end: int, /) -> None:
        """With its flows."""
    def release_order(self, end: int, /) -> None:
        """Hand out what is held, and wait no longer for any gap."""
    def restart_order(self, end: int, /) -> None:
        """The far end is a new one, which numbers its datagrams afresh."""
    def set_end(self, end: int, /, **settings: float) -> None: ...
    def end_counts(self, end: int, /) -> dict[str, float]: ...
    def offer(self, end: int, client: int, datagram: bytes, now: float, /) -> None: ...
    def set_device(self, **settings: float) -> None:
        """This ends every lease."""
    def grant(self, end: int, is_source: bool, packet: bytes, /) -> None:
        """Pass an IP packet that was asked about, and give that end a lease on its source or destination."""
    def receive(self, port: int, address: bytes, packets: list[bytes], now: float, /) -> None: ...
    def transmit(self, now: float, spares: int = ..., /) -> list[tuple[int, bytes, list[bytes]]]:
        """Run the timers, and return the packets that may leave, after their port and address.

        At most so many are spare packets of live traffic. The rest of those stay due.
        """
    def flush(self, now: float, /) -> None:
        """Let no live batch wait for more symbols, since the node is stopping."""
    def deadline(self) -> float: ...
    def take_events(self, now: float, /) -> list[Event]: ...
    def take_closed(self) -> list[tuple[int, int, int, int, int, int, int]]:
        """For each batch: the links that it came and went by, or -1; whether it is bulk; its size, its rank,
        its shortfall in a last round, and the packets that it was sent."""
    def take_drops(self) -> tuple[dict[str, float], dict[str, float]]:
        """By reason, of forward and of return traffic."""
    def memory(self) -> int: ...
