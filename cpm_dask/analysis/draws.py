"""Ordinary, equally weighted draws, from the pairs' signed points: consistent, not unbiased.

A systematic sample of the positive weights gives n + m draws, and one of the negative weights m.
Each of those m then removes its nearest positive draw. Among ever more draws the nearest is ever
closer, so the bias correction is applied, where leaving the negative ones out would lose it.

The draws stay in the order of their pairs, sweeps and particles. So dependent ones lie side by
side, where an estimate of the effective sample size sees their correlation.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import RunWarning
from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats, Mask
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.settings import whole_number

USUAL_DRAWS, _FEWEST_DRAWS = 4000, 400
DRAWS_NOTE = "Equally weighted posterior draws: consistent, not unbiased."
_MOST_VALUES = 2**28
#: Of the negative weight, beside a total of 1: a warning above the first, an error above the other.
_LARGE_CORRECTION, _HOPELESS_CORRECTION = 0.1, 10.0
_FEWEST_DISTINCT = 0.8
#: Draws among which the nearest is sought, and distances held at once.
_NEIGHBOURS, _DISTANCES = 2**14, 2**22


class Draws(NamedTuple):
    """Rows of statistics, and what is wrong with them beyond the run's own warnings."""

    values: Floats
    distinct: int
    warnings: list[RunWarning]

    @property
    def chains(self) -> int:
        """Into how many equal runs to cut them. Each run is from other pairs than the next."""
        return next(count for count in (4, 3, 2, 1) if len(self.values) % count == 0)


def ordinary_draws(points: StoredPoints, count: int | None, seed: int = 0) -> Draws:
    """`count` draws; or for None, up to `USUAL_DRAWS`, as the store has distinct ones."""
    draws = _draws(points, USUAL_DRAWS if count is None else count, seed)
    while count is None and "repeated_draws" in dict(draws.warnings):
        if draws.distinct < _FEWEST_DRAWS:
            break
        draws = _draws(points, draws.distinct // 100 * 100, seed)
    return draws


def _draws(points: StoredPoints, count: int, seed: int) -> Draws:
    count = whole_number("n", count, 1, _MOST_VALUES // len(points.statistics.names))
    rng = generator(points.schedule.seed, Purpose.DRAWS, whole_number("seed", seed, 0, 2**63))
    positive, negative = (_SystematicSample(count, start) for start in [rng.random()] * 2)
    for pair, weights, values in points:
        negative.add(np.maximum(-weights, 0) * points.shares[pair], values, _HOPELESS_CORRECTION)
        positive.add(np.maximum(weights, 0) * points.shares[pair], values, math.inf)
    values, is_repeat = np.concatenate(positive.rows), np.concatenate(positive.repeats)
    # The two samples start alike, so their sizes differ by `count`, but for rounding.
    spare = np.concatenate([*negative.rows, values[:1]])[: len(values) - count]
    kept = _after_cancelling(rng, values, spare)
    values = values[kept]
    if "continuous" in points.statistics.kinds:
        distinct = len({row.tobytes() for row in values})
    else:  # Equal values are no sign of a repeat.
        distinct = len(np.unique(np.cumsum(~is_repeat)[kept]))
    warnings = []
    if distinct < _FEWEST_DISTINCT * count:
        message = (
            f"Only {distinct:,} of the {count:,} draws are distinct, for the store has too few "
            f"particles. Ask for fewer, or get more: {points.remedy}"
        )
        warnings.append(RunWarning("repeated_draws", message))
    # Runs that forget their start leave nothing for the correction to move.
    if negative.total > _LARGE_CORRECTION and "runs" not in points.run.estimates.grounds:
        message = (
            f"The bias correction moves {negative.total:.0%} of the weight, which equally weighted "
            "draws follow only roughly. Use expect, or run it again with a longer burn_in."
        )
        warnings.append(RunWarning("rough_draws", message))
    return Draws(values, distinct, warnings)


class _SystematicSample:
    """One draw for each 1 / `count` of weight, over rows that come a batch at a time."""

    def __init__(self, count: int, start: float) -> None:
        self._count, self._start, self._drawn = count, min(max(start, 1e-6), 1 - 1e-6), 0
        self.total = 0.0
        self.rows: list[Floats] = []
        #: Whether each draw is of the same row as the one before.
        self.repeats: list[Mask] = []

    def add(self, weights: Floats, values: Floats, limit: float) -> None:
        totals = self.total + np.cumsum(weights)
        if totals[-1] > limit:
            raise InputError(
                "The bias correction outweighs the posterior many times, so there are no equally "
                "weighted draws. Use expect, or run it again with a longer burn_in."
            )
        drawn = np.floor(totals * self._count + self._start).astype(np.int64)
        chosen = np.repeat(np.arange(len(weights)), np.diff(drawn, prepend=self._drawn))
        self.total, self._drawn = float(totals[-1]), int(drawn[-1])
        self.rows.append(values[chosen])
        self.repeats.append(np.diff(chosen, prepend=-1) == 0)


def _after_cancelling(rng: Generator, positive: Floats, negative: Floats) -> Mask:
    """Which positive draws are left, once each negative one has removed its nearest."""
    kept = np.ones(len(positive), bool)
    if not len(negative):
        return kept
    positive, negative = (np.nan_to_num(side, posinf=0, neginf=0) for side in (positive, negative))
    centre, spread = positive.mean(axis=0), positive.std(axis=0)
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    parts = math.ceil(len(positive) / _NEIGHBOURS)
    for rows, others in zip(
        *(np.array_split(rng.permutation(len(side)), parts) for side in (positive, negative)),
        strict=True,
    ):
        near = (positive[rows] - centre) * scale
        halves = np.square(near).sum(axis=1) / 2  # Infinite, once a draw is gone.
        for block in np.array_split(others, 1 + len(others) * len(rows) // _DISTANCES):
            for products in ((negative[block] - centre) * scale) @ near.T:
                halves[np.argmin(halves - products)] = np.inf
        kept[rows[np.isinf(halves)]] = False
    return kept
