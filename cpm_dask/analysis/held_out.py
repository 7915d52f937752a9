"""A fit's log predictive density at points that it has not seen.

    elpd_i = log E[p(y_i | θ)]

The mean is estimated without bias, from the pairs' stored points. Its logarithm is too low, by
about half the square of its standard error.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.expectations import expectations
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import RunWarning
from cpm_dask.errors import quoted
from cpm_dask.numerics.arrays import Floats

#: From the draws, by observed variable: the log density of each of its points, for each draw.
Pointwise = Callable[[Mapping[str, Any]], Mapping[str, Floats]]


class HeldOut(NamedTuple):
    """A row for each point, with its elpd and the standard error of that."""

    names: tuple[str, ...]
    table: Floats
    #: The standard error of their sum. They rest on the same draws, so their variances do not add.
    total_mcse: float
    doubtful: dict[str, str]
    warnings: list[RunWarning]


def held_out(points: StoredPoints, pointwise: Pointwise) -> HeldOut:
    """From one fit's points."""
    first = next(iter(points))
    draws = {name: each.read(first.values) for name, each in points.variables.by_name.items()}
    largest = {name: levels.max(axis=0) for name, levels in pointwise(draws).items()}
    units = {name: np.where(np.isfinite(each), each, 0) for name, each in largest.items()}

    def density_of(name: str) -> Callable[[Mapping[str, Any]], Floats]:
        return lambda draws: np.asarray(np.exp(pointwise(draws)[name] - units[name]))

    found = expectations(points, {name: density_of(name) for name in units}, 0, True)
    means = np.where(found.table[:, 0] > 0, found.table[:, 0], np.nan)
    elpd = np.log(means) + np.concatenate(list(units.values()), axis=None)
    table = np.column_stack([elpd, found.table[:, 1] / means])
    if lost := [name for name, mean in zip(found.names, means, strict=True) if np.isnan(mean)]:
        message = (
            f"The predictive density of {quoted(lost)} is not estimated to be positive, so it has "
            "no logarithm. Unless the model rules that value out, raise ess."
        )
        doubts = [*found.warnings, RunWarning("no_estimate", message)]
        return HeldOut(
            found.names, table, np.nan, found.doubtful | dict.fromkeys(lost, "no_estimate"), doubts
        )

    def linearised_sum(draws: Mapping[str, Any]) -> Floats:
        levels = np.hstack([each.reshape(len(each), -1) for each in pointwise(draws).values()])
        return np.asarray(np.exp(levels - elpd).sum(axis=1))

    total = expectations(points, {"elpd": linearised_sum}, 0, True)
    return HeldOut(found.names, table, total.table[0, 1], found.doubtful, found.warnings)
