"""A few of a sweep's particles, picked so that their plain average has the sweep's F as its mean.

F averages over the weighted particles, and then over the equally weighted ones after each round of
final moves. Pick j of K lies at the quantile (j + U) / K of the particles, in round (j + V) mod R,
with U and V uniform. So the picks spread over both, and relatives lie side by side.
"""

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats


class Picks:
    """`count` picks from each of a batch of sweeps, which have a row of `weights` each."""

    def __init__(self, rng: Generator, weights: Floats, count: int, rounds: int) -> None:
        sweeps, particles = weights.shape
        quantiles = (np.arange(count) + rng.random((sweeps, 1))) / count
        self._rounds = (np.arange(count) + rng.integers(rounds, size=(sweeps, 1))) % rounds
        totals = np.cumsum(weights)
        bounds = np.append(0.0, totals[particles - 1 :: particles])[:, None]
        start, end = bounds[:-1], bounds[1:]
        levels = np.minimum(start + quantiles * (end - start), np.nextafter(end, -1.0))
        places = np.minimum((quantiles * particles).astype(np.int64), particles - 1)
        self._rows = np.where(
            self._rounds == 0,
            np.searchsorted(totals, levels, side="right"),
            places + particles * np.arange(sweeps)[:, None],
        )
        #: The statistics, by sweep and pick. They mean nothing for a sweep with Z = 0.
        self.values = np.empty((sweeps, count, 0))

    def take(self, number: int, values: Floats) -> None:
        """Make the picks of round `number`, from the statistics of all the particles."""
        if number == 0:
            self.values = np.empty((*self._rows.shape, values.shape[1]))
        now = self._rounds == number
        self.values[now] = values[self._rows[now]]
