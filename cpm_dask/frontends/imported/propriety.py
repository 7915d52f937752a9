"""Checks that γ is a distribution: that it has a finite mass, and is defined where that lies.

If ∫ γ(a + t d) dt diverges along a direction d from a typical point a, so does ∫ γ. So follow rays
outwards, in steps that multiply t. Then t γ is the mass of each step, and it must fall in the end.
Only a ray that keeps rising to its very end shows that. One that the arithmetic cuts short leaves a
doubt, and a variable with a bounded range is not put to the test at all.
"""

import numpy as np
from numpy.random import Generator

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported import pilot
from cpm_dask.frontends.imported.joint_density import Coordinates, JointDensity
from cpm_dask.numerics.arrays import Floats, Mask
from cpm_dask.numerics.differences import along_axes

#: In the draws' own spread.
_NEAREST, _FARTHEST = 4.0, 1e12
#: An axis is an exact direction, so it can be followed past any prior that is merely vague.
_BEYOND = np.array([1e20, 1e40, 1e80])
#: A ray ends once log γ has fallen by this much: for a cheap density, and for a costly one.
_DEPTH, _COSTLY_DEPTH = 2000.0, 100.0
#: t γ must fall at least as fast as t to the power of minus this.
_LEAST_DECAY = 1e-6
_LOG_STOPS = np.array([16.0, 24.0, 32.0, 64.0, 128.0, 256.0])
#: A ray that keeps its level as far as this, in the draws' spread, has mass that they do not show.
_REMOTE = 100.0
_PRINCIPAL_AXES, _SHELL_RAYS = 4, 4
#: The step of a difference, and how far a direction from differences can be followed.
_STEP, _INEXACT = 1e-4, 1e8
#: For finding that direction: with a cheap density, and with a costly one.
_MOST_CALLS = {False: 100_000, True: 300}


