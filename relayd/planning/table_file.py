"""Read a user's table of expected ranks from text."""

import json
import re

from relayd.planning.errors import PlanningError

_FORMAT = "give a line of numbers for each rank from 0, with an entry for each packet count from 0"


def parse_table(text: str) -> list[list[float]]:
    """The rows for `custom_table`, from a JSON list of lists or from a line of numbers for each rank.

    Commas, semicolons, tabs or spaces separate the numbers, and `#` starts a comment.
    """
    if text.lstrip().startswith("["):
        try:
            return [[float(value) for value in row] for row in json.loads(text)]
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise PlanningError(f"not a JSON list of lists of numbers: {error}") from None
    rows = []
    for number, line in enumerate(text.splitlines(), start=1):
        if cells := _cells(line.partition("#")[0]):
            rows.append([_number(cell, number) for cell in cells])
    if not rows:
        raise PlanningError(f"the table is empty; {_FORMAT}")
    return rows


def _cells(line: str) -> list[str]:
    line = line.strip()
    if ";" in line or "\t" in line:
        # Spreadsheets use these separators where the comma is the decimal mark.
        cells = re.split(r"[;\t]", line.replace(",", "."))
    else:
        cells = line.split("," if "," in line else None)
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
