"""The law of a component's discrete parameters: independent, each with tails over its whole range.

q(k) = (1 − share) × the frequency of k in the population + share × a rounded Student t₂
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats
from cpm_dask.thresholds import THRESHOLDS


class Counts(NamedTuple):
    """One discrete parameter's law, between the bounds `low` and `high`."""

    values: Floats
    frequencies: Floats
    share: float
    centre: float
    scale: float
    low: float
    high: float

    def _below(self, k: Floats) -> Floats:
        """The t's distribution function, less a half."""
        t = (np.clip(k, -1e100, 1e100) - self.centre) / self.scale
        return np.asarray(t / (2 * np.sqrt(2 + t * t)))

    def _range(self) -> Floats:
        return self._below(np.array([self.low - 0.5, self.high + 0.5]))

    def sample(self, rng: Generator, count: int) -> Floats:
        """Independent draws."""
        choice, place = rng.random((2, count))
        seen = self.values[np.searchsorted(np.cumsum(self.frequencies[:-1]), place, side="right")]
        start, end = self._range()
        level = start + place * (end - start)
        t = level * np.sqrt(2 / np.maximum(0.25 - level * level, 1e-30))
        wide = np.clip(np.round(self.centre + self.scale * t), self.low, self.high)
        return np.asarray(np.where(choice < self.share, wide, seen))

    def log_density(self, k: Floats) -> Floats:
        """log q(k)."""
        places = np.minimum(np.searchsorted(self.values, k), len(self.values) - 1)
        seen = np.where(self.values[places] == k, self.frequencies[places], 0.0)
        wide = (self._below(k + 0.5) - self._below(k - 0.5)) / np.diff(self._range())
        return np.asarray(np.log((1 - self.share) * seen + self.share * np.maximum(wide, 1e-30)))


def fit_counts(k: Floats, effective: float, low: float, high: float) -> Counts:
    """The tails get the chance of a value that the population has not seen."""
    values, counts = np.unique(k, return_counts=True)
    share = min(1.0, max(THRESHOLDS.defensive_share, len(values) / effective))
    scale = max(0.8 * float(k.std()), 0.7)
    return Counts(values, counts / len(k), share, float(k.mean()), scale, low, high)
