"""From values of the parameters back to a point, by least squares.

The way there leads through a library's transforms, a recentring and a rotation. Solving for it
serves all of them, and a start that names only some of the parameters.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize

from cpm_dask.frontends.description import Variable
from cpm_dask.frontends.imported.density import ImportedDensity
from cpm_dask.frontends.model.starts import outside
from cpm_dask.numerics.arrays import Floats

_STEP, _TOLERANCE = 1e-7, 1e-3
_LARGEST_EXACT = 500


def place(
    density: ImportedDensity, parameters: Sequence[Variable], start: Mapping[str, Floats]
) -> Floats:
    """The point with these values, near the density's own start."""
    point, size, owners = density.start.copy(), density.size, np.array(density.coordinates.owners)
    holders = np.repeat([v.name for v in parameters], [v.size for v in parameters])
    columns = np.concatenate([np.flatnonzero(holders == name) for name in start])
    wanted = np.concatenate(list(start.values()))
    for name in start.keys() & set(owners[size:]):
        point[owners == name] = np.round(start[name])
        if not density.is_inside(point[None])[0]:
            raise outside(name)

    def gaps(z: Floats) -> Floats:
        """On a scale that is logarithmic far from the values, as many transforms are."""
        values = density.joint.values(np.hstack([z, np.tile(point[size:], (len(z), 1))]))
        relative = (values[:, columns] - wanted) / np.where(wanted == 0, 1, np.abs(wanted))
        return np.asarray(np.nan_to_num(np.arcsinh(relative), nan=1e3, posinf=1e3, neginf=-1e3))

    def slopes(z: Floats) -> Floats:
        steps = _STEP * (1 + np.abs(z))
        return np.asarray((gaps(z + np.diag(steps)) - gaps(z[None])).T / steps)

    if size:
        origin = point[:size].copy()
        point[:size] += optimize.least_squares(
            lambda shift: gaps((origin + shift)[None])[0], np.zeros(size),
            lambda shift: slopes(origin + shift), gtol=1e-15, xtol=1e-14, max_nfev=200,
            tr_solver="exact" if size <= _LARGEST_EXACT else "lsmr",
        ).x  # fmt: skip
    errors = np.abs(density.joint.values(point[None])[0, columns] - wanted)
    if (is_missed := ~(errors <= _TOLERANCE * (np.abs(wanted) + _TOLERANCE))).any():
        raise outside(str(holders[columns[is_missed.argmax()]]))
    return point
