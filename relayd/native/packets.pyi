from collections.abc import Hashable
from typing import NamedTuple, TypeAlias, final

from _typeshed import ReadableBuffer, WriteableBuffer

HAS_AES: bool  # whether the CPU has instructions for AES-GCM

@final
class Cipher:
    def __new__(cls, key: bytes, info: bytes, chacha: bool, /) -> Cipher:
        """AES-256-GCM or ChaCha20-Poly1305, keyed by HKDF-SHA256. Raises OSError if OpenSSL lacks it."""

class Arrival(NamedTuple):
    """The DATA and MARK messages of one batch, within one burst."""

    flow: int
    number: int
    flags: int  # every flag that any of them has
    size: int
    ttl: float  # seconds
    label: int
    data_packets: int  # how many are DATA
    packets: list[bytes]

class Opened(NamedTuple):
    arrivals: list[Arrival]  # in the order of their last packets
    messages: list[bytes]  # of all other types
    failed: list[bytes]  # datagrams with a wrong tag or checksum
    repeated: int
    late: int  # the most by which a sequence number was behind the highest

def by_session(datagrams: list[bytes], /) -> list[tuple[bytes, list[bytes]]]:
    """Split a burst where the envelope's first 9 bytes change. Short datagrams get an empty prefix."""

def lengths(datagrams: list[bytes], /) -> tuple[bytes, int, int]:
    """Each one's length, packed as for `array("H")`; their sum; and the largest."""

@final
class MemoryUse:
    used: int  # bytes held by the batches made with this memory, until they are freed

@final
class Batch:
    flow: int
    number: int
    label: int
    field: int
    size: int
    rank: int
    width: int  # the longest payload
    payload_bytes: int  # in all
    uncoded: int  # packets that are symbols as they are
    uncoded_waiting: int  # those of them that no Sealer has passed on yet
    def __new__(
        cls, flow: int, number: int, label: int, size: int, field: int, memory: MemoryUse, /
    ) -> Batch: ...
    def absorb(self, packets: list[bytes], enveloped: bool, /) -> int:
        """Keep the independent packets, and return how many contradicted the batch.

        Packets from a link with no key are `enveloped`: checking them made no copy.
        """
    def extend(self, symbols: list[bytes], /) -> None:
        """Add a source's next symbols."""
    def cut(self, data: ReadableBuffer, step: int, /) -> None:
        """Add `data` as symbols of `step` bytes, the last of which may be shorter."""
    def solve_into(self, out: WriteableBuffer, step: int, /) -> None:
        """Write a whole batch's symbols in order, each padded with zeros to `step` bytes."""
    def truncate(self) -> None:
        """Shrink the batch to the symbols it has."""
    def rows(self, first: int, /) -> list[bytes]:
        """The packets kept, from the `first` on, each as `size` coefficients and a payload."""
    def solve(self, eliminate: bool, /) -> list[tuple[int, bytes]]:
        """Symbols not given out before, by index: uncoded ones and, if asked, all that are determined."""

@final
class Sealer:
    sequence: int  # of the next datagram
    def __new__(cls, prefix: bytes, sequence: int, seed: int, cipher: Cipher | None, /) -> Sealer: ...
    def rekey(self, first_byte: int, cipher: Cipher | None, /) -> None:
        """Go on with another cipher. The numbering stays in one place, so no nonce can repeat."""
    def data(
        self, batch: Batch, count: int, flags: int, ttl: float, systematic: bool, out: list[bytes], /
    ) -> int:
        """Append `count` packets of the batch, or a mark if that is 0, and return their bytes."""
    def message(self, body: bytes, out: list[bytes], /) -> int: ...

@final
class Opener:
    highest: int  # sequence number, or -1
    packets: int
    bytes: int
    total: int  # this and the next two count settled sequence numbers only
    lost: int
    bursts: int
    # No lane takes a packet from `report_at` on, or from `busy_at` on if it has at least `busy_number`.
    report_at: float
    busy_at: float
    busy_number: int
    def open(self, datagrams: list[_Datagram], cipher: Cipher | None, /) -> Opened: ...
    def settle(self, through: int, /) -> None:
        """Count whatever has not come, up to this sequence number, as lost."""

@final
class Gate:
    """A link's way out, for all the lanes that lead to it. It starts shut."""

    def open(
        self,
        sealer: Sealer,
        outlet: Hashable,
        address: bytes,
        bucket: tuple[float, float, float],
        habit: tuple[int, int],
        /,
    ) -> None:
        """The `bucket` is bytes a second, the seconds saved up, and when the next packet may go."""
    def shut(self) -> None: ...

@final
class Lane:
    """Adds packets to a batch, but not the one that would make it whole. With no `to_`, that is all."""

    until: float
    def __new__(cls, batch: Batch, inlet: Hashable, address: bytes, until: float, /) -> Lane:
        """An empty `address` stands for any."""
    def from_link(self, opener: Opener, cipher: Cipher | None, prefix: bytes, flags: int, /) -> None:
        """Take a session's next packet, if it adds rank and has these flags, but never END or OPTIONS."""
    def from_client(self, client: int, serial: int, longest: int, /) -> None:
        """Take datagrams of up to `longest` bytes as symbols, numbered from `serial`."""
    def to_link(self, gate: Gate, flags: int, deadline: float, /) -> None:
        """Pass each on as it is. It takes none while the batch has others that have not been passed on."""
    def roll(self, gate: Gate, /) -> None:
        """Also close the batch, and go on to later ones, if they come uncoded, in order and with the flags of
        the gate's `habit`: its first for an open batch, and its second for the packet that closes one.
        """
    def to_client(self, outlet: Hashable, address: bytes, client: int, serial: int, /) -> None:
        """Deliver each. It takes only that client's uncoded, whole datagrams, in order from `serial`."""

class Run(NamedTuple):
    """Packets of one batch that a lane took, with no others between them. Sizes are of UDP payload."""

    lane: Lane
    sequence: int  # of the first that it sent to a link
    times: list[float]
    received: list[int]
    sent: list[int]
    batch: Batch
    lifetime: float  # that it came with, if the lane began it
    closes: bool  # the last packet closed it
    marks: bool  # and was a mark

@final
class Lanes:
    def add(self, lane: Lane, /) -> bool:
        """Returns False if there are too many."""
    def remove(self, lane: Lane, /) -> None: ...
    def offer(
        self, inlet: Hashable, address: bytes, datagram: bytes, now: float, out: list[_Output], /
    ) -> bool:
        """Whether a lane took it. If none did, nothing has changed."""
    def take_runs(self) -> list[Run]:
        """What the lanes have done since the last call."""

_Output: TypeAlias = tuple[Hashable, bytes, bytes]  # outlet, address and datagram
_Datagram: TypeAlias = bytes
