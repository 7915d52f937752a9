"""A normal approximation that needs no mode: repeatedly match the scores at its own draws.

A hierarchy's mode is far from its mass, or does not exist. Averaging the gradient over draws
brings in the volume that a mode ignores, so this ends among typical values. It is too narrow, and
serves only as a start.
"""

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.modes.optimiser import PriorRange
from cpm_dask.budget import Budget
from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats
from cpm_dask.reference.linear import LARGEST_DENSE, Linear, from_covariance, match_scores
from cpm_dask.thresholds import THRESHOLDS

_MOST_ITERATIONS = 200
_WINDOW = 4
_MOMENTUM = 0.85
_STRIDES = np.array([0.0, 0.05, 0.25, 0.6, 1.0, 2.0])
_TRIAL_POINTS = 48
#: The most that an sd may grow in one iteration.
_GROWTH = 2.5


def is_within_reach(density: LogDensity, budget: Budget) -> bool:
    """Whether the allowance buys one iteration, which takes over d² calls."""
    size = density.size
    is_affordable = size <= LARGEST_DENSE and size**2 <= budget.affordable(1.0)
    return size <= THRESHOLDS.few_dimensions or is_affordable


def approximate(
    rng: Generator, density: LogDensity, prior: PriorRange, budget: Budget, share: float
) -> Linear | None:
    """Start narrow, in the middle of the prior. Returns None where the density is zero there."""
    size, limit = density.size, budget.used + share
    linear = from_covariance(prior.centre, np.diag(np.square(prior.spreads / 30)))
    bounds: list[float] = []
    centres: list[Floats] = []
    while len(bounds) < _MOST_ITERATIONS and (len(bounds) < 4 * _WINDOW or budget.used < limit):
        white = rng.standard_normal((size + size // 3 + 16, size))
        white -= white.mean(axis=0)
        points, factor = linear.forward(white), linear.factor()
        floor = float(prior.floor(np.median(density.prior(points)[1])))
        widths = 1 / np.linalg.norm(linear.inverse_factor(), axis=1)
        scores = density.scores(points, widths, floor) @ factor.T
        lengths = np.square(scores - np.median(scores, axis=0)).sum(axis=1)
        if not np.median(lengths) > 0:
            return None
        matched = match_scores(white, scores, 1 / (1 + lengths / (3 * np.median(lengths))))
        stretches = np.minimum(matched.stretches, _GROWTH / matched.scales.max())
        change = matched._replace(stretches=stretches, root=None, inverse_root=None).factor()
        factor, step = change @ factor, matched.centre @ factor

        spread = white[:_TRIAL_POINTS] @ factor
        trials = linear.centre + _STRIDES[:, None, None] * step + spread
        levels = _typical(density.log_density(trials.reshape(-1, size), floor))
        if levels.max() == -np.inf:
            return None
        centre = linear.centre + _STRIDES[levels.argmax()] * step
        bound = float(levels.max()) + np.linalg.slogdet(factor)[1]
        centres.append(centre)
        bounds.append(bound)
        if len(bounds) >= 2 * _WINDOW:
            spreads = np.linalg.norm(factor, axis=0)
            recent, earlier = np.split(np.array(centres[: -2 * _WINDOW - 1 : -1]), 2)
            if (np.abs(recent.mean(axis=0) - earlier.mean(axis=0)) < spreads).all():
                return from_covariance(centre, factor.T @ factor)
        # Momentum, for the crawl along a curved ridge; but not while the bound is still leaping.
        if len(bounds) > 2 and abs(bound - bounds[-2]) < size / 3:
            centre = centre + _MOMENTUM * (centre - centres[-2])
        linear = from_covariance(centre, factor.T @ factor)
    return linear


def _typical(values: Floats) -> Floats:
    """For each stride, the mean log density of its points, without the lowest tenth."""
    ordered = np.sort(values.reshape(len(_STRIDES), -1), axis=1)
    return np.asarray(ordered[:, ordered.shape[1] // 10 :].mean(axis=1))
