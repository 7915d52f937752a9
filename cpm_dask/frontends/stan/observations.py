"""A Stan program's data and pointwise log-likelihood, for ArviZ."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cpm_dask.errors import InputError
from cpm_dask.frontends.imported.observations import Labelled, flat_draws
from cpm_dask.frontends.stan.inputs import Source
from cpm_dask.frontends.stan.layout import Placed
from cpm_dask.frontends.stan.library import Output, StanModel

#: Stan's custom: the generated quantity with the pointwise log-likelihood.
_LOG_LIKELIHOOD = "log_lik"
_TEXT_OR_COMMENT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)


class StanObservations:
    """`Observations`. Data count as observed if they are given a distribution."""

    def __init__(
        self, source: Source, data: Mapping[str, Any], model: StanModel, every: list[Placed]
    ) -> None:
        self._model, self._every = model, {each.variable.name: each for each in every}
        self.observed, self.constant = dict[str, Labelled](), dict[str, Labelled]()
        self.coords: Mapping[str, Any] = {}
        code = _TEXT_OR_COMMENT.sub("", source.code)
        for name, value in data.items():
            if not isinstance(source.information["inputs"][name]["type"], list):
                own = rf"\b{name}\b\s*(\[[^;~|]*\])?\s*"
                is_observed = re.search(rf"{own}~|_lu?p[dm]f\s*\(\s*{own}\|", code)
                (self.observed if is_observed else self.constant)[name] = Labelled(np.array(value))

    def log_likelihood(self, posterior: xr.Dataset) -> dict[str, Labelled]:
        """`Observations.log_likelihood`. It is computed again if it was too large to keep."""
        if _LOG_LIKELIHOOD not in self._every:
            raise InputError(
                f"The Stan program has no `{_LOG_LIKELIHOOD}`. Define it in generated quantities, "
                "with the log density of each observation; or call to_arviz() without the model."
            )
        variable, columns = self._every[_LOG_LIKELIHOOD]
        if _LOG_LIKELIHOOD in posterior:
            values = flat_draws(posterior, _LOG_LIKELIHOOD)
        else:
            count = len(self._model.names.parameters)
            parameters = np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], count))
            for name, (_, own) in self._every.items():
                if own[0] < count:
                    parameters[:, own] = flat_draws(posterior, name).reshape(len(parameters), -1)
            points = self._model.evaluate(Output.COORDINATES, parameters)
            values = np.array(
                [self._model.evaluate(Output.VALUES, p[None])[0, columns] for p in points]
            )
        return {_LOG_LIKELIHOOD: Labelled(values.reshape(-1, *variable.shape))}
