"""Where each named parameter lies in a point."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from cpm_dask.numerics.arrays import Floats, Integers


class Coding(Protocol):
    """The part of a `Transform` that turns coordinates into values, and back."""

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        """The values, and the log Jacobian."""

    def inverse(self, x: Floats) -> Floats:
        """The coordinates."""

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """From the gradient of f in the values, that of f + log Jacobian in the coordinates."""


class Parameter(NamedTuple):
    """One named array. Without a `coding`, each of its elements has a column of its own."""

    name: str
    columns: Integers
    shape: tuple[int, ...]
    coding: Coding | None = None


def names_of(layout: Iterable[Parameter], columns: Iterable[int]) -> list[str]:
    """The parameters that have any of these columns."""
    wanted = list(columns)
    return [part.name for part in layout if np.isin(part.columns, wanted).any()]
