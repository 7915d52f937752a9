"""A NumPyro model's log density, gradient and sites, as functions of one point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer import util

from cpm_dask.frontends.imported.joint_density import MANY_DISCRETE
from cpm_dask.frontends.imported.program import CompiledDensity
from cpm_dask.frontends.numpyro import effects
from cpm_dask.frontends.numpyro.compiled import JaxProgram
from cpm_dask.frontends.numpyro.layout import Layout


class Functions:
    """What the compiled programs compute, with the sites in `scaled` recentred."""

    def __init__(
        self,
        model: Callable[[], Any],
        layout: Layout,
        own_sites: set[str],
        scaled: list[str],
        shown: list[str],
    ) -> None:
        self._model, self._layout = effects.WholeJacobians(model, own_sites), layout
        self._scaled, self._shown = scaled, shown

    def compile(self, block: int, recentred: int, size: int) -> CompiledDensity:
        """For blocks of so many points, with so many recentred and continuous coordinates."""
        shapes: list[tuple[int, ...]] = [(block, self._layout.width), (2, recentred)]

        def gradient(point: Any, centring: Any) -> Any:
            value, slopes = jax.value_and_grad(self._log_density)(point, centring)
            return jnp.append(slopes[:size], value)

        has_factors = self._layout.width - size >= MANY_DISCRETE and not self._layout.summed
        return CompiledDensity(
            JaxProgram("the model's log density", lambda *x: self._log_density(*x)[None], shapes),
            _if_differentiable(gradient, shapes) if size else None,
            JaxProgram("the model's variables", self._values, shapes),
            np.zeros(shapes[1]),
            gradient_has_value=True,
            factors_program=JaxProgram("the model's factors", self._factors, shapes)
            if has_factors
            else None,
        )

    def _bound(self, point: Any, centring: Any) -> tuple[effects.Recentred, dict[str, Any]]:
        """The model with its discrete and recentred sites set, and the others' coordinates."""
        free, discrete = self._layout.split(point)
        coordinates, used = {}, 0
        for name in self._scaled:
            part = free.pop(name)
            coordinates[name] = part, *centring[:, used : (used := used + part.size)]
        return effects.Recentred(handlers.condition(self._model, discrete), coordinates), free

    def _log_density(self, point: Any, centring: Any) -> Any:
        recentred, free = self._bound(point, centring)
        model, is_summed = handlers.seed(recentred, 0), bool(self._layout.summed)
        model = self._layout.enumerated(model) if is_summed else model
        with numpyro.validation_enabled():  # Else a value outside its support has some density.
            level = -util.potential_energy(model, (), {}, free, enum=is_summed)
        return jnp.where(recentred.are_scales_positive(), level, -jnp.inf)

    def _traced(self, point: Any, centring: Any) -> tuple[effects.Recentred, dict[str, Any]]:
        recentred, free = self._bound(point, centring)
        constrain = partial(util._unconstrain_reparam, free)
        model = handlers.substitute(handlers.seed(recentred, 0), substitute_fn=constrain)
        return recentred, handlers.trace(model).get_trace()

    def _factors(self, point: Any, centring: Any) -> Any:
        parts = []
        with numpyro.validation_enabled():
            for site in self._traced(point, centring)[1].values():
                if site["type"] == "sample":
                    scale = 1.0 if site["scale"] is None else site["scale"]
                    parts.append(jnp.ravel(scale * site["fn"].log_prob(site["value"])))
        return jnp.concatenate(parts).astype(float)

    def _values(self, point: Any, centring: Any) -> Any:
        recentred, trace = self._traced(point, centring)
        frames = [recentred.frames[name][part] for part in (0, 1) for name in self._scaled]
        parts = [*(trace[name]["value"] for name in self._shown), *frames]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


def _if_differentiable(gradient: Any, shapes: list[tuple[int, ...]]) -> JaxProgram | None:
    """JAX has no reverse gradient of a while loop, for one."""
    try:
        return JaxProgram("the model's gradient", gradient, shapes)
    except (ValueError, NotImplementedError):
        return None
