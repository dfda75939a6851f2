"""The outer code: a BATS code with a precode, which turns a block into any number of batches.

The constants and both rules here are part of the protocol; docs/outer-code.md specifies them.
"""

from collections.abc import Sequence

from relayd.native import outer as native

MAX_SYMBOLS = 8192
"""The most source symbols (K) in a block."""

SMALL_BLOCK = 256
"""Up to this many symbols there is no precode, and every batch mixes the whole block."""

_SPREADS = (9, 10, 10, 11, 12, 13, 15, 17, 19, 22, 26, 32, 44, 64, 72, 80)
"""The degree distribution: equally likely degrees, in eighths of the batch size.

It follows a soliton for batches of full rank, a tenth higher so that none of their rank is wasted.
A lower rank then costs the decoder more inactive symbols, but no more rank, so the source need not
know the path. The top entries reach enough symbols for the precode to recover the rest.
"""

_GOLDEN = 0x9E3779B9
"""2**32 over the golden ratio: any run of consecutive seeds then samples the degrees evenly."""


def check_count(symbols: int) -> int:
    """Say how many parity symbols the precode adds to a block: about 6%, in three equal layers."""
    return 0 if symbols <= SMALL_BLOCK else 3 * (symbols // 48 + 4)


def batch_degree(symbols: int, seed: int, size: int, dense: bool = False) -> int:
    """Say how many of a block's source and parity symbols a batch mixes."""
    if dense or symbols <= SMALL_BLOCK:
        return symbols + check_count(symbols)
    spread = _SPREADS[(seed * _GOLDEN % 2**32 * len(_SPREADS)) >> 32]
    # A block that takes only a few batches cannot count on drawing a high degree.
    margin = 1 + 10 * size * size // symbols
    return min(spread * size // 8 + margin, symbols + check_count(symbols))


def _require_block(symbols: int, symbol_size: int) -> None:
    if not 1 <= symbols <= MAX_SYMBOLS:
        raise ValueError(
            f"a block has {symbols} symbols of {symbol_size} bytes; it must have from 1 to {MAX_SYMBOLS}"
        )


class BlockEncoder:
    """Makes batches from a copy of `data`, cut into `symbols` symbols, the last padded with zeros."""

    __slots__ = ("_native", "symbols")

    def __init__(self, data: bytes | bytearray | memoryview, symbol_size: int) -> None:
        if symbol_size < 1:
            raise ValueError(f"symbol_size is {symbol_size}; it must be at least 1")
        self.symbols = -(-memoryview(data).nbytes // symbol_size)
        _require_block(self.symbols, symbol_size)
        self._native = native.Encoder(data, self.symbols, check_count(self.symbols), symbol_size)

    def batch(self, seed: int, size: int, dense: bool = False) -> list[bytes]:
        """Make the `size` (1 to 128) symbols of the batch with this 32-bit seed."""
        return self._native.batch(seed, size, batch_degree(self.symbols, seed, size, dense))


class BlockDecoder:
    """Recovers a block from rows, as soon as they determine it.

    A row is `size` GF(256) coefficients, then a payload of at most `symbol_size` bytes, which is
    extended with zeros. Rows may come in any order and any number of calls, and useless ones are
    dropped. A call with a bad argument raises ValueError and takes none of its rows.
    """

    __slots__ = ("_native", "symbols")

    def __init__(self, symbols: int, symbol_size: int) -> None:
        _require_block(symbols, symbol_size)
        self.symbols = symbols
        self._native = native.Decoder(symbols, check_count(symbols), symbol_size)

    def add(self, seed: int, size: int, rows: Sequence[bytes], dense: bool = False) -> None:
        """Take rows whose coefficients apply to the symbols of `BlockEncoder.batch(seed, size, dense)`."""
        self._native.add(seed, size, batch_degree(self.symbols, seed, size, dense), rows)

    def add_source(self, first: int, size: int, rows: Sequence[bytes]) -> None:
        """Take rows whose coefficients apply to `size` (1 to 256) source symbols from `first` on."""
        self._native.add_source(first, size, rows)

    def decode(self) -> bytes | None:
        """Return the padded block, or None, at no cost, while it needs more rank.

        The call that succeeds does all the payload work, without the GIL, and frees the rows.
        """
        return self._native.decode()

    @property
    def rank(self) -> int:
        """Rows taken before the block was decoded, useful or not."""
        return self._native.rank

    @property
    def missing(self) -> int:
        """A lower bound on the rank still needed: at least 1 until `decode` succeeds, then 0."""
        return self._native.missing

    @property
    def inactive(self) -> int:
        """Symbols that belief propagation left to dense elimination; 0 until there are enough rows."""
        return self._native.inactive
