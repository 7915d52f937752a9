"""Starting points that a user gives as hints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpm_dask.errors import InputError, quoted
from cpm_dask.numerics.arrays import Floats

Starts = Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]]


def read_starts(starts: Starts, shapes: Mapping[str, Sequence[int]]) -> list[dict[str, Floats]]:
    """For each start, the flat values of the parameters that it names."""
    each: Any = [starts] if isinstance(starts, Mapping) else starts
    if not isinstance(each, Sequence) or not all(isinstance(s, Mapping) and s for s in each):
        raise InputError('starts must be a dict, or a list of dicts, like [{"mu": 2.5}].')
    return [{name: _flat(name, value, shapes) for name, value in s.items()} for s in each]


def _flat(name: str, value: ArrayLike, shapes: Mapping[str, Sequence[int]]) -> Floats:
    if name not in shapes:
        raise InputError(f'A start has "{name}", but the parameters are {quoted(shapes)}.')
    try:
        flat = np.broadcast_to(np.asarray(value, np.float64), shapes[name]).ravel()
    except (TypeError, ValueError):
        flat = np.array([np.nan])
    if not np.isfinite(flat).all():
        shape = tuple(shapes[name])
        raise InputError(f'The start of "{name}" must be finite numbers of shape {shape}.')
    return flat


def outside(name: str) -> InputError:
    """The refusal of a start that the parameter cannot take."""
    return InputError(f'The start of "{name}" must lie strictly inside its support.')
