"""Rows of cells, and what one cell can mean: a number, a boolean, a missing value or text."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cpm_dask.errors import InputError

#: How many rows from the top the detection of delimiter and header looks at.
SAMPLE_ROWS = 200
#: Tells the user of a choice that was made for them.
Notify = Callable[[str], None]

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", ".", "-", "?"}
_BOOLEANS = {"false": 0.0, "true": 1.0}
_PLAIN = str.maketrans("−–－．\u00a0\u2009\u202f’", "---.   '")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?=[{decimal}]?\d)"
        rf"(?:\d*|[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


class Row(NamedTuple):
    """The trimmed cells of one line, counted from 1 as an editor does."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows that are not blank, which can be gone through more than once."""

    rows: Callable[[], Iterator[Row]]
    #: None for a workbook.
    delimiter: str | None


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class TableError(InputError):
    """A fault in a table. The reader adds the file's name."""

    def __init__(self, problem: str, line: int | None = None, column: str | None = None) -> None:
        super().__init__(problem)
        self.line, self.column = line, column


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None. Thousands may be grouped."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    cell = cell.translate(_PLAIN)
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(decimal, "."))


def to_boolean(cell: str) -> float | None:
    """0 for False and 1 for True, in any case; or None."""
    return _BOOLEANS.get(cell.strip().casefold())


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_whole(cell: str) -> bool:
    """Whether the cell is a whole number, written without any mark."""
    return cell.removeprefix("-").isdecimal() and len(cell) < 20


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual ways to write that."""
    return cell.casefold() in _MISSING


def is_infinite(cell: str) -> bool:
    """Whether the cell spells infinity."""
    return cell.translate(_PLAIN).lstrip("+-").casefold() in ("inf", "infinity", "∞")


def is_text(cell: str) -> bool:
    """Whether the cell could not stand in a column of numbers."""
    return not (is_number(cell) or is_missing(cell) or is_infinite(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is text, and no boolean."""
    return is_text(cell) and to_boolean(cell) is None
