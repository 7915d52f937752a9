"""Marginal histograms, and the quantiles that they give.

Each cell's probability is an unbiased estimate, and may fall below zero. Quantiles are smooth
functions of those estimates: consistent, and not unbiased.
"""

import math

import numpy as np
from scipy.special import ndtri

from cpm_dask.numerics.arrays import Floats


def quantile(edges: Floats, cells: Floats, level: float, *, is_integer: bool) -> tuple[float, bool]:
    """A quantile from the cells' probabilities, and whether it lies within the edges.

    Beyond them it is extrapolated, and NaN if the cells give nothing to go by.
    """
    below = np.maximum.accumulate(np.cumsum(cells)[:-1])
    upper = int(np.searchsorted(below, level))
    lower, is_within = upper - 1, 0 < upper < len(edges)
    if not is_within:  # The tail goes on as it does over the outermost four cells.
        lower, upper = (0, min(4, len(edges) - 1)) if upper == 0 else (max(lower - 4, 0), lower)
    if not below[upper] > below[lower]:
        return math.nan, False
    if is_within and _is_atom(edges[lower], edges[upper]):
        return float(edges[lower]), True
    # A distribution function is nearly straight on the probit scale, where the cell has one.
    levels = np.array([below[lower], level, below[upper]])
    if levels.min() > 1e-12 and levels.max() < 1 - 1e-12:
        levels = ndtri(levels)
    share = (levels[1] - levels[0]) / (levels[2] - levels[0])
    value = float(edges[lower] + share * (edges[upper] - edges[lower]))
    return float(math.ceil(value - 0.5)) if is_integer else value, is_within


def quantile_bounds(mean: float, sd: float, level: float) -> tuple[float, float]:
    """Cantelli's inequality: the range of this quantile over all laws with that mean and sd."""
    odds = math.sqrt(level / (1 - level))
    return mean - sd / odds, mean + sd * odds


def _is_atom(left: Floats, right: Floats) -> np.typing.NDArray[np.bool_]:
    """Whether a cell holds a single float."""
    return np.asarray(np.isfinite(left) & (right == np.nextafter(left, np.inf)))


def bars(edges: Floats, cells: Floats, errors: Floats) -> dict[str, Floats]:
    """The cells from the first to the last that anything fell into.

    An atom's cell has left = right, and no density.
    """
    left, right = np.append(-np.inf, edges), np.append(edges, np.inf)
    used, is_atom = np.flatnonzero(cells), _is_atom(left, right)
    keep = (right > left) & (np.arange(len(cells)) >= used.min(initial=len(cells)))
    keep &= (np.arange(len(cells)) <= used.max(initial=-1)) & ~(is_atom & (cells == 0))
    widths = np.where(is_atom, np.nan, right - left)[keep]
    return {
        "left": left[keep],
        "right": np.where(is_atom, left, right)[keep],
        "probability": cells[keep],
        "mcse": errors[keep],
        "density": cells[keep] / widths,
        "density_mcse": errors[keep] / widths,
    }
