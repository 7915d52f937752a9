"""A NumPyro model's log density, gradient and sites, as functions of one point."""

from collections.abc import Callable, Sequence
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
    """What the compiled programs compute, with the sites in `scaled` recentred.

    `model_for` gives the model with the data that are the programs' further arguments.
    """

    def __init__(
        self,
        model_for: Callable[[Sequence[Any]], Callable[[], Any]],
        layout: Layout,
        own_sites: set[str],
        scaled: list[str],
        shown: list[str],
    ) -> None:
        self._model_for, self._layout, self._own_sites = model_for, layout, own_sites
        self._scaled, self._shown = scaled, shown

    def compile(
        self, block: int, recentred: int, size: int, data: Sequence[Any]
    ) -> CompiledDensity:
        """For blocks of so many points, with so many recentred and continuous coordinates."""
        examples = [np.zeros((block, self._layout.width)), np.zeros((2, recentred)), *data]

        def gradient(point: Any, centring: Any, *data: Any) -> Any:
            value, slopes = jax.value_and_grad(self._log_density)(point, centring, *data)
            return jnp.append(slopes[:size], value)

        has_factors = self._layout.width - size >= MANY_DISCRETE and not self._layout.summed
        return CompiledDensity(
            JaxProgram("the model's log density", lambda *x: self._log_density(*x)[None], examples),
            _if_differentiable(gradient, examples) if size else None,
            JaxProgram("the model's variables", self._values, examples),
            examples[1],
            gradient_has_value=True,
            factors_program=JaxProgram("the model's factors", self._factors, examples)
            if has_factors
            else None,
        )

    def _bound(
        self, point: Any, centring: Any, *data: Any
    ) -> tuple[effects.Recentred, dict[str, Any]]:
        """The model with its discrete and recentred sites set, and the others' coordinates."""
        free, discrete = self._layout.split(point)
        coordinates, used = {}, 0
        for name in self._scaled:
            part = free.pop(name)
            coordinates[name] = part, *centring[:, used : (used := used + part.size)]
        model = effects.WholeJacobians(self._model_for(data), self._own_sites)
        return effects.Recentred(handlers.condition(model, discrete), coordinates), free

    def _log_density(self, point: Any, centring: Any, *data: Any) -> Any:
        recentred, free = self._bound(point, centring, *data)
        model, is_summed = handlers.seed(recentred, 0), bool(self._layout.summed)
        model = self._layout.enumerated(model) if is_summed else model
        with numpyro.validation_enabled():  # Else a value outside its support has some density.
            level = -util.potential_energy(model, (), {}, free, enum=is_summed)
        return jnp.where(recentred.are_scales_positive(), level, -jnp.inf)

    def _traced(
        self, point: Any, centring: Any, *data: Any
    ) -> tuple[effects.Recentred, dict[str, Any]]:
        recentred, free = self._bound(point, centring, *data)
        constrain = partial(util._unconstrain_reparam, free)
        model = handlers.substitute(handlers.seed(recentred, 0), substitute_fn=constrain)
        return recentred, handlers.trace(model).get_trace()

    def _factors(self, point: Any, centring: Any, *data: Any) -> Any:
        parts = []
        with numpyro.validation_enabled():
            for site in self._traced(point, centring, *data)[1].values():
                if site["type"] == "sample":
                    scale = 1.0 if site["scale"] is None else site["scale"]
                    parts.append(jnp.ravel(scale * site["fn"].log_prob(site["value"])))
        return jnp.concatenate(parts).astype(float)

    def _values(self, point: Any, centring: Any, *data: Any) -> Any:
        recentred, trace = self._traced(point, centring, *data)
        frames = [recentred.frames[name][part] for part in (0, 1) for name in self._scaled]
        parts = [*(trace[name]["value"] for name in self._shown), *frames]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


def _if_differentiable(gradient: Any, examples: list[Any]) -> JaxProgram | None:
    """JAX has no reverse gradient of a while loop, for one."""
    try:
        return JaxProgram("the model's gradient", gradient, examples)
    except (ValueError, NotImplementedError):
        return None
