"""Adds saved rows of a *bare* block, which format 1 may hold, to rows of a block that has more around it.

A block with a trailer begins with the bare block's symbols, so both kinds of row make one linear system.

An aligned block is a head of h bytes and then the bare block. So its columns from h on are the first columns
of the bare block's symbols, and its first h columns are the last ones of the bare symbol before. The code
acts on each column alone, so each of the two groups is one linear system in both kinds of row.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from relayd.coding.outer import BlockEncoder
from relayd.daemon.store.saved import Batches
from relayd.native import field

_Matrix = NDArray[np.uint8]
_HEADS = range(16, 340)  # bytes that a record's head can have, where its path is one name
_SPARE_ROWS = 64  # beyond the unknowns. More add only time


def with_trailer(
    batches: Batches, symbols: int, bare: Batches, bare_symbols: int, symbol_size: int
) -> Iterator[bytes]:
    """What the block would be, if there are enough rows."""
    if sum(len(rows) for *_, rows in batches + bare) < symbols:
        return
    new, old = _equations(batches, symbols, symbol_size), _equations(bare, bare_symbols, symbol_size)
    system = np.vstack([new, np.insert(old, [bare_symbols] * (symbols - bare_symbols), 0, axis=1)])
    if (solution := _solve(system, symbols)) is not None:
        yield solution.tobytes()


def aligned(
    batches: Batches, symbols: int, bare: Batches, bare_symbols: int, symbol_size: int
) -> Iterator[bytes]:
    """What the block would be for each length of head, if there are enough rows. Its checksum tells which."""
    if sum(len(rows) for *_, rows in batches + bare) < symbols:
        return
    new, old = _equations(batches, symbols, symbol_size), _equations(bare, bare_symbols, symbol_size)
    solutions = []
    for shift in (0, 1):
        # The two kinds of payload get columns of their own, to be added once the head's length is chosen.
        system = np.zeros((len(new) + len(old), symbols + 2 * symbol_size), np.uint8)
        system[: len(new), :-symbol_size] = new
        covered = min(bare_symbols, symbols - shift)  # any symbol beyond is padding in those columns
        system[len(new) :, shift : shift + covered] = old[:, :covered]
        system[len(new) :, -symbol_size:] = old[:, bare_symbols:]
        if (solution := _solve(system, symbols)) is None:
            return
        solutions.append(np.hsplit(solution, 2))
    (new_rest, old_rest), (new_first, old_first) = solutions
    for head in _HEADS[: symbol_size - _HEADS.start]:
        first, rest = new_first[:, :head] ^ old_first[:, -head:], new_rest[:, head:] ^ old_rest[:, :-head]
        yield np.hstack([first, rest]).tobytes()


def _equations(batches: Batches, symbols: int, symbol_size: int) -> _Matrix:
    """Each row as its coefficient for each source symbol, then its payload. Raises ValueError."""
    encoder = BlockEncoder(np.identity(symbols, np.uint8).tobytes(), symbols)
    equations = []
    for seed, size, rows in batches:
        coefficients = [bytearray(symbols) for _ in rows]
        field.combine([*coefficients], [*encoder.batch(seed, size)], b"".join(row[:size] for row in rows))
        equations += [
            each + row[size:].ljust(symbol_size, b"\0") for each, row in zip(coefficients, rows, strict=True)
        ]
    return np.frombuffer(b"".join(equations), np.uint8).reshape(len(equations), symbols + symbol_size)


def _solve(system: _Matrix, unknowns: int) -> _Matrix | None:
    """Gauss-Jordan elimination in place. Returns the right-hand sides, or None if the rank is short."""
    system = system[: unknowns + max(_SPARE_ROWS, unknowns // 8)]
    rows, multiples = [memoryview(row) for row in system], bytearray(256)
    for column in range(unknowns):
        if not (usable := np.flatnonzero(system[column:, column])).size:
            return None
        system[[column, column + usable[0]]] = system[[column + usable[0], column]]
        field.combine([multiples], [bytes(range(256))], system[column, column].tobytes())
        pivot = bytearray(system.shape[1])
        field.combine([pivot], [rows[column]], bytes([multiples.index(1)]))
        field.combine([*rows], [pivot], system[:, column].tobytes(), True)
        rows[column][:] = pivot
    return system[:unknowns, unknowns:]
