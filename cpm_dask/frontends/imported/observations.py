"""What ArviZ wants beside the draws: a model's data, and its pointwise log-likelihood."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cpm_dask.labels import as_index

_LEAD = ("chain", "draw")


class Labelled(NamedTuple):
    """An array, with a name for each of its first axes that has one. Draws are no such axis."""

    values: NDArray[Any]
    dims: tuple[str | None, ...] = ()


class Observations(Protocol):
    """A model's data as they were at its import. They stay in the process that imported it."""

    observed: dict[str, Labelled]
    constant: dict[str, Labelled]
    coords: Mapping[str, Any]

    def log_likelihood(self, posterior: xr.Dataset) -> dict[str, Labelled]:
        """By observed variable, with the draws of all chains on the first axis."""


def flat_draws(posterior: xr.Dataset, name: str) -> NDArray[Any]:
    """One variable, with the draws of all chains on the first axis."""
    values = posterior[name].to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def arviz_groups(observations: Observations, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """The posterior and the further groups, all with the model's own labels.

    PyMC draws a variable from its prior if its labels seem to differ, as a store's may.
    """
    coords = {dim: as_index(labels) for dim, labels in observations.coords.items()}
    lead = {dim: posterior[dim].to_numpy() for dim in _LEAD}
    groups = {
        "posterior": posterior.assign_coords({d: coords[d] for d in posterior.dims if d in coords}),
        "log_likelihood": _dataset(observations.log_likelihood(posterior), coords, lead),
        "observed_data": _dataset(observations.observed, coords, {}),
        "constant_data": _dataset(observations.constant, coords, {}),
    }
    return {name: group for name, group in groups.items() if group.data_vars}


def _dataset(
    arrays: Mapping[str, Labelled], coords: Mapping[str, Any], lead: Mapping[str, Any]
) -> xr.Dataset:
    variables, labels = {}, dict(lead)
    for name, (values, given) in arrays.items():
        shape, dims = values.shape[bool(lead) :], list(lead)
        for axis, (length, dim) in enumerate(
            zip(shape, [*given, *[None] * len(shape)], strict=False)
        ):
            own = labels.get(dim or "", coords.get(dim or "", np.arange(length)))
            if dim is None or dim in dims or len(own) != length:
                dim, own = f"{name}_dim_{axis}", np.arange(length)
            dims.append(dim)
            labels[dim] = own
        variables[name] = dims, values.reshape((*map(len, lead.values()), *shape))
    return xr.Dataset(variables, {dim: labels[dim] for dim in labels if dim not in variables})
