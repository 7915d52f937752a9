"""A pair's signed, weighted particles, thinned to a few points that keep every average unbiased.

H is a sum Σ c_s F_s over the chains' states s, and each F_s averages over that state's particles.
So H is an average over particles with signed weights, for any function at all. Each state holds a
few `Points` picked from its particles. Their coefficients c_s are summed first, so that whatever
the chains share cancels. Then each point is kept with a chance in proportion to its absolute
weight, and its weight is divided by that chance (Fearnhead and Clifford, 2003).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.log_weights import normalise
from cpm_dask.settings import MAX_PAIRS
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.spec import Spec
from cpm_dask.smc.sweep import final_rounds

#: A pair keeps this many points, unless so many pairs of them would take more or less room than
#: `draws_mb` gives.
_USUAL_POINTS, _FEWEST_PAIRS, _MOST_PAIRS = 2048, 64, 1024
_FEWEST_POINTS, _POINTS_OF_A_FIT = 8, 2**14
#: Points picked from the states for each that the pair keeps; and held before they are thinned.
_PICKED, _HELD = 2, 16
#: A file takes whole blocks of a disk, and a chunk that does not compress grows a little.
_BLOCK_BYTES, _CHUNK_GROWTH = 4096, 1.01


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of statistics that stand for one population. Each object is equal only to itself."""

    values: Floats
    #: They sum to 1. None stands for equal weights.
    weights: Floats | None = None


NO_POINTS = Points(np.empty((0, 0)))
#: A linear combination of populations.
Terms = tuple[tuple[float, Points], ...]


def pool_points(sweeps: Sequence[tuple[float, Points]]) -> Points:
    """The points of several sweeps, each of which comes with its log Z, weighted by Z."""
    log_zs, members = zip(*sweeps, strict=True)
    if not (count := len(members[0].values)):
        return NO_POINTS
    shares, log_total = normalise(np.array(log_zs))
    if log_total == -math.inf:
        return sweeps[0][1]
    values = np.concatenate([member.values for member in members])
    return Points(values, np.repeat(shares / count, count))


class SignedPoints:
    """A running linear combination of populations, to be thinned to `count` points."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._coefficients: dict[Points, float] = {}
        self._held = 0

    def add(self, factor: float, terms: Iterable[tuple[float, Points]]) -> None:
        """Add `factor` times the terms."""
        for coefficient, points in terms if self.count else ():
            if factor * coefficient:
                if points not in self._coefficients:
                    self._held += len(points.values)
                    self._coefficients[points] = 0.0
                self._coefficients[points] += factor * coefficient

    def bound_memory(self, rng: Generator) -> None:
        """Thin early if the chains have stayed apart for long."""
        if self._held > _HELD * self.count:
            rows = self.thinned(rng, _HELD * self.count // 2)
            self._coefficients, self._held = {Points(rows[:, 1:], rows[:, 0]): 1.0}, len(rows)

    def thinned(self, rng: Generator, count: int) -> Floats:
        """At most `count` rows in the order of the steps: a weight, and then the statistics."""
        if not self._coefficients:
            return np.empty((0, 0))
        weights = np.concatenate(
            [
                np.full(len(points.values), coefficient / len(points.values))
                if points.weights is None
                else coefficient * points.weights
                for points, coefficient in self._coefficients.items()
            ]
        )
        kept = np.flatnonzero(weights := thin(rng, weights, count))
        values = np.concatenate([points.values for points in self._coefficients])
        return np.column_stack([weights[kept], values[kept]])


def thin(rng: Generator, weights: Floats, count: int) -> Floats:
    """New weights with these as their means, of which at most `count` are not zero.

    Each sign keeps its own sum exactly, so a constant is estimated without error.
    """
    above, below = np.maximum(weights, 0), np.maximum(-weights, 0)
    if np.count_nonzero(weights) <= count:
        return weights
    wanted = math.ceil(count * below.sum() / (above.sum() + below.sum()))
    wanted = max(wanted, count - int(np.count_nonzero(above)))
    negative = min(wanted, int(np.count_nonzero(below)), count - 1)
    return _thin_positive(rng, above, count - negative) - _thin_positive(rng, below, negative)


def _thin_positive(rng: Generator, weights: Floats, count: int) -> Floats:
    """Weights above a level stay. A systematic sample of the others rises to that level."""
    if np.count_nonzero(weights) <= count:
        return weights
    order = np.argsort(-weights, kind="stable")
    levels = np.cumsum(weights[order[::-1]])[::-1][:count] / np.arange(count, 0, -1)
    heavy = int(np.argmax(weights[order[:count]] <= levels))
    light = weights.copy()
    light[order[:heavy]] = 0.0
    totals = np.cumsum(light)
    marks = (np.arange(count - heavy) + rng.random()) / (count - heavy) * totals[-1]
    chosen = np.searchsorted(totals, np.minimum(marks, np.nextafter(totals[-1], 0)), side="right")
    thinned: Floats = weights - light + np.bincount(chosen, minlength=len(weights)) * levels[heavy]
    return thinned


def _averaged_states(schedule: Schedule) -> int:
    steps = schedule.length - schedule.burn_in + 1
    return steps if schedule.runs else 2 * schedule.pool_size or steps


def _particles_of_a_state(spec: Spec) -> int:
    if spec.schedule.method != "particle" and spec.target.runs_chains:
        return spec.final_stage.steps
    if spec.schedule.runs:
        return spec.schedule.moves_per_step
    return spec.schedule.particles * final_rounds(spec)


def picks_from_a_state(spec: Spec, count: int) -> int:
    """How many points each state holds, in a pair that keeps `count`."""
    wanted = math.ceil(_PICKED * count / _averaged_states(spec.schedule))
    return min(wanted, _particles_of_a_state(spec))


def with_share_of_room(spec: Spec, fits: int, pairs: float, ess: float) -> Spec:
    """For one of so many fits, which plans so many pairs. All of them keep points."""
    room = spec.schedule.draws_mb * 1e6 / fits / (8 * (1 + len(spec.statistics.drawn.names)))
    count = max(int(min(room, max(_POINTS_OF_A_FIT, 8 * ess)) / pairs), _FEWEST_POINTS)
    count = min(count, spec.schedule.points)
    return spec.but(pairs_with_points=MAX_PAIRS * bool(count), points=count)


def with_room_for_points(spec: Spec) -> Spec:
    """Share `draws_mb` among the first pairs. The run's goal has no say, so it can be resumed."""
    room, each = int(spec.schedule.draws_mb * 1e6), 8 * (1 + len(spec.statistics.drawn.names))

    def points_for(pairs: int) -> int:
        return int(room // pairs // _BLOCK_BYTES * _BLOCK_BYTES / _CHUNK_GROWTH / each)

    count = min(max(_USUAL_POINTS, points_for(_MOST_PAIRS)), points_for(_FEWEST_PAIRS))
    # Twice the particles that it averages leaves room for those of the bias correction.
    count = min(count, 2 * _averaged_states(spec.schedule) * _particles_of_a_state(spec))
    count = max(count, _FEWEST_POINTS)
    size = math.ceil(count * each * _CHUNK_GROWTH / _BLOCK_BYTES) * _BLOCK_BYTES
    pairs = min(room // size, MAX_PAIRS)
    return spec.but(pairs_with_points=pairs, points=count if pairs else 0)
