"""Putting a table's columns on a common scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.tables.names import listing
from cpm_dask.tables.table import Table, refuse_constant_columns

TRANSFORMS = ("none", "center", "standardize", "quantile")


class Transformed(NamedTuple):
    """Columns on a new scale. The old ones are `centre + scale * values`.

    The quantile transform has no such way back: its centre is 0 and its scale is 1.
    """

    values: Floats
    centre: Floats
    scale: Floats


def transform(table: Table, how: str) -> Transformed:
    """Leave the columns as they are, centre them, standardise them, or make them normal.

    The standard deviation divides by n − 1. "quantile" standardises the normal scores
    Φ⁻¹(rank / (n + 1)), with ties at their mean rank.
    """
    if how not in TRANSFORMS:
        raise InputError(f"transform must be one of {listing(TRANSFORMS)}, not {how!r}.")
    zeros, ones = np.zeros(len(table.names)), np.ones(len(table.names))
    if how == "none":
        return Transformed(table.values, zeros, ones)
    if how == "quantile":
        ranks = pd.DataFrame(table.values).rank().to_numpy()
        scores = Table(np.ascontiguousarray(ndtri(ranks / (len(ranks) + 1))), table.names)
        return Transformed(transform(scores, "standardize").values, zeros, ones)

    # Dividing by a power of two is exact, and keeps the squares of 1e200 and 1e-200 in range.
    unit = np.ldexp(0.5, np.frexp(np.abs(table.values).max(axis=0))[1])
    values = table.values / unit
    centre = values.mean(axis=0)
    values -= centre
    if how == "center":
        return Transformed(values * unit, centre * unit, ones)
    refuse_constant_columns(table)
    scale = values.std(axis=0, ddof=1)
    return Transformed(values / scale, centre * unit, scale * unit)