class Rays:
    """Rays from the middle of some draws. Discrete coordinates stay as they are."""

    def __init__(
        self, density: JointDensity, coordinates: Coordinates, draws: Floats, start: Floats
    ) -> None:
        self._density, self._coordinates = density, coordinates
        self._start = start[: coordinates.size]
        self._draws = draws[:, : coordinates.size]
        low, self._middle, high = np.quantile(self._draws, [0.16, 0.5, 0.84], axis=0)
        self._spreads = np.where(high > low, (high - low) / 2, 1.0)
        self._standard = (self._draws - self._middle) / self._spreads
        self._base = draws[np.argmin(np.square(self._standard).sum(axis=1))]
        self._level = self._log_density(self._base[None])[0]
        #: A variable along which the mass was still rising where the density became undefined.
        self.suspect: str | None = None

    def check_axes(self) -> None:
        """Raise a `ModelError` if the mass is infinite along a coordinate, or all round."""
        size, is_log = self._coordinates.size, self._coordinates.is_transformed
        is_open = is_log & ~np.isin(np.arange(size), self._coordinates.bounded)
        for sign in (1.0, -1.0):
            distances = np.append(self._distances(), _BEYOND)
            self._follow(sign * np.diag(self._spreads)[~is_log], distances)
            steps = _LOG_STOPS - sign * self._base[:size][is_open, None]
            # In a logarithm, the mildest proper prior falls off too slowly for t γ to show it.
            self._follow(sign * np.eye(size)[is_open], np.where(steps > 0, steps, np.nan), power=0)
        if (count := int((~is_log).sum())) > 1:  # In k dimensions, a shell has the mass tᵏ γ.
            anywhere = np.random.default_rng(0).standard_normal((_SHELL_RAYS, size)) * ~is_log
            self._follow(anywhere * self._spreads, self._distances(), power=count)

    def check_flat_direction(self) -> None:
        """The same along the direction that is most nearly at right angles to every gradient."""
        size = self._coordinates.size
        cost = 1 if self._density.has_gradient else 2 * size
        if not 1 < size <= pilot.LARGEST_HESSIAN or cost * size > _MOST_CALLS[self._is_costly]:
            return
        points = np.tile(self._base, (size + 4, 1))
        noise = np.random.default_rng(0).standard_normal((size + 4, size))
        points[:, :size] += self._spreads * noise / np.sqrt(size)
        slopes = self._slopes(points)
        slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
        if len(slopes):
            flat = np.linalg.svd(slopes / np.abs(slopes).max(axis=1, keepdims=True))[2][-1]
            distances = self._distances()
            self._follow(np.array([flat, -flat]) * self._spreads, distances[distances < _INEXACT])

    def check_ridges(self) -> str | None:
        """The same along the draws' long axes, and onwards from the start.

        These directions are rough, so a ray may slip off a ridge. Returns the name of a variable
        along which one kept its level for long.
        """
        axes = np.linalg.svd(np.clip(self._standard, -10, 10), full_matrices=False)[2]
        travelled = (self._middle - self._start) / self._spreads
        standard = np.vstack([axes[:_PRINCIPAL_AXES], travelled, self._middle / self._spreads])
        standard = standard[standard.any(axis=1)]
        standard /= np.linalg.norm(standard, axis=1, keepdims=True)
        standard *= np.quantile(np.abs(self._standard @ standard.T), 0.68, axis=0)[:, None]
        directions, distances = np.vstack([standard, -standard]) * self._spreads, self._distances()
        masses = self._follow(directions, distances)
        is_level = (masses[:, distances >= _REMOTE] > self._level + 2).any(axis=1)
        return self._owner(directions[is_level.argmax()]) if is_level.any() else None

    def _slopes(self, points: Floats) -> Floats:
        """The gradient, in units of the spreads."""
        if self._density.has_gradient:
            return np.asarray(self._density.gradient(points) * self._spreads)
        axes, steps = np.arange(len(self._spreads)), _STEP * self._spreads
        values = along_axes(lambda moved, _: self._log_density(moved), points, axes, steps)
        return np.asarray((values[0] - values[1]) / (2 * _STEP))

    @property
    def _is_costly(self) -> bool:
        return not self._density.vectorized

    def _distances(self) -> Floats:
        return np.geomspace(_NEAREST, _FARTHEST, 10 if self._is_costly else 28)

    def _follow(self, directions: Floats, distances: Floats, power: int = 1) -> Floats:
        """log (t γ) along each ray, with NaN past its end. Raises if one shows infinite mass."""
        size = self._coordinates.size
        distances = np.broadcast_to(distances, (len(directions), distances.shape[-1]))
        masses = np.full(distances.shape, np.nan)
        least = self._level - (_COSTLY_DEPTH if self._is_costly else _DEPTH)
        is_going = np.full(len(directions), np.isfinite(self._level))
        is_rising, is_undefined = np.zeros((2, len(directions)), dtype=bool)
        for step in range(distances.shape[1]):
            rows = np.flatnonzero(is_going & np.isfinite(distances[:, step]))
            points = np.tile(self._base, (len(rows), 1))
            points[:, :size] += distances[rows, step, None] * directions[rows]
            values = self._log_density(points)
            is_going[rows] = values > least
            is_undefined[rows] = np.isnan(values)
            rows, values = rows[values > least], values[values > least]
            masses[rows, step] = values + power * np.log(distances[rows, step])
            allowed = -_LEAST_DECAY * np.log(distances[rows, step] / distances[rows, step - 1])
            is_rising[rows] = masses[rows, step] - masses[rows, step - 1] > allowed
        owners = np.argmax(np.abs(directions) / self._spreads, axis=1)
        is_rising &= ~np.isin(owners, self._coordinates.bounded)
        if (is_suspect := is_rising & is_undefined).any():
            self.suspect = self._owner(directions[is_suspect.argmax()])
        if (is_improper := is_rising & is_going).any():
            raise ModelError(
                "The posterior is improper: its density does not fall off, or falls too slowly, "
                f'as "{self._owner(directions[is_improper.argmax()])}" goes to the end of its '
                "range. So it has no means to estimate. Give that parameter a proper prior."
            )
        return masses

    def _owner(self, direction: Floats) -> str:
        return self._coordinates.owners[int(np.argmax(np.abs(direction) / self._spreads))]

    def _log_density(self, points: Floats) -> Floats:
        """NaN where the model cannot cope with values so far out, even if it raises."""
        if not len(points):
            return np.empty(0)
        try:
            values = self._density.log_density(points)
        except ModelError:
            if len(points) == 1:
                return np.full(1, np.nan)
            return np.concatenate([self._log_density(part) for part in np.array_split(points, 2)])
        return np.where(values < np.inf, values, np.nan)


def undefined_near(
    rng: Generator, density: JointDensity, draws: Floats, size: int
) -> Floats | None:
    """A point among the draws at which log γ is NaN or +inf, if a few short steps find one."""
    count = 1024 if density.vectorized else 64
    points, first, second = draws[rng.integers(len(draws), size=(3, count))]
    points[:, :size] += 0.3 * (first - second)[:, :size]
    is_undefined: Mask = ~(density.log_density(points) < np.inf)
    return points[is_undefined.argmax()] if is_undefined.any() else None
