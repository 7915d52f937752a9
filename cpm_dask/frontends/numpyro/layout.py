"""Where a NumPyro model's latent sites lie in a point."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from cpm_dask.errors import ModelError
from cpm_dask.frontends.imported.joint_density import Coordinates
from cpm_dask.frontends.imported.simplexes import Sticks
from cpm_dask.frontends.numpyro import sites


class Layout:
    """The continuous sites come first. `summed` names those that are enumerated, and have none."""

    def __init__(self, trace: Mapping[str, sites.Site], summed: list[str]) -> None:
        self.summed = summed
        self.latent = {n: s for n, s in trace.items() if sites.is_latent(s) and n not in summed}
        if not self.latent:
            raise ModelError("The model has no latent site, so there is nothing to estimate.")
        order = sorted(self.latent, key=lambda name: sites.is_discrete(self.latent[name]))
        self._shapes = {name: _free_shape(self.latent[name]) for name in order}
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        self.width = sum(sizes)
        columns = np.split(np.arange(self.width), np.cumsum(sizes))
        self.columns = dict(zip(order, columns, strict=False))
        self._depth = max(len(s["fn"].batch_shape) for s in trace.values() if s["type"] == "sample")

    def split(self, point: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The continuous sites' unconstrained values, and the discrete sites' values."""
        free, discrete = {}, {}
        for name, site in self.latent.items():
            part = point[self.columns[name]].reshape(self._shapes[name])
            if sites.is_discrete(site):
                discrete[name] = part.astype(jnp.result_type(site["value"]))
            else:
                free[name] = part
        return free, discrete

    def join(self, trace: Mapping[str, sites.Site]) -> Any:
        """The point of a trace."""
        parts = [
            site["value"]
            if sites.is_discrete(site)
            else biject_to(site["fn"].support).inv(site["value"])
            for site in (trace[name] for name in self._shapes)
        ]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

    def enumerated(self, model: Callable[[], Any]) -> Any:
        """The model with an axis of its own for each summed site."""
        from numpyro.contrib.funsor import enum

        return enum(model, -self._depth - 1)

    def coordinates(self, unbounded: set[str]) -> Coordinates:
        """`unbounded` names the discrete sites whose bounds depend on other sites."""
        owners, is_transformed, bounds = [], [np.zeros(0, bool)], [np.empty((0, 2))]
        shapes = dict[str, Any]()
        for name, shape in self._shapes.items():
            site = self.latent[name]
            full = np.shape(site["value"])
            is_simplex = sites.elementwise(site["fn"].support) is constraints.simplex
            shapes[name] = (full, Sticks(full[-1])) if is_simplex else (shape, None)
            owners += [name] * math.prod(shape)
            if not sites.is_discrete(site):
                is_transformed.append(sites.transformed_coordinates(site, shape))
                continue
            ends = [-np.inf, np.inf] if name in unbounded else sites.bounds_of(site["fn"].support)
            bounds.append(np.column_stack([np.broadcast_to(end, shape).ravel() for end in ends]))
        return Coordinates(tuple(owners), np.concatenate(is_transformed), np.vstack(bounds), shapes)


def _free_shape(site: sites.Site) -> tuple[int, ...]:
    shape = np.shape(site["value"])
    return tuple(
        shape if sites.is_discrete(site) else biject_to(site["fn"].support).inverse_shape(shape)
    )
