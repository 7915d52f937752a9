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
    """`Observations`. `observed` has the values of the model's observed variables."""

    def __init__(self, model: Any, observed: list[Any]) -> None:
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
        inputs = set(ancestors(used))
        data = [v for v in model.data_vars if v in inputs or v not in self._data.values()]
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
        point = pt.tensor("point", shape=rows.shape[1:], dtype="float64")
        inputs, replacements, used = {v: v.type() for v in self._free}, {}, 0
        for value, each in zip(inputs.values(), draws, strict=True):
            part = point[used : (used := used + each[0].size)].reshape(each.shape[1:])
            replacements[value] = graphs.as_type_of(value, part)
        densities = conditional_logp(inputs | self._data, warn_rvs=False)
        terms = [plain(densities[value]) for value in self._data.values()]
        terms = graph_replace(terms, replacements | self._constants, strict=False)
        shapes = [s[0] for s in points.evaluate([t.shape for t in terms], 1, {point: rows[0]})]
        ends = np.cumsum([shape.prod() for shape in shapes])
        flat = graphs.simplified(pt.concatenate([term.ravel().astype("float64") for term in terms]))
        unused = pt.tensor("centring", shape=(2, 0), dtype="float64")
        program = GraphProgram("the pointwise log-likelihood", [point, unused], flat, int(ends[-1]))
        parts = np.split(program(rows, np.zeros((2, 0))), ends[:-1], axis=1)
        return {
            name: Labelled(part.reshape(len(rows), *shape), data.dims)
            for (name, data), part, shape in zip(self.observed.items(), parts, shapes, strict=True)
        }
