"""Categorical predictors as indicator columns, each level against the first."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from cpm_dask.errors import InputError
from cpm_dask.tables.cells import is_missing, is_word
from cpm_dask.tables.names import listing, quote
from cpm_dask.tables.table import refuse_oversize, row_label

#: Words are a category's levels if they are at most this many, and occur twice on average.
MOST_LEVELS = 60

#: For each categorical column, its levels. The first has no indicator.
Levels = Mapping[str, Sequence[str]]


def alike_spellings(words: Collection[str]) -> str | None:
    """Two that differ only in case, width, spaces or a final stop, in words; or None."""
    spellings: dict[str, str] = {}
    for word in sorted(words):
        plain = "".join(filter(str.isprintable, normalize("NFKC", word).casefold()))
        if (other := spellings.setdefault(plain.replace(" ", "").rstrip("."), word)) != word:
            return f"{quote(other)} and {quote(word)} may be one level or two"
    return None


def fault_of_words(words: Collection[str], rows: int) -> str | None:
    """Why the distinct words of a column are not the levels of a category, if they are not."""
    if alike := alike_spellings(words):
        return alike
    if len(words) > MOST_LEVELS:
        return (
            f"this is free text, with more than the {MOST_LEVELS} levels that a category may have"
        )
    if 2 * len(words) > rows:
        return f"this is free text, with {len(words)} different values in {rows} rows"
    return None


def find_levels(frame: pd.DataFrame, response: int | None) -> dict[str, list[str]]:
    """The levels of each pandas category, in its order, and of each column of words, sorted."""
    found = {}
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if position == response or dtype.kind != "O":
            continue
        column = frame.iloc[:, position].dropna()
        if isinstance(dtype, pd.CategoricalDtype):
            levels = list(map(_level, column.cat.remove_unused_categories().cat.categories))
        elif len(column) and all(isinstance(cell, str) for cell in column):
            levels = sorted(level for level in set(map(_level, column)) if level)
            if not all(is_word(level) or is_missing(level) for level in levels):
                continue  # The check of the numbers points to the first cell that is none.
            if fault := fault_of_words(levels, len(column)):
                raise InputError(
                    f"Column {quote(str(name))}: {fault}. Correct it, leave it out, or make it a "
                    "pandas category."
                )
        else:
            continue
        if len(levels) == 1:
            raise InputError(f"Column {quote(str(name))} is constant. Leave it out (--exclude).")
        if levels:
            found[str(name)] = levels
    return found


def with_indicators(frame: pd.DataFrame, categories: Levels) -> pd.DataFrame:
    """Put the columns `name=level` in the place of each categorical one."""
    if not categories:
        return frame
    refuse_oversize(len(frame), frame.shape[1] + sum(len(each) - 2 for each in categories.values()))
    columns = []
    for label, column in frame.items():
        if (levels := categories.get(str(label))) is None:
            columns.append(column)
            continue
        cells = ["" if pd.isna(cell) else _level(cell) for cell in column]
        codes = pd.Index(levels).get_indexer(cells)
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            problem = "the value is missing. Fill it in, or drop the row"
            if cells[row]:
                problem = f"the fit saw no {quote(cells[row])}. Its levels are {listing(levels)}"
            raise InputError(f"{row_label(column, row)}, column {quote(str(label))}: {problem}.")
        columns += [
            pd.Series(codes == code, frame.index, name=f"{label}={levels[code]}")
            for code in range(1, len(levels))
        ]
    return pd.concat(columns, axis=1)


def coding_notice(name: str, levels: Sequence[str]) -> str:
    """What was made of one column."""
    return (
        f"Column {quote(name)} is categorical: it became an indicator for {listing(levels[1:])}, "
        f"against {quote(levels[0])}."
    )


def _level(cell: Any) -> str:
    """A level's name, which is the same for 2, 2.0 and "2"."""
    is_whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return normalize("NFC", str(int(cell) if is_whole else cell).strip())
