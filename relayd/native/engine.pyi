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

# A link and its message; or a link, and the name and slot of a flow that its peer has begun.
_Event: TypeAlias = tuple[Literal["message"], int, bytes] | tuple[Literal["flow"], int, tuple[int, int]]
# An end, a client and its datagram; or a flow, a batch's number, and its label, size and rows.
_Output: TypeAlias = (
    tuple[Literal["datagram"], int, int, bytes]
    | tuple[Literal["rows"], int, int, tuple[int, int, list[bytes]]]
)

@final
class Engine:
    def __new__(cls, seed: int, most_memory: int, /) -> Engine: ...
    def add_link(self) -> int: ...
    def remove_link(self, link: int, /) -> None:
        """With every flow that comes or goes on it."""
    def set_link(self, link: int, /, **settings: float) -> None: ...
    def set_rule(self, link: int, is_bulk: bool, rounds: int, packets: bytes, /, **settings: float) -> None:
        """`packets[rounds left][shortfall]` are uint32s that count in parts of FRACTION."""
    def link_counts(self, link: int, /) -> dict[str, float]: ...
    def start_round(self, link: int, /) -> None:
        """Begin the counters' extremes again."""
    def add_session(
        self, name: int, peers_name: int, opens: bytes, seals: bytes, chacha: bool, is_proven: bool, /
    ) -> None:
        """The name's high bits are its link. It is used at once if proven, or else once the peer has."""
    def is_up(self, link: int, /) -> bool: ...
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
    def write_batch(
        self, flow: int, number: int, label: int, data: ReadOnlyBuffer, symbol_size: int, now: float, /
    ) -> bool: ...
    def add_end(self) -> int: ...
    def remove_end(self, end: int, /) -> None:
        """With its flows."""
    def restart_order(self, end: int, /) -> None:
        """Hand out what is held, and expect serial numbers from 0."""
    def set_end(self, end: int, /, **settings: float) -> None: ...
    def end_counts(self, end: int, /) -> dict[str, float]: ...
    def offer(self, end: int, client: int, datagram: bytes, now: float, /) -> None: ...
    def receive(self, packet: bytes, now: float, /) -> int:
        """Returns its link, or -1 if it was dropped."""
    def transmit(self, now: float, /) -> list[tuple[int, bytes]]:
        """Run the timers, and return each packet that may leave, after its link."""
    def deadline(self) -> float: ...
    def wants_turn(self) -> bool:
        """Whether a threshold has been crossed since the last call."""
    def take_events(self) -> list[_Event]: ...
    def take_outputs(self) -> list[_Output]: ...
    def take_closed(self) -> list[tuple[int, int, int, int, int, int]]:
        """For each batch: its link, whether it is bulk, its rank, its shortfall in a last round, the
        packets that it was sent, and the rank that was confirmed."""
    def drops(self) -> dict[str, float]: ...
    def memory(self) -> int: ...
