"""What every importer makes: one joint log density γ, on unconstrained coordinates.

A *point* is a row of the continuous coordinates, followed by the discrete ones.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from cpm_dask.density.layout import Coding, Parameter
from cpm_dask.numerics.arrays import Floats, Integers, Mask

#: The most points in one call of a model's code.
BATCH_SIZE = 1024
#: With this many discrete parameters, a program for the factors repays its compiling.
MANY_DISCRETE = 12


class JointDensity(Protocol):
    """Functions of a matrix of points."""

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` may be called."""

    @property
    def vectorized(self) -> bool:
        """As for `Model`. False tells the adaptation that each call is costly."""

    def log_density(self, points: Floats) -> Floats:
        """log γ, with its Jacobian. It may be NaN or +inf, where the arithmetic breaks down."""

    def gradient(self, points: Floats) -> Floats:
        """That of log γ, in the continuous coordinates."""

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """Both, for less than they cost apart. The gradient means nothing where γ is zero."""

    def values(self, points: Floats) -> Floats:
        """The parameters on their own scale, and then the derived quantities, flattened."""


class Coordinates(NamedTuple):
    """The columns of a point."""

    #: For each, the name of its variable.
    owners: tuple[str, ...]
    #: For each continuous one, whether it is a logarithm, a logit or the like.
    is_transformed: Mask
    #: For each discrete one, a row with its least and its greatest value.
    bounds: Floats = np.empty((0, 2))
    #: By variable: the shape of its coordinates; or that of its values, and their coding.
    shapes: Mapping[str, tuple[tuple[int, ...], Coding | None]] = {}
    #: The continuous ones whose variable has a bounded range.
    bounded: Integers = np.empty(0, np.int64)

    @property
    def size(self) -> int:
        """The number of continuous coordinates."""
        return len(self.is_transformed)

    def layout(self, kept: Integers) -> list[Parameter]:
        """`LogDensity.layout`, for points that have only these columns."""
        owners, layout = np.array(self.owners)[kept], []
        for name in dict.fromkeys(self.owners):
            own = np.flatnonzero(owners == name)
            is_whole = name in self.shapes and len(own) == self.owners.count(name)
            layout.append(Parameter(name, own, *(self.shapes[name] if is_whole else (own.shape,))))
        return layout


def defined_log_density(density: JointDensity, points: Floats) -> Floats:
    """log γ, with -inf where it is undefined. `undefined_near` sees whether that matters."""
    values = density.log_density(points)
    values[~(values < np.inf)] = -np.inf
    return values
