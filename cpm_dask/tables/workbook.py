"""Rows from an xlsx workbook, through openpyxl."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from cpm_dask.errors import InputError
from cpm_dask.tables.cells import (
    SAMPLE_ROWS,
    Notify,
    Row,
    Sheet,
    StoredNumber,
    TableError,
    is_number,
)
from cpm_dask.tables.names import listing, quote
from cpm_dask.tables.source import TableSource

#: Lower than the limit for text, because a sheet is held in memory.
MAX_SHEET_CELLS = 5_000_000


def open_workbook(path: Path, source: TableSource, notify: Notify) -> Sheet:
    """Read the sheet that the user names, or else the only one with a table of numbers."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            sheet = _choose(sheets, source.sheet)
            rows = [row for row in _rows(sheet) if not source.skips(row.line)]
        except InputError:
            raise
        except Exception as error:  # A damaged archive fails in zipfile, zlib, XML or openpyxl.
            raise TableError(
                f"not a readable xlsx workbook: {quote(str(error))}. Save the table as xlsx or CSV."
            ) from None
    if len(sheets) > 1 and source.sheet is None:
        notify(f"read the sheet {quote(sheet.title)}. Pass --sheet for another.")
    return Sheet(lambda: iter(rows), None)


def _choose(sheets: list[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        titles = listing([sheet.title for sheet in sheets])
        raise TableError(f"there is no sheet {quote(wanted)}. The sheets are {titles}.")
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if len(tables) > 1:
        titles = listing([sheet.title for sheet in tables])
        raise TableError(f"the sheets {titles} all hold numbers. Choose one with --sheet.")
    return (tables or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    return sum(any(map(is_number, row.cells)) for row in islice(_rows(sheet), SAMPLE_ROWS)) > 1


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table.
    count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += len(values) or 1
        if count > MAX_SHEET_CELLS:
            raise TableError(
                f"the sheet is past the limit of {MAX_SHEET_CELLS:,} cells. Save it as CSV."
            )
        cells = list(map(_cell, values))
        if any(cells):
            yield Row(line, cells)


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else str(value).strip()
