"""The model's named arrays, and where their elements lie among the statistics."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpm_dask import labels
from cpm_dask.numerics.arrays import Floats, Integers

_ZERO = -1


class Variable(NamedTuple):
    """A parameter, or a statistic that the model derives from them."""

    #: In the variable's own shape: each element's column, or `_ZERO` for one that is always 0.
    columns: Integers
    dims: tuple[str, ...]
    dtype: str = "float64"

    def read(self, values: Floats) -> NDArray[Any]:
        """A new array, from rows of statistics."""
        array = values.take(self.columns, axis=1)
        array[:, self.columns == _ZERO] = 0
        return array.astype(self.dtype, copy=False)


class Variables(NamedTuple):
    """All of them, and the labels along their dimensions."""

    by_name: dict[str, Variable]
    coords: Mapping[str, Sequence[Any]]

    @classmethod
    def of(cls, model: Mapping[str, Any], names: Sequence[str]) -> "Variables":
        """From `Target.describe`. A statistic that it does not mention is a scalar."""
        if "nodes" in model:
            return _graph_variables(model["nodes"])
        by_name, start = {}, 0
        for name, shape in {**model.get("parameters", {}), **model.get("derived", {})}.items():
            given = model.get("dims", {}).get(name) or [None] * len(shape)
            dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))
            columns = np.arange(start, start := start + math.prod(shape)).reshape(shape)
            by_name[name] = Variable(columns, dims, model.get("dtypes", {}).get(name, "float64"))
        for column in range(start, len(names)):
            by_name[names[column]] = Variable(np.array(column), ())
        coords = dict(model.get("coords", {}))
        for dim, dtype in model.get("coord_dtypes", {}).items():
            coords[dim] = np.array(coords[dim], dtype=dtype)
        for dim, values in model.get("labels", {}).items():
            coords[dim] = labels.as_index(map(labels.from_json, values))
        return cls(by_name, coords)


def _graph_variables(nodes: Sequence[str]) -> Variables:
    """Symmetric matrices, from the upper triangles that the statistics have."""
    by_name, start, dims = {}, 0, ("node", "other_node")
    for name, from_diagonal, dtype in (("edge", 1, "int64"), ("precision", 0, "float64")):
        columns = np.full((len(nodes), len(nodes)), _ZERO)
        upper = np.triu_indices(len(nodes), from_diagonal)
        columns[upper] = columns.T[upper] = np.arange(start, start := start + len(upper[0]))
        by_name[name] = Variable(columns, dims, dtype)
    return Variables(by_name, dict.fromkeys(dims, nodes))
