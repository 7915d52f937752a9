"""L-BFGS from many starts at once, so that the likelihood is called on whole batches.

SciPy's optimisers follow one start at a time. Without a gradient this takes central differences,
over a tenth of each coordinate's conditional sd, which a little noise in the likelihood survives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpm_dask.density.log_density import LogDensity
from cpm_dask.numerics.arrays import Floats, Mask
from cpm_dask.numerics.differences import along_axes

_MEMORY = 12
_STRIDES = np.array([1.0, 2.5, 0.3, 0.03])
_TOLERANCE = 0.01
_NARROWEST = 1e-10


class PriorRange(NamedTuple):
    """Where the prior's draws lie: each coordinate's middle and spread, and a low log density."""

    centre: Floats
    spreads: Floats
    log_density: float

    def floor(self, log_prior: ArrayLike) -> Floats:
        """How low the log prior may fall in one step. Data can lead far from a prior, by stages."""
        deficit = np.maximum(self.log_density - np.asarray(log_prior), 0)
        return np.asarray(self.log_density - 2 * deficit - 30 - len(self.centre))


class Summits(NamedTuple):
    """Where the starts ended: each point, its log density, and a rough sd for each coordinate."""

    points: Floats
    values: Floats
    widths: Floats
    #: Whether each had stopped rising.
    is_level: Mask

    @property
    def log_masses(self) -> Floats:
        """Rough ones, less a constant."""
        return np.asarray(self.values + np.log(self.widths).sum(axis=1))


def climb(
    density: LogDensity,
    starts: Floats,
    prior: PriorRange,
    iterations: int,
    should_stop: Callable[[], bool],
    first_widths: Floats | None = None,
) -> Summits:
    """Maximise the log density from each start. The discrete parameters stay as they are."""
    count, size = len(starts), density.size
    has_gradient = density.has_gradient
    result = Summits(
        starts.copy(),
        density.log_density(starts, -np.inf),
        np.tile(prior.spreads / 8, (count, 1)) if first_widths is None else first_widths.copy(),
        np.ones(count, bool),
    )
    active = np.flatnonzero((result.values > -np.inf) & (size > 0))
    trust, stalls = np.ones(count), np.zeros(count)
    moves, changes = np.zeros((2, min(iterations, _MEMORY), count, size))
    last_points, last_gradients = starts[:, :size].copy(), np.zeros((count, size))
    for iteration in range(iterations):
        if not len(active) or should_stop():
            break
        points, values, widths = (field[active] for field in result[:3])
        floor = prior.floor(density.prior(points)[1])
        if has_gradient:
            gradients = density.gradient(points, floor)
        else:
            gradients, widths = _differences(density, points, values, widths, floor)
            widths = np.minimum(widths, 2 * prior.spreads)
        slot = iteration % _MEMORY
        z = points[:, :size]
        moves[slot, active] = z - last_points[active]
        changes[slot, active] = last_gradients[active] - gradients
        last_points[active], last_gradients[active] = z, gradients
        order = (slot - np.arange(min(iteration, _MEMORY))) % _MEMORY
        history = (moves[order][:, active], changes[order][:, active])
        steps, variances = _direction(gradients, *history, widths**2)
        result.widths[active] = np.sqrt(variances) if has_gradient else widths

        reach = 2 * prior.spreads + 0.5 * np.abs(z - prior.centre)
        steps *= (trust[active] / np.maximum(np.abs(steps / reach).max(axis=1), 1))[:, None]
        trials = np.tile(points, (len(_STRIDES), 1, 1))
        trials[..., :size] += _STRIDES[:, None, None] * np.nan_to_num(steps)
        reached = density.log_density(np.concatenate(trials), np.tile(floor, len(_STRIDES)))
        reached = reached.reshape(len(_STRIDES), -1)
        best, columns = reached.argmax(axis=0), np.arange(len(active))
        gains = reached[best, columns] - values
        rises = gains > 0
        result.points[active[rises]] = trials[best, columns][rises]
        result.values[active[rises]] = reached[best, columns][rises]
        trust[active] = np.minimum(trust[active] * np.where(rises, 3 * _STRIDES[best], 0.003), 1)
        stalls[active] = np.where(gains > _TOLERANCE, 0, stalls[active] + np.where(rises, 1.5, 1))
        # A start that has run down the neck of a funnel would go on for ever.
        stalls[active[(result.widths[active] < _NARROWEST * prior.spreads).mean(axis=1) > 0.5]] = 3
        active = active[stalls[active] < 3]
    result.is_level[active] = False
    return result


def _differences(
    density: LogDensity, points: Floats, values: Floats, widths: Floats, floor: Floats
) -> tuple[Floats, Floats]:
    """The gradient, and each coordinate's conditional sd from its curvature."""
    steps = np.maximum(0.1 * widths, 1e-11 * np.abs(points[:, : density.size]))
    axes = np.arange(density.size)
    around = along_axes(lambda at, rows: density.log_density(at, floor[rows]), points, axes, steps)
    ahead, behind = around - values[:, None]
    is_sound = np.isfinite(ahead + behind)
    one_sided = np.where(np.isfinite(ahead), ahead, np.where(np.isfinite(behind), -behind, 0.0))
    gradients = np.where(is_sound, (ahead - behind) / 2, one_sided) / steps
    measured = steps / np.sqrt(np.abs(ahead + behind) + 1e-6)
    return gradients, np.where(is_sound, measured, widths / 4)


def _direction(
    gradients: Floats, moves: Floats, changes: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """The two-loop recursion, on a history whose newest entry is first; and its scaled diagonal."""

    def dot(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.einsum("...d,...d->...", first, second)[..., None])

    curvatures = dot(moves, changes)
    inverses = np.where(curvatures > 0, 1 / curvatures, 0.0)
    inverses[~np.isfinite(inverses)] = 0.0
    if len(moves):
        scale = curvatures[0] / dot(changes[0] * variances, changes[0])
        variances = variances * np.where((scale > 0) & np.isfinite(scale), scale, 1.0)
    direction, shares = gradients.copy(), []
    for move, change, inverse in zip(moves, changes, inverses, strict=True):
        shares.append(inverse * dot(move, direction))
        direction -= shares[-1] * change
    direction *= variances
    for number in reversed(range(len(moves))):
        share = inverses[number] * dot(changes[number], direction)
        direction += (shares[number] - share) * moves[number]
    return direction, variances
