"""A column of a file whose cells are the levels of a category."""

import math
from unicodedata import normalize

import numpy as np
import pandas as pd

from cpm_dask.numerics.arrays import Floats
from cpm_dask.tables.categories import MOST_LEVELS, fault_of_words
from cpm_dask.tables.cells import TableError, is_missing, is_word
from cpm_dask.tables.names import quote


class WordColumn:
    """Gives each word a code as it comes. Unless `is_known`, they must look like a category."""

    def __init__(self, name: str, *, is_known: bool) -> None:
        self._name, self._is_known = name, is_known
        self._codes: dict[str, int] = {}
        self._first_line: int | None = None

    def code(self, cell: str, line: int, *, allow_missing: bool) -> float:
        """The cell's code, or NaN."""
        if (cell := normalize("NFC", cell)) in self._codes:
            return self._codes[cell]
        if is_missing(cell) and not (self._is_known and cell and not allow_missing):
            if allow_missing:
                return math.nan
            problem = f"{quote(cell)} stands for a missing value" if cell else "the cell is empty"
            advice = "Write another word" if cell else "Fill it in"
            raise TableError(f"{problem}. {advice}, or pass --drop-missing.", line, self._name)
        self._first_line = self._first_line or line
        if not self._is_known and not is_word(cell):
            raise self._refusal(f"{quote(cell)} stands in a column of words", line)
        self._codes[cell] = len(self._codes)
        if not self._is_known and len(self._codes) > MOST_LEVELS:
            self._require_levels(list(self._codes), 0)
        return self._codes[cell]

    def categorical(self, codes: Floats) -> pd.Categorical:
        """The column, with the levels that its rows have, in sorted order."""
        column = pd.Categorical.from_codes(codes.astype(np.int64), list(self._codes))
        levels = sorted(column.remove_unused_categories().categories)
        if not self._is_known:
            self._require_levels(levels, len(codes))
        return column.set_categories(levels)

    def _require_levels(self, levels: list[str], rows: int) -> None:
        if fault := fault_of_words(levels, rows):
            raise self._refusal(fault, self._first_line)

    def _refusal(self, problem: str, line: int | None) -> TableError:
        advice = f"Correct it, or leave out the column (--exclude {quote(self._name)})"
        return TableError(f"{problem}. {advice}.", line, self._name)
