from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cpm_dask.errors import InputError
from cpm_dask.tables.table import MAX_COLUMNS, MAX_ROWS, as_table, refuse_constant_columns
from cpm_dask.tables.transforms import transform

VALUES = np.array([[1.0, 10.0], [2.0, 30.0], [4.0, 30.0], [9.0, -5.0]])


@pytest.mark.parametrize(
    ("data", "names"),
    [
        (VALUES, ("0", "1")),
        (np.asfortranarray(VALUES).astype(np.int32), ("0", "1")),
        (VALUES.tolist(), ("0", "1")),
        (pd.DataFrame(VALUES, columns=["a", 7]), ("a", "7")),
        (pd.DataFrame(VALUES).convert_dtypes(), ("0", "1")),
        ({"a": [Decimal(1), 2, 4.0, 9], "b": VALUES[:, 1]}, ("a", "b")),
        (VALUES[:, 0], ("0",)),
        ((1, 2, 4, 9), ("0",)),
        (pd.Series(VALUES[:, 0], name="wait"), ("wait",)),
    ],
)
def test_every_kind_of_table_gives_the_same_matrix(data, names):
    table = as_table(data)
    assert table.names == names
    assert table.values.dtype == np.float64
    assert table.values.flags.c_contiguous
    np.testing.assert_array_equal(table.values, VALUES[:, : len(names)])


def test_the_table_is_a_copy():
    assert not np.shares_memory(as_table(VALUES).values, VALUES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": [1, 2], "b": [1, "two"]}, 'Row 1, column "b": "two" is not a number'),
        ({"a": ["1.5"]}, "is not a number"),
        ({"a": [1j]}, "is not a number"),
        ({"a": pd.to_datetime(["2020-01-01"])}, "is not a number"),
        ({"a": [1.0, None]}, 'Row 1, column "a": the value is missing'),
        (pd.Series([1, None], index=["p", "q"], dtype="Int64"), r'Row 1 \("q"\).*missing'),
        (np.ma.masked_equal([1.0, -99.0], -99), "Row 1.*missing"),
        ([[1, 2], [3, -np.inf]], 'Row 1, column "1": "-inf" is not a finite number'),
        ([[1, 2], [3]], "Row 1 has length 1, but row 0 has 2"),
        ({"a": [1, 2], "b": [1]}, "rows of one length"),
        (pd.DataFrame(VALUES, columns=["a", "a"]), '2 columns are named "a"'),
        ([], "empty"),
        (np.empty((0, 3)), "empty"),
        (np.ones((2, 2, 2)), "one or two dimensions"),
        ("data.csv", "read it first"),
        (np.broadcast_to(0.0, (10**12, 2)), f"rows: the limit is {MAX_ROWS:,}"),
        (np.broadcast_to(0.0, (2, 10**12)), f"columns: the limit is {MAX_COLUMNS:,}"),
        (np.broadcast_to(0.0, (MAX_ROWS, MAX_COLUMNS)), "cells: the limit"),
    ],
)
def test_a_refusal_says_what_is_wrong_and_where(data, message):
    with pytest.raises(InputError, match=message):
        as_table(data)


def test_constant_columns_are_refused_by_name():
    table = as_table({"a": [1, 2, 3], "b": [0.1] * 3, "c": [0] * 3})
    with pytest.raises(InputError, match='Columns "b", "c" are constant'):
        refuse_constant_columns(table)
    with pytest.raises(InputError, match='Column "b" is constant'):
        transform(as_table({"b": [0.1] * 3}), "standardize")
