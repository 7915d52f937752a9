"""A checked matrix with named columns, from any table-like Python object."""

from collections import Counter
from collections.abc import Sized
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.tables.cells import to_boolean
from cpm_dask.tables.names import listing, quote

MAX_ROWS = 2_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 50_000_000


class Table(NamedTuple):
    """A C-ordered matrix of finite numbers (or NaN, if kept), with a name for each column."""

    values: Floats
    names: tuple[str, ...]


def as_table(data: Any, *, keep_missing: bool = False) -> Table:
    """Copy an array, a list, a Series, a DataFrame or a dict of columns into a checked table.

    A vector is one column. Columns without names are named by position, from "0".
    Missing values are refused, or with `keep_missing` become NaN.
    """
    if isinstance(data, Table):
        return data
    frame = as_frame(data)
    refuse_oversize(*frame.shape)
    if frame.empty:
        rows, columns = frame.shape
        raise InputError(f"The table is empty: it has {rows} rows and {columns} columns.")
    names = tuple(map(str, frame.columns))
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} columns are named {quote(name)}. Give each its own name.")
    values = np.empty(frame.shape)
    for position, name in enumerate(names):
        values[:, position] = _finite_numbers(frame.iloc[:, position], name, keep_missing)
    return Table(values, names)


def refuse_constant_columns(table: Table) -> None:
    """Raise an `InputError` that names every column with one value in all its rows."""
    if len(table.values) == 1:
        raise InputError("The table has one row, so no column varies. It needs at least two.")
    same = ~(np.fmin.reduce(table.values) < np.fmax.reduce(table.values))  # These skip NaN.
    names = [table.names[position] for position in np.flatnonzero(same)]
    if len(names) == 1:
        raise InputError(f"Column {quote(names[0])} is constant. Leave it out (--exclude).")
    if names:
        raise InputError(f"Columns {listing(names)} are constant. Leave them out (--exclude).")


def refuse_oversize(rows: int, columns: int) -> None:
    """Raise an `InputError` if a table of this shape is past a limit."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"The table has too many {what}: the limit is {limit:,}.")


def as_frame(data: Any) -> pd.DataFrame:
    """Any table-like object as a DataFrame, with its cells unchecked."""
    if isinstance(data, Table):
        return pd.DataFrame(data.values, columns=list(data.names))
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    shape = getattr(data, "shape", None)
    if shape is not None:
        if len(shape) not in (1, 2):
            raise InputError(f"A table has one or two dimensions, but this one has shape {shape}.")
        refuse_oversize(shape[0], shape[1] if len(shape) == 2 else 1)
    if isinstance(data, set | frozenset) or not pd.api.types.is_list_like(data):
        raise InputError(
            f"A table is an array, a list or a DataFrame, not a {type(data).__name__}. "
            "To use a file, read it first, for example with pandas.read_csv."
        )
    if shape is not None and not isinstance(data, np.ndarray):
        names = getattr(data, "columns", None)
        return pd.DataFrame(np.asarray(data), columns=None if names is None else list(names))
    if isinstance(data, list | tuple):
        lengths = [
            len(row) if isinstance(row, Sized) and not isinstance(row, str) else 1 for row in data
        ]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                raise InputError(f"Row {row} has length {length}, but row 0 has {lengths[0]}.")
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data are not a table with rows of one length: {error}") from None


def row_label(column: pd.Series, row: int) -> str:
    """A row, for a message."""
    label = column.index[row]
    if column.index.name == "line":
        return f"Line {label}"
    return f"Row {row}" if str(label) == str(row) else f"Row {row} ({quote(str(label))})"


def _finite_numbers(column: pd.Series, name: str, keep_missing: bool) -> Floats:
    def refuse(bad: Any, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            where, value = row_label(column, row), quote(str(column.iloc[row]))
            raise InputError(f"{where}, column {quote(name)}: {problem.format(value)}")

    missing = column.isna().to_numpy()
    refuse(missing & (not keep_missing), "the value is missing. Fill it in, or drop the row.")
    if column.dtype.kind not in "biuf":
        if all(to_boolean(str(cell)) is not None for cell in column[~missing]):
            return np.array([to_boolean(str(cell)) for cell in column], dtype=np.float64)
        is_text = np.array([not isinstance(cell, Real | Decimal | np.bool_) for cell in column])
        refuse(is_text & ~missing, "{} is not a number. Convert the column, or leave it out.")
    values: Floats = column.to_numpy(dtype=np.float64, na_value=np.nan)
    refuse(np.isinf(values), "{} is not a finite number. Correct it, or drop the row.")
    return values
