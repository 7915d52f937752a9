"""Named parameters as the columns of one matrix x, and the way to their unconstrained scale."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.density.calls import Parameters, as_numbers
from cpm_dask.density.directions import Angle
from cpm_dask.density.layout import Parameter
from cpm_dask.density.supports import Support
from cpm_dask.density.transforms import Interval, Transform
from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.smc.statistics import element_names


class Block(NamedTuple):
    """One named parameter."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    columns: slice
    support: Support


class _Chart(NamedTuple):
    """The columns of x that one transform moves, and its coordinates in z."""

    columns: slice
    coordinates: slice
    transform: Transform


class Columns:
    """The maps between named arrays, x, and points. `Space` reads their layout from a prior."""

    blocks: list[Block]
    width: int
    low: Floats
    high: Floats
    discrete: Integers
    #: One draw. It supplies the values of fixed parameters.
    example: Floats
    #: For a column that takes its values from a list of fractions, that list.
    _levels: dict[int, Floats]

    def _chart(self, parts: list[tuple[slice, Transform]]) -> None:
        self._charts, self.size = [], 0
        for columns, transform in parts:
            coordinates = slice(self.size, self.size + transform.free)
            self._charts.append(_Chart(columns, coordinates, transform))
            self.size += transform.free
        self._is_charted = np.zeros(self.width, dtype=bool)
        for columns, _ in parts:
            self._is_charted[columns] = True
        #: The transform, where one covers all of x. It saves a copy.
        self._sole = parts[0][1] if len(parts) == 1 and self._is_charted.all() else None

    @property
    def element_names(self) -> list[str]:
        """A name for each column."""
        return [name for block in self.blocks for name in element_names(block.name, block.shape)]

    def _places(self) -> Integers:
        """For each column of x, that of a point which stands for it alone; else −1."""
        places = np.full(self.width, -1)
        places[self.discrete] = self.size + np.arange(len(self.discrete))
        for columns, coordinates, transform in self._charts:
            if isinstance(transform, Interval | Angle):
                places[columns] = np.arange(self.size)[coordinates]
        return places

    def parameters(self) -> list[Parameter]:
        """`LogDensity.layout`."""
        places, layout = self._places(), []
        coded = {c.columns.start: c for c in self._charts if not isinstance(c.transform, Interval)}
        for name, shape, _, columns, _ in self.blocks:
            if chart := coded.get(columns.start):
                own = np.arange(self.size)[chart.coordinates]
                layout.append(Parameter(name, own, shape, chart.transform))
            else:
                own = places[columns][places[columns] >= 0]
                is_whole = len(own) == math.prod(shape)
                layout.append(Parameter(name, own, shape if is_whole else own.shape))
        return layout

    def logit_coordinates(self) -> Integers:
        """`LogDensity.logits`."""
        places = self._places()[np.isfinite(self.high - self.low)]
        return np.asarray(places[(places >= 0) & (places < self.size)])

    def flatten(self, parameters: Any, label: str, count: int) -> Floats:
        """The matrix x, from named arrays."""
        names = [block.name for block in self.blocks]
        if not isinstance(parameters, Mapping) or set(parameters) != set(names):
            raise ModelError(f"{label} must return a dict with the keys {', '.join(names)}.")
        x = np.empty((count, self.width))
        for block in self.blocks:
            values = as_numbers(label, parameters[block.name])
            if values.shape != (count, *block.shape):
                raise ModelError(
                    f'{label} gave "{block.name}" the shape {values.shape}, where '
                    f"{(count, *block.shape)} is needed."
                )
            x[:, block.columns] = values.reshape(count, -1)
        return x

    def unflatten(self, x: Floats) -> Parameters:
        """Named arrays, from the matrix x. They may be views of it."""
        return {
            block.name: x[:, block.columns]
            .reshape(len(x), *block.shape)
            .astype(block.dtype, copy=False)
            for block in self.blocks
        }

    def flatten_gradient(self, output: Any, label: str, lead: tuple[int, ...]) -> Floats:
        """A dict of gradients as an array of shape (*lead, width). What it leaves out is zero."""
        blocks = {block.name: block for block in self.blocks}
        if not isinstance(output, Mapping) or not output or not set(output) <= set(blocks):
            raise ModelError(f"{label} must return a dict with keys among {', '.join(blocks)}.")
        gradient = (np.empty if len(output) == len(blocks) else np.zeros)((*lead, self.width))
        for name, given in output.items():
            values, block = as_numbers(label, given), blocks[name]
            if values.shape != (needed := (*lead, *block.shape)):
                raise ModelError(f'{label} gave "{name}" the shape {values.shape}, not {needed}.')
            gradient[..., block.columns] = values.reshape(*lead, -1)
        return gradient

    def points(self, x: Floats) -> Floats:
        """`LogDensity.points`."""
        z = self.to_free(x)
        return np.hstack([z, self.to_integers(x)]) if len(self.discrete) else z

    def values(self, points: Floats) -> tuple[Floats, Floats]:
        """`LogDensity.values`."""
        rest = np.broadcast_to(self.example, (len(points), self.width))
        x, log_jacobian = self.from_free(points[:, : self.size], rest)
        if len(self.discrete):
            x[:, self.discrete] = self.from_integers(points[:, self.size :])
        return x, log_jacobian

    def to_integers(self, x: Floats) -> Floats:
        """The discrete columns. A value from a list of fractions is given by its place in it."""
        integers = x[:, self.discrete]
        for place, column in enumerate(self.discrete if self._levels else ()):
            if column in self._levels:
                integers[:, place] = np.searchsorted(self._levels[column], x[:, column])
        return integers

    def from_integers(self, integers: Floats) -> Floats:
        """The inverse of `to_integers`, with NaN for a place that is not in its list."""
        values = integers.copy()
        for place, column in enumerate(self.discrete if self._levels else ()):
            if column in self._levels:
                padded = np.pad(self._levels[column], 1, constant_values=np.nan)
                values[:, place] = padded.take(integers[:, place].astype(int) + 1, mode="clip")
        return values

    def to_free(self, x: Floats) -> Floats:
        """The unconstrained coordinates z."""
        if self._sole is not None:
            return self._sole.inverse(x)
        z = np.empty((len(x), self.size))
        for chart in self._charts:
            z[:, chart.coordinates] = chart.transform.inverse(x[:, chart.columns])
        return z

    def from_free(self, z: Floats, rest: Floats) -> tuple[Floats, Floats]:
        """x, with its fixed and discrete columns from `rest`, and the log Jacobian."""
        if self._sole is not None:
            return self._sole.forward(z)
        x = np.empty((len(z), self.width)) if self._is_charted.all() else rest.copy()
        log_jacobian = np.zeros(len(z))
        for chart in self._charts:
            x[:, chart.columns], term = chart.transform.forward(z[:, chart.coordinates])
            log_jacobian += term
        return x, log_jacobian

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        """From the gradient of f in x, that of f + log Jacobian in z."""
        if self._sole is not None:
            return self._sole.pull_back(z, gradient)
        pulled = np.empty(z.shape)
        for columns, coordinates, transform in self._charts:
            pulled[:, coordinates] = transform.pull_back(z[:, coordinates], gradient[:, columns])
        return pulled
