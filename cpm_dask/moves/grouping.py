"""Which discrete parameters to update at once. A poor choice costs time, and adds no bias."""

import numpy as np
from numpy.random import Generator
from scipy import sparse

from cpm_dask.density.log_density import LogDensity
from cpm_dask.moves.discrete import Chains, Group, offers_for
from cpm_dask.numerics.arrays import Floats, Integers

#: Smaller groups save no calls.
_FEWEST_MEMBERS = 6
_TRIAL_CHAINS, _LEAST_ACCEPTANCE = 8, 0.8
_BLOCK_VALUES = 2**20


def choose_groups(rng: Generator, density: LogDensity, points: Floats) -> tuple[Group, ...]:
    """From trials at these points, at which the density is positive."""
    waiting, groups = np.arange(density.size, points.shape[1]), list[Group]()
    if not len(waiting):
        return ()
    points = points[rng.permutation(max(len(points), _TRIAL_CHAINS))[:_TRIAL_CHAINS] % len(points)]
    if density.has_factors:
        groups = _by_factors(density, points[:2])
        waiting = np.setdiff1d(waiting, np.concatenate([waiting[:0], *(g.columns for g in groups)]))
    for part in () if density.is_costly else density.layout:
        if found := _by_trial(rng, density, points, np.intersect1d(part.columns, waiting)):
            groups, waiting = groups + found, np.setdiff1d(waiting, part.columns)
    return (*groups, *(Group(column) for column in waiting[:, None]))


def _by_factors(density: LogDensity, points: Floats) -> list[Group]:
    """Colour the columns greedily, so that no two of one colour share a factor."""
    touches = _dependence(density, points)
    colours = np.zeros(touches.shape[0], int)
    taken = np.zeros((len(colours) // _FEWEST_MEMBERS + 1, touches.shape[1]), bool)
    for column, factors in enumerate(np.split(touches.indices, touches.indptr[1:-1])):
        is_free = ~taken[:, factors].any(axis=1)
        colours[column] = colour = is_free.argmax() if is_free.any() else -1
        taken[colour, factors] = True
    members = (np.flatnonzero(colours == colour) for colour in range(colours.max() + 1))
    return [Group(density.size + m, touches[m]) for m in members if len(m) >= _FEWEST_MEMBERS]


def _dependence(density: LogDensity, points: Floats) -> sparse.csr_array:
    """For each discrete column, the factors that a step up or down changes."""
    before, (low, high) = density.factors(density.values(points)[0]), density.bounds.T
    block, parts = max(_BLOCK_VALUES // max(before.shape[1], points.shape[1]), 1), []
    for own in np.split(np.arange(len(low)), range(block, len(low), block)):
        is_changed = np.zeros((len(own), before.shape[1]), bool)
        for point, factors in zip(points, before, strict=True):
            for step in (-1, 1):
                moved, columns = np.tile(point, (len(own), 1)), density.size + own
                values = np.clip(point[columns] + step, low[own], high[own])
                moved[np.arange(len(own)), columns] = values
                after = density.factors(density.values(moved)[0])
                is_changed |= ~np.isclose(after, factors, rtol=1e-12, atol=1e-12)
        parts.append(sparse.csr_array(is_changed, dtype=float))
    return sparse.csr_array(sparse.vstack(parts))


def _by_trial(
    rng: Generator, density: LogDensity, points: Floats, columns: Integers
) -> list[Group]:
    """Every column, or every second, fourth and so on: the first whose update is mostly taken."""
    stride = 1
    while len(columns) >= _FEWEST_MEMBERS * stride:
        group, chains = Group(columns[::stride]), Chains(density, points.copy())
        uniforms = rng.random((4, len(points), len(group.columns) + 1))
        bounds = density.bounds[group.columns - density.size]
        offers = offers_for(points[:, group.columns], bounds, np.ones(1), uniforms[:3, :, 1:])
        rises = chains.update(group, offers, uniforms[3])
        if np.exp(-np.abs(rises)).mean() > _LEAST_ACCEPTANCE:
            return [Group(columns[first::stride]) for first in range(stride)]
        stride *= 2
    return []
