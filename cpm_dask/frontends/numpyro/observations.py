"""A NumPyro model's data and pointwise log-likelihood, for ArviZ."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from cpm_dask.errors import InputError
from cpm_dask.frontends.imported.observations import Labelled, flat_draws
from cpm_dask.frontends.numpyro import effects, sites
from cpm_dask.frontends.numpyro.compiled import double_precision

_DRAWS_AT_ONCE = 100


class NumPyroObservations:
    """`Observations`. `summed` names the sites that are summed out."""

    def __init__(
        self, model: Callable[[], Any], trace: Mapping[str, sites.Site], summed: Sequence[str]
    ) -> None:
        self._model, self._summed = model, summed
        self._latent = [name for name, site in trace.items() if sites.is_latent(site)]
        names = {name for name, site in trace.items() if site["type"] != "plate"}
        self.observed = {
            name: Labelled(sites.observed_data(site), sites.variable_of(site, names).dims)
            for name, site in trace.items()
            if site.get("is_observed") and not sites.is_factor(site)
        }
        self.constant = dict[str, Labelled]()
        self.coords: Mapping[str, Any] = {}

    def log_likelihood(self, posterior: xr.Dataset) -> dict[str, Labelled]:
        """`Observations.log_likelihood`."""
        if self._summed or not self.observed:
            cause = f'sums out "{self._summed[0]}"' if self._summed else "has no observed site"
            raise InputError(
                f"The NumPyro model {cause}, and so has no pointwise log-likelihood. Call "
                "to_arviz() without the model."
            )
        draws = {name: flat_draws(posterior, name) for name in self._latent}
        count, parts = posterior.sizes["chain"] * posterior.sizes["draw"], []
        with double_precision(), jax.default_device(jax.devices("cpu")[0]), effects.circles_kept():
            for first in range(0, count, _DRAWS_AT_ONCE):  # All of one size, so it compiles once.
                rows = np.arange(first, first + _DRAWS_AT_ONCE) % count
                parts.append(self._pointwise({name: each[rows] for name, each in draws.items()}))
        return {
            name: Labelled(np.concatenate([part[name] for part in parts])[:count], data.dims)
            for name, data in self.observed.items()
        }

    @cached_property
    def _pointwise(self) -> Any:
        def at(draw: dict[str, Any]) -> dict[str, Any]:
            model = handlers.substitute(handlers.seed(self._model, 0), draw)
            trace = handlers.trace(model).get_trace()
            return {n: trace[n]["fn"].log_prob(trace[n]["value"]) for n in self.observed}

        return jax.jit(jax.vmap(at))
