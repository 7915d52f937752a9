import pytest

from cpm_dask.errors import InputError
from cpm_dask.tables.names import find_column, quote


def test_a_column_is_found_in_any_case_if_only_one_fits():
    assert find_column(("x", "y"), "Y") == 1
    assert find_column(("ab", "AB"), "AB") == 1
    with pytest.raises(InputError, match='fits the columns "ab", "AB"'):
        find_column(("ab", "AB"), "Ab")
    with pytest.raises(InputError, match='The columns are "x", "y"'):
        find_column(("x", "y"), "z")


def test_quoted_text_cannot_drive_a_terminal():
    assert quote("größe\x1b[2J\n\x9b") == r'"größe\u001b[2J\n\u009b"'
