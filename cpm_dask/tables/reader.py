"""From a file to a DataFrame of finite numbers and categories, a row at a time."""

import gzip
import math
import shutil
import tempfile
import zlib
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import dropwhile, islice
from pathlib import Path

import click
import numpy as np
import pandas as pd

from cpm_dask.errors import InputError
from cpm_dask.tables.cells import (
    SAMPLE_ROWS,
    Notify,
    Row,
    Sheet,
    StoredNumber,
    TableError,
    is_infinite,
    is_missing,
    is_number,
    is_word,
    to_boolean,
    to_number,
)
from cpm_dask.tables.layout import Layout, find_layout
from cpm_dask.tables.names import find_column, quote
from cpm_dask.tables.source import TableSource
from cpm_dask.tables.table import refuse_oversize
from cpm_dask.tables.text import open_text
from cpm_dask.tables.words import WordColumn

MAX_UNPACKED_BYTES = 2_000_000_000

#: Names by position in a row.
Columns = dict[int, str]


def read_table(
    source: TableSource, only: str | None, keep: str | None, show: Notify
) -> pd.DataFrame:
    """Read the chosen columns: just `only`, or else those of `source.columns` and `keep`."""
    file = "standard input" if source.data == "-" else source.data
    file = file if file.isprintable() else quote(file)

    def notify(notice: str) -> None:
        show(f"{file}: {notice}")

    try:
        with _regular_file(source.data) as packed, _unpacked(packed) as path:
            sheet = _open(path, source, notify)
            layout = find_layout(_sample(sheet), source.header, notify)
            columns = _choose_columns(layout, source, only, keep)
            decimal = source.decimal or _find_decimal(sheet, layout, columns, notify)
            words = _word_columns(sheet, layout, columns, source, keep)
            return _read_values(sheet, layout, columns, words, decimal, source, notify)
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}.") from None
    except TableError as error:
        line = f", line {error.line}" if error.line else ""
        column = f", column {quote(error.column)}" if error.column else ""
        raise InputError(f"{file}{line}{column}: {error}") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


