"""Dense scans along each coordinate, for many narrow modes, such as the aliases of a period.

A stretch of a line that shows many peaks is scanned again, four times as finely, until they are
resolved. Troughs are starts too: an alias whose phase is opposite to the known mode's shows as one.
"""

from typing import NamedTuple

import numpy as np

from cpm_dask.budget import Budget
from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats, Integers, Mask

_POINTS, _FIRST_STRETCHES, _FINER = 32, 4, 4
#: Noise would give a stretch 20 turns. With up to this many, a peak has 6 points or more.
_RESOLVED = 10
#: In log density. A lesser turn may be a solver's noise.
_PROMINENCE = 0.5
_BLOCK_VALUES = 2**21


class Turns(NamedTuple):
    """The peaks and troughs of the lines that have several."""

    points: Floats
    #: False if the allowance ended before the lines were resolved.
    is_resolved: bool = True


def scan_lines(
    density: LogDensity, through: Floats, draws: Floats, floor: float, budget: Budget, most: int
) -> Turns:
    """In at most `most` calls. The lines span `draws`, and are densest where those are."""
    size, knots = density.size, np.sort(draws[:, : density.size], axis=0)
    knots = knots[np.linspace(0, len(knots) - 1, 64).astype(int)]
    knots[[0, -1]] += np.array([[-1], [1]]) * np.abs(knots[[0, -1]] - knots[[1, -2]]) / 2
    axes, length = np.repeat(np.arange(size), _FIRST_STRETCHES), 1 / _FIRST_STRETCHES
    lefts = np.tile(np.arange(_FIRST_STRETCHES) * length, size)
    found: list[tuple[Integers, Floats]] = [(axes[:0], lefts[:0])]
    while len(axes) and (most := most - len(axes) * (_POINTS + 2)) >= 0:
        places = (lefts[:, None] + length * np.arange(-1, _POINTS + 1) / _POINTS).clip(0, 1)
        index, part = np.divmod(places * (len(knots) - 1 - 1e-9), 1)
        below, above = (knots[index.astype(int) + step, axes[:, None]] for step in (0, 1))
        z = below + part * (above - below)
        blocks = np.array_split(np.arange(len(z)), z.size * len(through) // _BLOCK_VALUES + 1)
        lines = (_at(through, axes[rows].repeat(z.shape[1]), z[rows].ravel()) for rows in blocks)
        values = np.concatenate([density.log_density(line, floor) for line in lines if len(line)])
        is_turn = _are_turns(values.reshape(z.shape))
        is_rough = is_turn.sum(axis=1) > _RESOLVED
        rows, columns = np.nonzero(is_turn & ~is_rough[:, None])
        found.append((axes[rows], z[rows, columns + 1]))
        axes, length = axes[is_rough].repeat(_FINER), length / _FINER
        lefts = (lefts[is_rough, None] + length * np.arange(_FINER)).ravel()
        budget.report()
    turned, z = map(np.concatenate, zip(*found, strict=True))
    has_several = np.bincount(turned, minlength=size)[turned] > 1
    is_resolved = not len(axes) or len(found) == 1
    return Turns(_at(through, turned[has_several], z[has_several]), is_resolved)


def _at(through: Floats, axes: Integers, z: Floats) -> Floats:
    points = np.tile(through, (len(z), 1))
    points[np.arange(len(z)), axes] = z
    return points


def _are_turns(values: Floats) -> Mask:
    """Of each row's inner points."""
    slopes = np.diff(values, axis=1)
    before, after = slopes[:, :-1], slopes[:, 1:]
    is_prominent = np.isfinite(before + after) & (np.abs(before - after) > _PROMINENCE)
    return np.asarray((before * after < 0) & is_prominent)
