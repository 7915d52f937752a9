"""A bambi model: its PyMC model, listed in the terms of its formula."""

from typing import Any

import bambi
import pytensor.tensor as pt
import xarray as xr
from bambi.utils import get_aliased_name

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.observations import Labelled, flat_draws
from cpm_dask.frontends.pymc import reader
from cpm_dask.frontends.pymc.observations import PyMCObservations
from cpm_dask.inference_data import inference_data

#: bambi's name for the dimension of the rows of the data.
_ROWS = "__obs__"


def read_model(model: Any, normalised: bool) -> ImportedModel:
    """`from_bambi`."""
    if not isinstance(model, bambi.Model):
        raise ModelError(f"from_bambi takes a bambi.Model, not {type(model).__name__}.")
    if not model.built:
        model.build()
    inner, hidden = model.backend.model, {}
    parameters = {variable: variable for variable in inner.free_RVs}
    for component in model.backend.distributional_components.values():
        terms = component.component
        for name in map(get_aliased_name, terms.group_specific_terms.values()):
            if (offset := inner.named_vars.get(f"{name}_offset")) is not None:
                hidden[offset] = inner[name]
        if (design := component.design_matrix_without_intercept) is not None:
            # bambi's own intercept is that of the centred predictors.
            intercept = inner[get_aliased_name(terms.intercept_term)]
            slopes = [inner[get_aliased_name(term)] for term in terms.common_terms.values()]
            rows = pt.concatenate([each.reshape((-1, intercept.size)) for each in slopes])
            shift = (design.mean(axis=0)[:, None] * rows).sum(axis=0)
            parameters[intercept] = intercept - shift.reshape(intercept.shape, ndim=intercept.ndim)
    parameters = {hidden.get(v, v): hidden.get(v, shown) for v, shown in parameters.items()}
    derived = [
        variable
        for variable in inner.deterministics
        if variable not in parameters
        and _ROWS not in inner.named_vars_to_dims.get(variable.name, ())
    ]
    imported = reader.read_model(inner, normalised, reader.Listing(parameters, derived))
    assert isinstance(imported.observations, PyMCObservations)
    imported.observations = _BambiObservations(model, imported.observations)
    return imported


class _BambiObservations:
    """`Observations`. The draws are in the formula's terms, which only bambi itself can read."""

    def __init__(self, model: Any, inner: PyMCObservations) -> None:
        self._model = model
        self.observed, self.constant, self.coords = inner.observed, inner.constant, inner.coords

    def log_likelihood(self, posterior: xr.Dataset) -> dict[str, Labelled]:
        found = inference_data({"posterior": posterior.copy()})
        self._model.compute_log_likelihood(found)
        group = found["log_likelihood"]
        return {
            name: Labelled(flat_draws(group, name), group[name].dims[2:])
            for name in group.data_vars
        }
