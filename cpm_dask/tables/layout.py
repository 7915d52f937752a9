"""Where the table is among the rows: its title, its header, its index column and its first row."""

import re
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from cpm_dask.tables.cells import Notify, Row, TableError, is_missing, is_number, is_text, is_whole
from cpm_dask.tables.names import quote

_INDEX_NAME = re.compile(r"(Unnamed: 0(\.\d+)?)?")


class Layout(NamedTuple):
    """The columns of a table, and the line on which its values start."""

    #: By position in a row. A position that is neither here nor an index must be empty.
    names: dict[int, str]
    index_columns: list[int]
    header_line: int | None
    first_line: int


def find_layout(sample: list[Row], header: bool | None, notify: Notify) -> Layout:
    """Lay out a table from its first rows. `header` is the user's word on whether it has one."""
    if not sample:
        raise TableError("the file is empty.")
    lower_half = sample[len(sample) // 2 :]
    width = max(_extent(row) for row in lower_half)
    filled = [j for j in range(width) if any(_cells(lower_half, j))]
    numeric = [j for j in filled if _is_numeric(_cells(lower_half, j))]

    top, has_header = _find_top(sample, numeric, len(filled), header)
    body = sample[top + has_header :]
    if not body:
        raise TableError("there is a header, but no row of values below it.", sample[top].line)
    if top:
        lines = sorted({sample[0].line, sample[top - 1].line})
        where = f"line {lines[0]}" if len(lines) == 1 else f"lines {lines[0]} to {lines[1]}"
        notify(f"skipped {where} above the table, starting {quote(_text(sample[0]))}.")
    if has_header:
        return _name_columns(sample[top], body, notify)
    used = [j for j in range(mode(len(row.cells) for row in body)) if any(_cells(body, j))]
    if header is None:
        notify(f"no header, so the columns are named V1{', V2, ...' * (len(used) > 1)}")
    return Layout({j: f"V{n}" for n, j in enumerate(used, start=1)}, [], None, body[0].line)


def _find_top(
    sample: list[Row], numeric: list[int], width: int, header: bool | None
) -> tuple[int, bool]:
    """The position of the table's first row, and whether that row is a header."""
    start = next((i for i, row in enumerate(sample) if _holds_values(row, numeric)), None)
    if start is None:  # The reader will point to the first cell that is not a number.
        return 0, header is not False

    # The header is the last row of names above the values; what lies between them is faulty values.
    for top in reversed(range(start)):
        if _holds_names(sample[top], numeric) and not _is_title(sample[top:], width):
            if header is not False:
                _refuse_two_headers(sample, top)
            return top, header is not False

    top = next(i for i in range(start + 1) if i == start or not _is_title(sample[i:], width))
    first = sample[top]
    if header is not None:
        return top, header
    if first.cells == ["", *map(str, range(len(first.cells) - 1))] and len(first.cells) > 1:
        return top, True  # What pandas writes for a frame with no names.
    has_text = any(is_text(_cell(first, j)) for j in numeric)
    if has_text or _counts_up(first, sample[top + 1 :], numeric):
        raise TableError(
            f"{quote(_text(first))} may be the names of the columns or the first row of values. "
            "Pass --header for the first reading or --no-header for the second.",
            first.line,
        )
    return top, False


def _holds_values(row: Row, numeric: list[int]) -> bool:
    cells = [_cell(row, j) for j in numeric]
    return 2 * sum(map(is_number, cells)) > len(cells) and not any(map(is_text, cells))


def _holds_names(row: Row, numeric: list[int]) -> bool:
    # R's header is one cell short, so it may have nothing above the only column of numbers.
    cells = [row.cells[j] for j in numeric if j < len(row.cells)] or row.cells
    has_word = any(is_text(cell) and any(map(str.isalpha, cell)) for cell in cells)
    return has_word and not any(map(is_number, row.cells))


def _is_title(rows: list[Row], width: int) -> bool:
    """Whether the first of these rows is text that does not fit the columns below it."""
    row, *body = rows
    usual_length = mode(len(below.cells) for below in body)
    stands_apart = row.line + 1 < body[0].line and len(row.cells) != usual_length
    if stands_apart and not any(map(is_number, row.cells)):
        return True
    if width == 1 or _count(row) > 1 or not is_text(_text(row)):
        return False
    # One name over two columns is also what R and pandas write for an index and one column.
    is_header = width == 2 and (
        _extent(row) == _extent(body[-1]) or _are_row_names(_cells(body, 0))
    )
    return not is_header


def _refuse_two_headers(sample: list[Row], position: int) -> None:
    """A row of units looks like a header, and so does a row of group names above one."""
    if position == 0:
        return
    upper, lower = sample[position - 1 : position + 1]
    is_sentence = _count(upper) == 1 and " " in _text(upper) and not re.search(r"\d", _text(lower))
    is_comment = _text(upper).startswith("#") or _extent(upper) > _extent(sample[-1])
    if upper.line + 1 < lower.line or _count(upper) < _count(lower) or is_sentence or is_comment:
        return
    raise TableError(
        f"the header may be line {upper.line}, {quote(_text(upper))}, or line {lower.line}, "
        f"{quote(_text(lower))}. Pass --skip-lines {lower.line} for the first reading or "
        f"--skip-lines {upper.line} for the second."
    )


def _counts_up(row: Row, body: list[Row], numeric: list[int]) -> bool:
    """Whether a row such as 0, 1, 2 or 2019, 2020 stands over columns of fractions."""
    cells = [_cell(row, j) for j in numeric]
    if not (body and all(map(is_whole, cells)) and (len(cells) > 1 or cells == ["0"])):
        return False
    below = [cell for j in numeric for cell in _cells(body, j)]
    is_sequence = all(int(a) + 1 == int(b) for a, b in pairwise(cells))
    is_from_pandas = len(cells) > 2 and cells[0] == "0"
    return is_sequence and (is_from_pandas or 2 * sum(map(is_whole, below)) < len(below))


def _name_columns(header: Row, body: list[Row], notify: Notify) -> Layout:
    names = [" ".join(cell.split()) for cell in header.cells]
    width = mode(_extent(row) for row in body)
    if names[0] == "#" and len(names) == width + 1:  # numpy.savetxt comments its header out.
        del names[0]
    names[0] = names[0].removeprefix("# ")
    if len(names) == width - 1 and names[0] and _are_row_names(_cells(body, 0)):
        names.insert(0, "")

    index: list[int] = []
    used = [j for j, name in enumerate(names) if name or any(_cells(body, j))]
    for j in used[:-1]:
        has_fractions = any(is_number(cell) and not is_whole(cell) for cell in _cells(body, j))
        if not _INDEX_NAME.fullmatch(names[j]) or has_fractions or (index and not names[j]):
            break
        index.append(j)
        notify(f"left out column {j + 1}, an index without a name.")
    return Layout({j: names[j] for j in used if j not in index}, index, header.line, body[0].line)


def _are_row_names(cells: list[str]) -> bool:
    if all(map(is_whole, cells)):
        return all(int(a) < int(b) for a, b in pairwise(cells))
    return len(set(cells)) == len(cells) and not any(map(is_number, cells))


def _is_numeric(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers > 0 and 2 * numbers >= sum(not is_missing(cell) for cell in cells)


def _cell(row: Row, position: int) -> str:
    return row.cells[position] if position < len(row.cells) else ""


def _cells(rows: list[Row], position: int) -> list[str]:
    return [_cell(row, position) for row in rows]


def _count(row: Row) -> int:
    return sum(map(bool, row.cells))


def _extent(row: Row) -> int:
    return max((count for count, cell in enumerate(row.cells, start=1) if cell), default=0)


def _text(row: Row) -> str:
    return " ".join(filter(None, row.cells))
