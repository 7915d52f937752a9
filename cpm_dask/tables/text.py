"""Rows from a text file: its encoding, its delimiter, and the csv module for the rest."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from statistics import mode

from cpm_dask.tables.cells import SAMPLE_ROWS, Notify, Row, Sheet, TableError, is_number
from cpm_dask.tables.names import quote
from cpm_dask.tables.source import TableSource

MAX_LINE = 1_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = "\t;,| "
_SAMPLE_CHARACTERS = 100_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\r?\n')

Lines = Iterable[tuple[int, str]]


def open_text(path: Path, source: TableSource, notify: Notify) -> Sheet:
    """Find out how a text file is written."""
    encoding = _find_encoding(path, source.encoding, notify)
    declared = _SEPARATOR_LINE.fullmatch(next(_lines(path, encoding), (1, ""))[1])

    def lines() -> Lines:
        for number, text in islice(_lines(path, encoding), 1 if declared else 0, None):
            if not (text.startswith("```") or (source.skip_lines and source.skips(number))):
                yield number, text

    delimiter = source.delimiter or (declared[1] if declared else None)
    chosen = delimiter or _find_delimiter(_sample(lines()), source.decimal)
    return Sheet(lambda: _split(lines(), chosen), chosen)


def _find_encoding(path: Path, given: str | None, notify: Notify) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    marked = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if not marked and start[zeros::2].count(0) > len(start) / 4 > 8 * start[others::2].count(0):
            marked = encoding
    if not (given or marked) and (b"\0" in start or start.startswith(b"%PDF")):
        raise TableError("this is not a text file or an xlsx workbook. Save the table as CSV.")

    encoding = given or marked or "utf-8"
    line = _undecodable_line(path, encoding)
    if line is None:
        return encoding
    if not (given or marked) and _undecodable_line(path, "cp1252") is None:
        notify("not UTF-8, so read as Windows-1252. If the names look wrong, pass --encoding.")
        return "cp1252"
    raise TableError(f"the text is not {encoding}. Name its encoding with --encoding.", line)


def _undecodable_line(path: Path, encoding: str) -> int | None:
    return next((number for number, text in _lines(path, encoding) if "\ufffd" in text), None)


def _lines(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    with path.open("rb") as file:
        try:
            stream = io.TextIOWrapper(file, encoding, errors="replace")
            text = stream.readline(MAX_LINE + 1).removeprefix("\ufeff")
        except (LookupError, UnicodeError):
            raise TableError(f"cannot be read with --encoding {quote(encoding)}.") from None
        number = 1
        while text:
            if len(text) > MAX_LINE:
                raise TableError(f"too long: the limit is {MAX_LINE:,} characters.", number)
            yield number, text
            number, text = number + 1, stream.readline(MAX_LINE + 1)


def _split(lines: Lines, delimiter: str) -> Iterator[Row]:
    spanned: list[tuple[int, str]] = []  # A quoted cell may hold line ends.

    def feed() -> Iterator[str]:
        for number, text in lines:
            spanned.append((number, text))
            yield text.replace("\t", " ").strip() + "\n" if delimiter == " " else text

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            line, text = spanned[0]
            row = Row(line, list(map(str.strip, cells)))
            if len(spanned) > 1 and _swallows_rows(cells, delimiter):
                raise csv.Error
            spanned.clear()
            if any(row.cells) or text.strip() == '""':  # The empty cell of a single column.
                yield row
    except csv.Error:
        raise TableError('a cell runs on without end. Look for a stray ".', spanned[0][0]) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines has one that looks like a row: most of it is numbers."""
    later = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(2 * sum(is_number(part.strip()) for part in parts) >= len(parts) for parts in later)


def _sample(lines: Lines) -> list[tuple[int, str]]:
    sample, size = [], 0
    for number, text in islice((line for line in lines if line[1].strip()), SAMPLE_ROWS):
        sample.append((number, text))
        size += len(text)
        if size > _SAMPLE_CHARACTERS and len(sample) >= 10:
            break
    return sample


def _find_delimiter(sample: Lines, decimal: str | None) -> str:
    """The delimiter that turns the most digits into numbers; at a tie, one that makes columns."""
    splits = {delimiter: _split_leniently(sample, delimiter) for delimiter in _DELIMITERS}
    widths = {
        delimiter: mode([len(row.cells) for row in reversed(rows)] or [1])
        for delimiter, rows in splits.items()
    }

    def has_header(delimiter: str) -> bool:
        return widths[delimiter] > 1 and any(
            len(row.cells) == widths[delimiter] and not any(map(is_number, row.cells))
            for row in splits[delimiter]
        )

    def score(delimiter: str) -> tuple[int, bool]:
        numbers = "".join(
            cell for row in splits[delimiter] for cell in row.cells if is_number(cell)
        )
        return sum(map(str.isdecimal, numbers)), widths[delimiter] > 1

    # Spaces also stand between the words of a text column, so they are the last resort.
    others = _DELIMITERS[:-1]
    candidates = others if widths[" "] == 1 or any(map(has_header, others)) else _DELIMITERS
    best = max(candidates, key=score)
    if best == "," and _is_one_column(splits["\t"], decimal):
        return "\t"
    return best


def _split_leniently(sample: Lines, delimiter: str) -> list[Row]:
    # Line by line, so that a quote that opens under the wrong delimiter spoils only its own line.
    try:
        return [row for line in sample for row in _split([line], delimiter)]
    except TableError:
        return []


def _is_one_column(lines: list[Row], decimal: str | None) -> bool:
    """Whether lines such as 12,5 hold one number each, and not two."""
    numbers = [row for row in lines if is_number(row.cells[0])]
    with_comma = [row for row in numbers if "," in row.cells[0]]
    if decimal == "." or not with_comma:
        return False
    # A comma in any other line from the header down can only be a delimiter.
    from_header = lines[max(0, lines.index(numbers[0]) - 1) :]
    if decimal is None and any("," in row.cells[0] for row in from_header if row not in numbers):
        return False
    if any(not re.fullmatch(r"[+−-]?\d+,\d+([eE][+-]?\d+)?", row.cells[0]) for row in with_comma):
        return False
    # No program writes a whole number as -0 or 05.
    if decimal == "," or any(re.search(r"^[−-]0,|,0\d", row.cells[0]) for row in with_comma):
        return True
    line, (cell, *_) = with_comma[0]
    raise TableError(
        f"{quote(cell)} is either one number with a decimal comma or two columns. "
        "Pass --decimal , for the first reading or --delimiter , for the second.",
        line,
    )
