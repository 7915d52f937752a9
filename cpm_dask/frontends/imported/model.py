"""`ImportedModel`: an importer's density and its description, as a `Model`."""

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.prior_path import PriorPath
from cpm_dask.density.calls import show
from cpm_dask.density.log_density import VALUES
from cpm_dask.frontends.description import Description
from cpm_dask.frontends.imported.density import ImportedDensity
from cpm_dask.frontends.imported.joint_density import defined_log_density
from cpm_dask.frontends.imported.propriety import undefined_near
from cpm_dask.frontends.model.model import Model
from cpm_dask.numerics.arrays import Floats
from cpm_dask.target import Defaults, Particles

#: A logarithm past this is near the end of floating point, where mass is lost.
_LOG_LIMIT = 600.0
_BATCH_STATISTICS = 2**20


class ImportedModel(Model):
    """A model for `estimate`, from `from_pymc`, `from_numpyro` or `from_density`."""

    density: ImportedDensity

    def __init__(self, density: ImportedDensity, description: Description) -> None:
        PriorPath.__init__(self, density)
        self._parameters, self._description = description.parameters, description.to_json()
        self.names = description.names()

    def check(self) -> None:
        """The importer has made its checks."""

    def defaults(self) -> Defaults:
        usual, most = super().defaults(), max(1, _BATCH_STATISTICS // len(self.names))
        return usual._replace(batch_particles=min(usual.batch_particles, most))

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
            return found | {"the variables' values": self.density.joint.values(possible)}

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

    def _show(self, point: Floats) -> str:
        ends = np.cumsum([variable.size for variable in self._parameters])
        parts = np.split(self.density.joint.values(point[None]), ends, axis=1)
        named = zip(self._parameters, parts, strict=False)
        return show({v.name: part.reshape(1, *v.shape) for v, part in named}, 0)
