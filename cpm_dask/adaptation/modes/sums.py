"""Choosing the latents to sum out: see `density.summed`."""

import numpy as np

from cpm_dask.adaptation.modes.climber import Climber
from cpm_dask.adaptation.modes.optimiser import Summits
from cpm_dask.density.summed import Sum, Summed
from cpm_dask.numerics.arrays import Floats
from cpm_dask.thresholds import THRESHOLDS

_TESTED_POINTS = 8
#: A fit without a gradient needs about this many points for each entry of a covariance.
_POINTS_AN_ENTRY = 120


def choose_sum(climber: Climber, summits: Summits, draws: Floats) -> tuple[Sum, int] | None:
    """The largest group, and the plain calls that one sum takes; if it is independent and pays.

    `draws` are possible values x from the prior. The rest loses its gradient, so it must be few
    parameters, with no funnel.
    """
    density = climber.density
    group = max(climber.latents.groups, key=lambda group: len(group.columns), default=None)
    points = summits.points[np.argsort(-summits.values)[:_TESTED_POINTS]]
    points = points[: (summits.values > -np.inf).sum()]
    if group is None or len(group.columns) < 2 or not (len(points) and density.size):
        return None
    rest = points.shape[1] - len(group.columns)
    if rest > THRESHOLDS.few_dimensions or (density.has_cheap_gradient and density.may_be_centred):
        return None
    x, marked = density.values(points)[0], points[:1].copy()
    marked[0, group.columns] += (marks := 1.0 + np.arange(len(group.columns)))
    shifts = (density.values(marked)[0] - x[:1])[0]
    places = np.argsort(shifts)[-len(marks) :]
    if (
        not np.array_equal(x[:, places], points[:, group.columns])
        or (shifts[places] != marks).any()
    ):
        return None  # Their values are not whole numbers.
    summed = Summed(density, Sum(group.columns, places, x[0, places], group.owners))
    drawn = summed.drawn(summed.with_latents(x, summed.latents.values))[0]
    price = summed.calls // len(x) + 1
    is_affordable = (
        climber.budget.affordable(1.0) > price * _POINTS_AN_ENTRY * (rest + 1) * (rest + 2) / 2
    )
    if is_affordable and _are_independent(summed, np.vstack([x, drawn, draws[:_TESTED_POINTS]])):
        return summed.latents, price
    return None


def _are_independent(summed: Summed, x: Floats) -> bool:
    """Whether the changes that each latent's value makes alone add up to the whole."""
    k, fixed = x[:, summed.latents.places], summed.latents.values
    base, every = summed.with_latents(x, fixed), np.ones(k.shape, bool)
    rises = summed.levels(base, k, every) - summed.levels(base, fixed, every)
    before, after = summed.log_joint(base), summed.log_joint(x)
    errors = np.abs(after - before - rises.sum(axis=1))
    return bool((errors < 1e-6 + 1e-11 * len(fixed) * (np.abs(before) + np.abs(after))).all())
