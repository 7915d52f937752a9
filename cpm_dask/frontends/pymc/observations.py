"""A PyMC model's data and pointwise log-likelihood, for ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.basic import conditional_logp
from pytensor.graph import ancestors, graph_replace

from cpm_dask.errors import InputError
from cpm_dask.frontends.imported.observations import Labelled, flat_draws
from cpm_dask.frontends.pymc import graphs, points
from cpm_dask.frontends.pymc.compiled import GraphProgram
from cpm_dask.frontends.pymc.families import plain


class PyMCObservations:
    """`Observations`. `observed` has the observed values, and `inputs` is `Reader`'s `data`."""

    def __init__(self, model: Any, observed: list[Any], inputs: Mapping[Any, Any]) -> None:
        self._inputs = dict(inputs)
        self._arrays = [np.array(variable.get_value(), order="C") for variable in inputs]
        self._pointwise: tuple[GraphProgram, list[Any]] | None = None
        self._free, dims = list(model.free_RVs), model.named_vars_to_dims
        self._data = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        used = [*model.basic_RVs, *model.deterministics, *model.potentials]
        self._constants = graphs.present_values([*used, *self._data.values()])
        self.coords: Mapping[str, Any] = {
            dim: labels for dim, labels in model.coords.items() if labels is not None
        }
        self.observed = {
            variable.name: Labelled(values, tuple(dims.get(variable.name, ())))
            for variable, values in zip(self._data, observed, strict=True)
        }
        under = set(ancestors(used))
        data = [v for v in model.data_vars if v in under or v not in self._data.values()]
        values = points.evaluate(list(map(plain, data))) if data else []
        self.constant = {
            variable.name: Labelled(value[0], tuple(dims.get(variable.name, ())))
            for variable, value in zip(data, values, strict=True)
        }

    def log_likelihood(self, posterior: xr.Dataset) -> dict[str, Labelled]:
        """`Observations.log_likelihood`."""
        if not self._data:
            raise InputError(
                "The PyMC model has no observed variable, and so no pointwise log-likelihood. "
                "Write a Potential as an observed CustomDist, or call to_arviz() without the model."
            )
        draws = [flat_draws(posterior, variable.name) for variable in self._free]
        rows = np.hstack([each.reshape(len(each), -1) for each in draws]).astype(np.float64)
        program, shapes = self._pointwise = self._pointwise or self._compile(draws, rows[0])
        ends = np.cumsum([shape.prod() for shape in shapes])
        flat = program(rows, np.zeros((2, 0)), int(ends[-1]), *self._arrays)
        parts = np.split(flat, ends[:-1], axis=1)
        return {
            name: Labelled(part.reshape(len(rows), *shape), data.dims)
            for (name, data), part, shape in zip(self.observed.items(), parts, shapes, strict=True)
        }

    def _compile(self, draws: list[Any], row: Any) -> tuple[GraphProgram, list[Any]]:
        """The program, and the shape of each observed variable's part of its output."""
        point = pt.tensor("point", shape=row.shape, dtype="float64")
        inputs, replacements, used = {v: v.type() for v in self._free}, {}, 0
        for value, each in zip(inputs.values(), draws, strict=True):
            part = point[used : (used := used + each[0].size)].reshape(each.shape[1:])
            replacements[value] = graphs.as_type_of(value, part)
        densities = conditional_logp(inputs | self._data, warn_rvs=False)
        terms = [plain(densities[value]) for value in self._data.values()]
        terms = graph_replace(terms, replacements | self._constants | self._inputs, strict=False)
        given = {point: row, **dict(zip(self._inputs.values(), self._arrays, strict=True))}
        shapes = [shape[0] for shape in points.evaluate([term.shape for term in terms], 1, given)]
        flat = graphs.simplified(pt.concatenate([term.ravel().astype("float64") for term in terms]))
        unused, width = (
            pt.tensor("centring", shape=(2, 0), dtype="float64"),
            sum(map(np.prod, shapes)),
        )
        arguments = [point, unused, *self._inputs.values()]
        return GraphProgram("the pointwise log-likelihood", arguments, flat, int(width)), shapes
