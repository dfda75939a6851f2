"""Read a user's table of expected ranks from text."""

import io
import json

from relayd.planning.errors import PlanningError
from relayd.planning.inputs import MAX_BATCH_SIZE
from relayd.text import MIB, shortened

MAX_TABLE_BYTES = 64 * MIB  # the largest batch, out to 3000 packets, at full precision
# Rows times the longest row. Reading and sorting a table takes up to 100 bytes an entry.
MAX_ENTRIES = 1 << 23

_FORMAT = "give a line of numbers for each rank from 0, with an entry for each packet count from 0"


def parse_table(text: str) -> list[list[float]]:
    """The rows for `custom_table`, from a JSON list of lists or from a line of numbers for each rank.

    Commas, semicolons, tabs or spaces separate the numbers, and `#` starts a comment.
    """
    rows = _json_rows(text) if text.lstrip().startswith("[") else _text_rows(text)
    _check_size(len(rows), len(rows) * max(map(len, rows), default=0))
    return rows


def _check_size(rows: int, entries: int) -> None:
    if rows > MAX_BATCH_SIZE + 1:
        raise PlanningError(f"the table has over {MAX_BATCH_SIZE + 1} rows; give ranks 0 to {MAX_BATCH_SIZE}")
    if entries > MAX_ENTRIES:
        raise PlanningError(
            f"the table's rows times its longest row is over {MAX_ENTRIES:,}; end each row where it is flat"
        )


def _json_rows(text: str) -> list[list[float]]:
    _check_size(text.count("[") - 1, text.count(","))
    try:
        return [[float(value) for value in row] for row in json.loads(text)]
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise PlanningError(f"not a JSON list of lists of numbers: {shortened(str(error), 200)}") from None


def _text_rows(text: str) -> list[list[float]]:
    rows: list[list[float]] = []
    entries = 0
    for number, line in enumerate(io.StringIO(text, newline=None), start=1):
        if cells := _cells(line.partition("#")[0]):
            entries += len(cells)
            _check_size(len(rows) + 1, entries)
            rows.append([_number(cell, number) for cell in cells])
    if not rows:
        raise PlanningError(f"the table is empty; {_FORMAT}")
    return rows


def _cells(line: str) -> list[str]:
    line = line.strip()
    if ";" in line or "\t" in line:
        # Spreadsheets use these separators where the comma is the decimal mark.
        cells = line.replace(",", ".").replace("\t", ";").split(";", MAX_ENTRIES)
    else:
        cells = line.split("," if "," in line else None, MAX_ENTRIES)
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, line: int) -> float:
    try:
        return float(cell)
    except ValueError:
        raise PlanningError(
            f'line {line}: "{cell[:20]}" is not a number; {_FORMAT}, and no heading'
        ) from None
