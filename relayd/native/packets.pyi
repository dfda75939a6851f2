from typing import NamedTuple, TypeAlias, final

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
    def open(self, datagrams: list[_Datagram], cipher: Cipher | None, /) -> Opened: ...
    def settle(self, through: int, /) -> None:
        """Count whatever has not come, up to this sequence number, as lost."""

_Datagram: TypeAlias = bytes
