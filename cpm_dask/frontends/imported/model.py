"""`ImportedModel`: an importer's density and its description, as a `Model`."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.random import Generator

from cpm_dask.adaptation.prior_path import PriorPath
from cpm_dask.density.calls import show
from cpm_dask.density.log_density import VALUES
from cpm_dask.errors import InputError
from cpm_dask.frontends.description import Description
from cpm_dask.frontends.imported.density import ImportedDensity
from cpm_dask.frontends.imported.joint_density import defined_log_density
from cpm_dask.frontends.imported.observations import Observations, arviz_groups
from cpm_dask.frontends.imported.placing import place
from cpm_dask.frontends.imported.propriety import undefined_near
from cpm_dask.frontends.model.model import Model
from cpm_dask.frontends.model.starts import Starts
from cpm_dask.numerics.arrays import Floats
from cpm_dask.target import Particles

#: A logarithm past this is near the end of floating point, where mass is lost.
_LOG_LIMIT = 600.0


class ImportedModel(Model):
    """A model for `estimate`, from one of the importers."""

    density: ImportedDensity
    observations: Observations | None = None
    #: How many of the values every machine must reproduce, if those after them are random.
    _repeatable: int | None = None
    #: The importer's `with_data`; and what this model was given, beyond its import.
    with_other_data: "Callable[[Mapping[str, Any]], ImportedModel] | None" = None
    _data: Mapping[str, Any] = {}
    _hints: tuple[dict[str, Any], ...] = ()

    def __init__(
        self, density: ImportedDensity, description: Description,
        observations: Observations | None = None, repeatable: int | None = None,
    ) -> None:  # fmt: skip
        self.observations, self._repeatable = observations, repeatable
        PriorPath.__init__(self, density)
        self._parameters, self._description = description.parameters, description.to_json()
        self.names = description.names()

    def __getstate__(self) -> dict[str, Any]:
        stay: dict[str, Any] = {
            "observations": None,
            "with_other_data": None,
            "_data": {},
            "_hints": (),
        }
        return vars(self) | stay

    def with_data(self, /, **data: Any) -> Model:
        if self.with_other_data is None:
            return super().with_data(**data)
        model = self.with_other_data(data := {**self._data, **copy.deepcopy(data)})
        model.with_other_data, model._data = self.with_other_data, data
        for hints in self._hints:
            model = model.with_hints(**hints)
        return model

    def with_hints(self, *, starts: Starts = (), slow: bool = False) -> Self:
        twin = super().with_hints(starts=starts, slow=slow)
        twin._hints = (*self._hints, {"starts": starts, "slow": slow})
        return twin

    def arviz_groups(
        self, posterior: xr.Dataset, stored: Mapping[str, Any]
    ) -> dict[str, xr.Dataset]:
        """For `Result.to_arviz`, of a run whose model is described by `stored`."""
        if self.observations is None:
            return super().arviz_groups(posterior, stored)
        own = self.describe()
        for key, what in (("parameters", "parameters"), ("observed", "observed data")):
            if key in stored and own.get(key) != stored[key]:
                raise InputError(f"This is not the model of the run: it has other {what}.")
        signatures = own.get("signature"), stored.get("signature")
        if None not in signatures and not math.isclose(
            own["signature"], stored["signature"], rel_tol=1e-7
        ):
            warnings.warn(
                "This model's density is not that of the run: its priors, its data or its library "
                "have changed. Unless its likelihood is the same, the log_likelihood is wrong.",
                stacklevel=4,
            )
        return arviz_groups(self.observations, posterior)

    def _place(self, start: Mapping[str, Floats]) -> Floats:
        return place(self.density, self._parameters, start)

    def check(self) -> None:
        """The importer has made its checks."""

    def probe(self, rng: Generator, count: int) -> dict[str, Floats]:
        points = self.density.near_start(rng, count)
        with np.errstate(all="ignore"):
            self.density.log_prior(points)  # It compiles now, and not while calls are timed.
            values = defined_log_density(self.density.joint, points)
            found = {"the points": points, "the log density": values}
            possible = points[values > -np.inf]
            possible = possible if len(possible) else self.density.start[None]
            if self.density.has_gradient:
                found["the gradient"] = self.density.joint.gradient(possible)
            values = self.density.joint.values(possible)[:, : self._repeatable]
            return found | {"the variables' values": values}

    def doubts(self, rng: Generator, draws: Particles) -> tuple[tuple[str, str], ...]:
        points, coordinates, found = draws[:, VALUES], self.density.coordinates, []
        with np.errstate(all="ignore"):
            reach = np.abs(points[:, : coordinates.size]).max(axis=0) * coordinates.is_transformed
            name = coordinates.owners[reach.argmax()] if (reach > _LOG_LIMIT).any() else None
            suspect = None
            if self.density.may_be_improper:
                rays = self.density.rays(points)
                rays.check_axes()
                rays.check_flat_direction()
                name, suspect = rays.check_ridges() or name, rays.suspect
            if suspect is not None:
                message = (
                    f'The density does not fall off in "{suspect}" as far as it can be computed, '
                    "so the posterior may be improper."
                )
                found.append(("improper_posterior", message))
            elif name is not None:
                message = (
                    f'The posterior has mass at values of "{name}" that the sampler cannot reach.'
                )
                found.append(("unreached_mass", message))
            if (
                point := undefined_near(rng, self.density.joint, points, coordinates.size)
            ) is not None:
                message = (
                    "The log density is NaN or +inf close to the posterior's mass, as at "
                    f"{self._show(point)}. The run takes the density there to be zero."
                )
                found.append(("undefined_density", message))
        return tuple(found)

    def example_draws(self) -> dict[str, Any]:
        """One possible value of each parameter, on an axis of draws."""
        return self._as_draws(self.density.joint.values(self.density.start[None]))

    def _show(self, point: Floats) -> str:
        return show(self._as_draws(self.density.joint.values(point[None])), 0)

    def _as_draws(self, values: Floats) -> dict[str, Any]:
        ends = np.cumsum([variable.size for variable in self._parameters])
        named = zip(self._parameters, np.split(values, ends, axis=1), strict=False)
        return {
            v.name: part.reshape(1, *v.shape).astype(v.dtype if v.is_discrete else float)
            for v, part in named
        }
