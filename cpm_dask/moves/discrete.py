"""Sweeps through the discrete parameters, in groups that are updated at once.

Every member of a group is offered a new value, and takes it by the rise Δ of log γ that its change
alone would bring. A Metropolis-Hastings step then corrects the whole. So the sweep is exact for any
group and any stand-in for Δ, and is never rejected if the members are independent given the rest.

Where log γ comes as a sum of factors, one row with all the changes shows every Δ. Otherwise it
takes a row for each change, all in one call.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.cancellation import poll

#: No offer is sure to be taken, so the way back always has some chance.
_SUREST = 0.95
#: Of the offers in a bounded range, those that go anywhere in it.
_FAR_SHARE = 0.15
_BLOCK_VALUES = 2**20


class Group(NamedTuple):
    """Columns of a point. `owners` adds up the factors that belong to each, if they are known."""

    columns: Integers
    owners: sparse.csr_array | None = None

    @property
    def calls(self) -> int:
        """The rows that one update of one chain evaluates."""
        count = len(self.columns)
        return 5 if self.owners is not None else 1 if count == 1 else 2 * count + 1


class Chains:
    """Points that move in place. Their law is γ / κ, where the log prior is above their `floors`.

    Given a uniform draw below κ, that is the posterior: see `LogDensity.floor`.
    """

    def __init__(
        self, density: LogDensity, points: Floats, log_likelihood: Floats | None = None,
        floor: float = -np.inf, floors: Floats | None = None,
    ) -> None:  # fmt: skip
        self.density, self.points, self._floor = density, points, floor
        self._floors = np.full(len(points), -np.inf) if floors is None else floors
        self.levels, self.log_likelihood = self.at(points, slice(None), log_likelihood)

    def at(
        self, points: Floats, rows: Integers | slice, log_likelihood: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The log density of these chains at other points, and the log-likelihood."""
        x, log_prior = self.density.prior(points)
        if log_likelihood is None:
            log_likelihood = self.density.likelihood(x, log_prior > self._floors[rows])
        return log_likelihood + np.maximum(log_prior, self._floor), log_likelihood

    def rises(self, group: Group, points: Floats, levels: Floats, offers: Floats) -> Floats:
        """Δ, by chain and by member."""
        if group.owners is not None:
            both = np.vstack([points, points])
            both[len(points) :, group.columns] = offers
            before, after = np.split(self.density.factors(self.density.values(both)[0]), 2)
            return np.asarray(np.fmax((group.owners @ (after - before).T).T, -np.inf))
        rises, changes = np.zeros(offers.shape), np.argwhere(offers != points[:, group.columns])
        for start in range(0, len(changes), block := max(_BLOCK_VALUES // points.shape[1], 1)):
            rows, members = changes[start : start + block].T
            changed = points[rows]
            changed[np.arange(len(rows)), group.columns[members]] = offers[rows, members]
            rises[rows, members] = self.at(changed, rows)[0] - levels[rows]
        return np.fmax(rises, -np.inf)

    def update(self, group: Group, offers: Floats, uniforms: Floats) -> Floats:
        """`uniforms` has a column for each member, and one more. Returns the log acceptances."""
        old, proposed, ratio = self.points[:, group.columns], self.points.copy(), 0.0
        is_alone, is_offered = len(group.columns) == 1, offers != old
        if is_alone:
            takes = uniforms[:, :1] < _SUREST
        else:
            forth = _chances(self.rises(group, self.points, self.levels, offers))
            takes = uniforms[:, :-1] < forth
        proposed[:, group.columns] = np.where(takes, offers, old)
        levels, log_likelihood = self.at(proposed, slice(None))
        if not is_alone:
            back = _chances(self.rises(group, proposed, levels, np.where(takes, old, offers)))
            odds = np.where(takes, back / forth, (1 - back) / (1 - forth))
            ratio = np.log(odds, where=is_offered, out=np.zeros(odds.shape)).sum(axis=1)
        rise: Floats = np.fmax(levels - self.levels + ratio, -np.inf)
        self.take(np.log(uniforms[:, -1]) < rise, proposed, levels, log_likelihood)
        return rise

    def take(
        self, rows: np.typing.NDArray[np.bool_], points: Floats, levels: Floats, likelihood: Floats
    ) -> None:
        """Move some of the chains."""
        self.points[rows], self.levels[rows] = points[rows], levels[rows]
        self.log_likelihood[rows] = likelihood[rows]


def _chances(rises: Floats) -> Floats:
    return np.asarray(_SUREST * np.exp(np.minimum(rises, 0)))


def offers_for(k: Floats, bounds: Floats, scales: Floats, uniforms: Floats) -> Floats:
    """A symmetric proposal for each value, from three arrays of uniforms.

    It is a geometric stride, or a jump to anywhere. A bounded range is taken as a circle.
    """
    (low, high), (side, length, kind) = bounds.T, uniforms
    spans = high - low + 1
    steps = 1 + np.floor(-np.log1p(-length) * np.maximum(2.2 * scales - 1.4, 0))
    is_far = (spans < np.inf) & ((kind < _FAR_SHARE) | (steps >= spans))
    steps = np.where(is_far, 1 + np.floor(kind / _FAR_SHARE % 1 * (spans - 1)), steps)
    offers = k + np.where(side < 0.5, steps, -steps)
    offers = np.where(spans < np.inf, low + (offers - low) % spans, offers)
    return np.where((offers < low) | (offers > high), k, offers)


def sweep(
    rng: Generator, chains: Chains, groups: Sequence[Group], scales: Floats, owners: Integers
) -> None:
    """Update each group, in a random order. A chain has the random numbers of its `owners` row."""
    density, points = chains.density, chains.points
    uniforms = rng.random((4, owners.max() + 1, len(scales))).take(owners, axis=1)
    offers = offers_for(points[:, density.size :], density.bounds, scales, uniforms[:3])
    verdicts = rng.random((len(groups), owners.max() + 1)).take(owners, axis=1)
    for number in rng.permutation(len(groups)):
        poll()
        own = groups[number].columns - density.size
        both = np.column_stack([uniforms[3][:, own], verdicts[number]])
        chains.update(groups[number], offers[:, own], both)
