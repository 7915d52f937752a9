"""Marginal histograms, and the quantiles that they give.

Each cell's probability is an unbiased estimate, and may fall below zero. Quantiles are smooth
functions of those estimates: consistent, and not unbiased.
"""

import math

import numpy as np
from scipy.special import ndtri

from cpm_dask.numerics.arrays import Floats


def quantile(edges: Floats, cells: Floats, level: float, *, is_integer: bool) -> float:
    """A quantile from the cells' probabilities; NaN if it lies beyond the edges."""
    below = np.maximum.accumulate(np.cumsum(cells)[:-1])
    upper = int(np.searchsorted(below, level))
    if not 0 < upper < len(edges):
        return math.nan
    # A distribution function is nearly straight on the probit scale, where the cell has one.
    levels = np.array([below[upper - 1], level, below[upper]])
    if levels[0] > 1e-9 and levels[2] < 1 - 1e-9:
        levels = ndtri(levels)
    share = (levels[1] - levels[0]) / (levels[2] - levels[0])
    value = float(edges[upper - 1] + share * (edges[upper] - edges[upper - 1]))
    return float(math.ceil(value - 0.5)) if is_integer else value


def bars(edges: Floats, cells: Floats, errors: Floats) -> dict[str, Floats]:
    """The cells that have a width, from the first to the last that anything fell into."""
    left, right = np.append(-np.inf, edges), np.append(edges, np.inf)
    used = np.flatnonzero(cells)
    keep = (right > left) & (np.arange(len(cells)) >= used.min(initial=len(cells)))
    keep &= np.arange(len(cells)) <= used.max(initial=-1)
    widths = (right - left)[keep]
    return {
        "left": left[keep],
        "right": right[keep],
        "probability": cells[keep],
        "mcse": errors[keep],
        "density": cells[keep] / widths,
        "density_mcse": errors[keep] / widths,
    }
