"""The law of a component's discrete parameters: independent, each with tails over its whole range.

q(k) = (1 − share) × the frequency of k in the population + share × a rounded Student t₂
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiler import compiled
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


class DiscreteLaw(tuple[Counts, ...]):
    """The laws of all the discrete parameters."""

    @classmethod
    def of(cls, counts: tuple[Counts, ...]) -> "DiscreteLaw":
        """A reference that release 0.2.0 stored has a plain tuple."""
        return counts if isinstance(counts, cls) else cls(counts)

    @cached_property
    def _tables(self) -> tuple[Integers, Floats, Floats, Floats]:
        """Where each law's values begin; those; their frequencies; and its other fields."""
        starts = np.cumsum([0, *(len(law.values) for law in self)])
        values, frequencies = (np.concatenate([[], *(law[i] for law in self)]) for i in (0, 1))
        return (
            starts,
            values,
            frequencies,
            np.array([law[2:] for law in self], float).reshape(-1, 5),
        )

    @property
    def scales(self) -> Floats:
        """About the sd of each."""
        return self._tables[3][:, 2]

    def sample(self, rng: Generator, count: int) -> Floats:
        """Independent draws, in rows."""
        return _sample(rng.random((len(self), 2, count)), *self._tables)

    def log_density(self, k: Floats) -> Floats:
        """log q of each row."""
        return _log_density(np.ascontiguousarray(k), *self._tables)


@compiled
def _below(k: float, centre: float, scale: float) -> float:
    """The t's distribution function, less a half."""
    t = (min(max(k, -1e100), 1e100) - centre) / scale
    return t / (2 * math.sqrt(2 + t * t))


@compiled
def _sample(
    uniforms: Floats, starts: Integers, values: Floats, frequencies: Floats, fields: Floats
) -> Floats:
    k = np.empty((uniforms.shape[2], len(fields)))
    for column in range(len(fields)):
        share, centre, scale, low, high = fields[column]
        first, last = _below(low - 0.5, centre, scale), _below(high + 0.5, centre, scale)
        totals = np.cumsum(frequencies[starts[column] : starts[column + 1] - 1])
        for row in range(len(k)):
            place = uniforms[column, 1, row]
            if uniforms[column, 0, row] < share:
                level = first + place * (last - first)
                t = level * math.sqrt(2 / max(0.25 - level * level, 1e-30))
                k[row, column] = min(max(np.rint(centre + scale * t), low), high)
            else:
                k[row, column] = values[starts[column] + np.searchsorted(totals, place, "right")]
    return k


@compiled
def _log_density(
    k: Floats, starts: Integers, values: Floats, frequencies: Floats, fields: Floats
) -> Floats:
    totals = np.zeros(len(k))
    for column in range(len(fields)):
        share, centre, scale, low, high = fields[column]
        whole = _below(high + 0.5, centre, scale) - _below(low - 0.5, centre, scale)
        seen = values[starts[column] : starts[column + 1]]
        known = np.full(len(seen), np.nan)
        for row in range(len(k)):
            value = k[row, column]
            place = min(np.searchsorted(seen, value), len(seen) - 1)
            is_seen = seen[place] == value
            if is_seen and not np.isnan(known[place]):
                totals[row] += known[place]
                continue
            wide = _below(value + 0.5, centre, scale) - _below(value - 0.5, centre, scale)
            chance = (1 - share) * frequencies[starts[column] + place] * is_seen
            term = math.log(chance + share * max(wide / whole, 1e-30))
            totals[row] += term
            if is_seen:
                known[place] = term
    return totals


def fit_counts(k: Floats, effective: float, bounds: Floats) -> DiscreteLaw:
    """To the columns of k. The tails get the chance of a value that the population has not seen."""
    laws = []
    for column, (low, high) in zip(k.T, bounds, strict=True):
        values, counts = np.unique(column, return_counts=True)
        share = min(1.0, max(THRESHOLDS.defensive_share / len(bounds), len(values) / effective))
        scale = max(0.8 * float(column.std()), 0.7)
        laws.append(Counts(values, counts / len(k), share, float(column.mean()), scale, low, high))
    return DiscreteLaw(laws)
