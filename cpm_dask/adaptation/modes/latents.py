"""The discrete parameters' part in a climb, and their law at a mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.density.log_density import LogDensity
from cpm_dask.moves.discrete import Chains, Group, sweep
from cpm_dask.numerics.arrays import Floats
from cpm_dask.reference.discrete import Counts, DiscreteLaw
from cpm_dask.thresholds import THRESHOLDS

_STEPS = np.array([0.0, -1, 1, -2, 2, -3, 3])


class Latents(NamedTuple):
    """Their groups, and the spread of each under the prior."""

    density: LogDensity
    groups: Sequence[Group] = ()
    spreads: Floats = np.empty(0)

    @property
    def calls(self) -> int:
        """Those of one sweep of one point."""
        return sum(group.calls for group in self.groups)

    def wander(self, rng: Generator, points: Floats, reach: float) -> None:
        """One random sweep, in place. Its strides are the prior's spreads to the power `reach`."""
        chains, scales = Chains(self.density, points), np.maximum(self.spreads, 1) ** reach
        sweep(rng, chains, self.groups, scales, np.arange(len(points)))

    def settle(self, points: Floats) -> Floats:
        """Take the best step for each, in place. Of equals, it is the lower. Returns log γ."""
        chains = Chains(self.density, points)
        for group in self.groups:
            values, rises = self._table(chains, group, _STEPS[:3])
            best = (rises - 1e-9 * values).argmax(axis=0)
            proposed = points.copy()
            proposed[:, group.columns] = np.take_along_axis(values, best[None], 0)[0]
            levels, log_likelihood = chains.at(proposed, slice(None))
            chains.take(levels > chains.levels - 1e-9, proposed, levels, log_likelihood)
        return chains.levels

    def law_at(self, point: Floats) -> tuple[DiscreteLaw, float]:
        """Each one's law given the rest; and the log of their mass, over that of this point."""
        chains, laws, gain = Chains(self.density, point[None].copy()), {}, 0.0
        least = THRESHOLDS.defensive_share / max(len(self.spreads), 1)
        for group in self.groups:
            tables = (table[:, 0].T for table in self._table(chains, group, _STEPS))
            for column, values, rises in zip(group.columns.tolist(), *tables, strict=True):
                low, high = self.density.bounds[column - self.density.size]
                odds = np.exp(np.minimum(rises, 0))
                # A law that reaches past the table is taken to be normal, by its curvature.
                bend = max(-rises[1] - rises[2], (high - low + 1) ** -2, 1e-12)
                scale, is_wide = max(bend**-0.5, 0.7), high - low >= len(_STEPS) > 1 > bend
                gain += np.log(max(odds.sum(), is_wide * np.sqrt(2 * np.pi) * scale))
                order = np.argsort(values)[odds[np.argsort(values)] > 0]
                share = max(least, 0.9 * is_wide * (scale > 2))
                table = values[order], odds[order] / odds.sum()
                laws[column] = Counts(*table, share, values[0], scale * is_wide or 0.7, low, high)
        return DiscreteLaw(law for _, law in sorted(laws.items())), gain

    def _table(self, chains: Chains, group: Group, steps: Floats) -> tuple[Floats, Floats]:
        """The values at these steps from each point's, and Δ. The first step is zero."""
        k, rises = chains.points[:, group.columns], []
        low, high = self.density.bounds[group.columns - self.density.size].T
        for step in steps[1:]:
            is_inside = (low <= k + step) & (k + step <= high)
            offers, found = np.where(is_inside, k + step, k), np.zeros(k.shape)
            if is_inside.any():
                found = chains.rises(group, chains.points, chains.levels, offers)
            rises.append(np.where(is_inside, found, -np.inf))
        return k + steps[:, None, None], np.array([np.zeros(k.shape), *rises])