@contextmanager
def _regular_file(name: str) -> Iterator[Path]:
    """A path that can be read twice, which a pipe cannot."""
    if name != "-" and not Path(name).is_fifo():
        yield Path(name)
        return
    with tempfile.TemporaryDirectory() as folder, click.open_file(name, "rb") as pipe:
        path = Path(folder, "table")
        with path.open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
        yield path


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or what it holds if it is gzipped."""
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    if not is_gzipped:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, "table")
        try:
            with gzip.open(path) as packed, unpacked.open("wb") as copy:
                while copy.write(packed.read(2**20)):
                    if copy.tell() > MAX_UNPACKED_BYTES:
                        raise TableError(
                            f"unpacked, it is past the limit of {MAX_UNPACKED_BYTES:,} bytes."
                        )
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise TableError("this gzip file is damaged or cut short. Make it again.") from None
        yield unpacked


def _open(path: Path, source: TableSource, notify: Notify) -> Sheet:
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"\xd0\xcf\x11\xe0":
        raise TableError("an old xls or a locked workbook cannot be read. Save it as xlsx or CSV.")
    if signature == b"PK\x03\x04":
        from cpm_dask.tables.workbook import open_workbook

        return open_workbook(path, source, notify)
    if source.sheet is not None:
        raise TableError("a text file has no sheets. Leave out --sheet.")
    return open_text(path, source, notify)


def _sample(sheet: Sheet) -> list[Row]:
    sample = []
    for row in islice(sheet.rows(), SAMPLE_ROWS):
        refuse_oversize(1, sum(map(bool, row.cells)))
        sample.append(row)
    return sample


def _choose_columns(
    layout: Layout, source: TableSource, only: str | None, keep: str | None
) -> Columns:
    names = list(dict.fromkeys(layout.names.values()))

    def find(text: str) -> str:
        return names[find_column(names, text)]

    def find_all(texts: tuple[str, ...]) -> set[str]:
        # A name may itself hold a comma.
        whole = {name.casefold() for name in names}
        lists = ([text] if text.casefold() in whole else text.split(",") for text in texts)
        return {find(part) for parts in lists for part in parts}

    excluded = find_all(source.exclude)
    needed = {find(text) for text in (only, keep, source.by) if text is not None}
    for name in needed & excluded:
        raise TableError(f"the column {quote(name)} is needed, so --exclude cannot name it.")
    wanted = needed if only is not None else needed | (find_all(source.columns) or set(names))
    columns = {j: name for j, name in layout.names.items() if name in wanted - excluded}
    if not columns:
        raise TableError("--exclude leaves no column.")
    for position, name in columns.items():
        if not name:
            problem = f"column {position + 1} has no name. Give it one, or choose with --columns."
            raise TableError(problem, layout.header_line)
    for name, count in Counter(columns.values()).items():
        if count > 1:
            first, second, *_ = (j + 1 for j in columns if columns[j] == name)
            raise TableError(
                f"columns {first} and {second} have the same name. "
                "Rename one, or leave both out with --exclude.",
                layout.header_line,
                name,
            )
    return columns


def _body(sheet: Sheet, layout: Layout) -> Iterator[Row]:
    """The rows of values, each with a cell for every column and none besides."""
    width = max(layout.names) + 1
    gaps = [j for j in range(width) if j not in layout.names and j not in layout.index_columns]
    for row in dropwhile(lambda row: row.line < layout.first_line, sheet.rows()):
        cells = row.cells
        if len(cells) < width and sheet.delimiter is None:
            cells = cells + [""] * (width - len(cells))
        if len(cells) < width or any(cells[width:]) or any(cells[j] for j in gaps):
            short = [name for j, name in layout.names.items() if j >= len(cells)]
            extra = [j for j in (*gaps, *range(width, len(cells))) if j < len(cells) and cells[j]]
            problem = (
                "the row ends before this column"
                if short
                else f"{quote(cells[extra[0]])} stands in column {extra[0] + 1}, outside the table"
            )
            raise TableError(
                f"{problem}. Correct the row, check --delimiter, or pass --skip-lines {row.line}.",
                row.line,
                short[0] if short else None,
            )
        yield Row(row.line, cells)


def _find_decimal(sheet: Sheet, layout: Layout, columns: Columns, notify: Notify) -> str:
    """The mark of the first number that can be read in only one way."""
    doubt = None
    for line, cells in _body(sheet, layout):
        for position, name in columns.items():
            cell = cells[position]
            if ("." not in cell and "," not in cell) or isinstance(cell, StoredNumber):
                continue
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if point == comma:
                continue
            if comma is None:
                return "."
            if point is None:
                notify(f"read with decimal commas, as in {quote(cell)} on line {line}.")
                return ","
            # 1.234 is taken as it stands, except where semicolons suggest the other convention.
            if doubt is None and ("," in cell or sheet.delimiter == ";"):
                problem = (
                    f"{quote(cell)} may be {point:.12g} or {comma:.12g}. "
                    "Pass --decimal . for the first reading or --decimal , for the second."
                )
                doubt = TableError(problem, line, name)
    if doubt:
        raise doubt
    return "."


def _word_columns(
    sheet: Sheet, layout: Layout, columns: Columns, source: TableSource, response: str | None
) -> dict[int, WordColumn]:
    """The categories: those that are known, or else any whose first cells are words alone."""
    positions, names = list(columns), list(columns.values())
    given = [*source.known_categories, *filter(None, [source.by])]
    known = (positions[find_column(names, name)] for name in given)
    words = {position: WordColumn(columns[position], is_known=True) for position in known}
    if source.find_categories:
        sample = [row.cells for row in islice(_body(sheet, layout), SAMPLE_ROWS)]
        if response is not None:
            del positions[find_column(names, response)]
        for position in (each for each in positions if each not in words):
            filled = (cells[position] for cells in sample if not is_missing(cells[position]))
            if is_word(next(filled, "")) and all(map(is_word, filled)):
                words[position] = WordColumn(columns[position], is_known=False)
    return words


def _read_values(
    sheet: Sheet,
    layout: Layout,
    columns: Columns,
    words: dict[int, WordColumn],
    decimal: str,
    source: TableSource,
    notify: Notify,
) -> pd.DataFrame:
    values, lines = array("d"), array("q")
    incomplete: list[int] = []
    blank: list[range] = []
    booleans: dict[str, tuple[int, str]] = {}  # The first in each column.
    previous, allow_missing = layout.header_line, source.drop_missing or source.keep_missing

    def read(position: int, name: str) -> float:
        cell = cells[position]
        if position in words:
            return words[position].code(cell, line, allow_missing=source.drop_missing)
        if plain := _plain_numbers([cell], decimal):
            return plain[0]
        if (truth := to_boolean(cell)) is None:
            return _number(cell, decimal, allow_missing, line, name)
        booleans.setdefault(name, (line, cell))
        return truth

    for count, (line, cells) in enumerate(_body(sheet, layout), start=1):
        refuse_oversize(count, len(columns))
        # With several columns a blank line is plainly no row. With one it may be an empty cell.
        if len(layout.names) == 1 and previous and line > previous + 1:
            blank.append(range(previous + 1, line))
        previous = line
        numbers = None if words else _plain_numbers([cells[j] for j in columns], decimal)
        numbers = numbers or [read(*column) for column in columns.items()]
        if source.drop_missing and any(map(math.isnan, numbers)):
            incomplete.append(line)
        else:
            values.extend(numbers)
            lines.append(line)
    if not values:
        raise TableError("every row has a missing value. Leave empty columns out with --exclude.")
    _note_left_out([n for gap in blank for n in gap if not source.skips(n)], "blank line", notify)
    _note_left_out(incomplete, "incomplete row", notify)
    matrix = np.frombuffer(values).reshape(-1, len(columns))
    index = pd.Index(lines, name="line") if source.index_by_line else None
    frame = pd.DataFrame(matrix, index, list(columns.values()), copy=False)
    for name, (first, cell) in booleans.items():
        if not frame[name].dropna().isin([0, 1]).all():
            problem = f"{quote(cell)} stands among numbers other than 0 and 1"
            raise TableError(f"{problem}. Correct it, or pass --skip-lines {first}.", first, name)
    for position, column in words.items():
        frame[columns[position]] = column.categorical(frame[columns[position]].to_numpy())
    return frame


def _note_left_out(lines: list[int], what: str, notify: Notify) -> None:
    if lines:
        plural = f"{len(lines):,} {what}s, the first on" if len(lines) > 1 else f"1 {what},"
        notify(f"left out {plural} line {lines[0]}.")


def _plain_numbers(cells: list[str], decimal: str) -> list[float] | None:
    """The quick way, for a row in which `float` agrees with `to_number`."""
    text = "".join(cells)
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        numbers = [float(cell.replace(decimal, ".")) for cell in cells]
    except ValueError:
        return None
    return numbers if math.isfinite(sum(numbers)) else None


def _number(cell: str, decimal: str, allow_missing: bool, line: int, column: str) -> float:
    value = to_number(cell, decimal)
    if value is not None and math.isfinite(value):
        return value
    if is_missing(cell):
        if allow_missing:
            return math.nan
        problem = f"{quote(cell)} is not a number" if cell else "the cell is empty"
        advice = "Fill it in, or pass --drop-missing"
    elif value is not None or is_infinite(cell):
        problem = f"{quote(cell)} is not a finite number"
        advice = f"Correct it, or pass --skip-lines {line}"
    elif is_number(cell):
        problem = f"{quote(cell)} is not a number with the decimal mark {quote(decimal)}"
        advice = "Use one mark throughout, and name it with --decimal"
    else:
        problem = f"{quote(cell)} is not a number"
        advice = (
            f"Correct it, or leave out the column (--exclude {quote(column)}) "
            f"or the row (--skip-lines {line})"
        )
    raise TableError(f"{problem}. {advice}.", line, column)
