"""Finite differences: a function's values a step away from each point, along each axis."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cpm_dask.numerics.arrays import Floats, Integers

#: `(moved points, the row of each one's origin)` to a value, or a row of values, for each.
Function = Callable[[Floats, Integers], Floats]


def along_axes(
    function: Function,
    points: Floats,
    axes: Integers,
    steps: ArrayLike,
    signs: Sequence[float] = (1, -1),
    block_values: int = 2**21,
) -> Floats:
    """f(point + sign × step along the axis), as an array of sign × point × axis."""
    (count, width), parts = points.shape, []
    shifts = np.multiply.outer(signs, np.broadcast_to(steps, (count, len(axes))))
    most_axes = max(1, block_values // (len(signs) * width))

    def block(rows: Integers, own: Integers) -> Floats:
        moved = np.tile(points[rows, None], (len(signs), 1, len(own), 1))
        moved[:, :, np.arange(len(own)), axes[own]] += shifts[:, rows[:, None], own]
        origins = np.broadcast_to(rows[:, None], moved.shape[:3]).ravel()
        values = function(moved.reshape(-1, width), origins)
        return values.reshape(*moved.shape[:3], *values.shape[1:])

    for rows in _blocks(count, max(1, most_axes // len(axes))):
        parts.append(np.concatenate([block(rows, own) for own in _blocks(len(axes), most_axes)], 2))
    return np.concatenate(parts, axis=1)


def _blocks(count: int, size: int) -> list[Integers]:
    return np.split(np.arange(count), range(size, count, size))
