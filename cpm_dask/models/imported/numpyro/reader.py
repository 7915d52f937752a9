"""A NumPyro model's log density, gradient and sites, as functions of one point."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import util
from numpyro.ops.provenance import eval_provenance

from cpm_dask.errors import ModelError
from cpm_dask.models.imported.density import Coordinates
from cpm_dask.models.imported.description import Description, derived_that_fit
from cpm_dask.models.imported.model import ImportedModel
from cpm_dask.models.imported.numpyro import sites
from cpm_dask.models.imported.numpyro.compiled import JaxProgram, double_precision
from cpm_dask.models.imported.program import (
    PRIOR_DRAWS,
    CompiledDensity,
    NoStart,
    Reading,
    assemble,
)
from cpm_dask.models.user.calls import call
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.data_digest import data_digest

#: A block of points has about this many values at its sites, within these limits on its points.
_BLOCK_VALUES, _SMALLEST_BLOCK, _LARGEST_BLOCK = 2**15, 8, 128


def read_model(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> ImportedModel:
    """`from_numpyro`."""
    if not callable(function):
        raise ModelError(f"from_numpyro takes a function and its arguments, not {function!r}.")
    with double_precision(), jax.default_device(jax.devices("cpu")[0]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        args, kwargs = jax.tree.map(_widened, (args, kwargs))
        reader = _Reader(sites.Unmasked(partial(function, *args, **kwargs)))
        try:
            return assemble(reader.read())
        except NoStart:
            raise ModelError(
                f"The log density of {reader.impossible_terms()} is -inf or NaN at the initial "
                "point, and so is the model's at every draw of the prior."
            ) from None


def _widened(value: Any) -> Any:
    """Data in single precision would round all that is computed from them alone."""
    is_single = isinstance(value, jax.Array | np.ndarray) and value.dtype == np.float32
    return value.astype(np.float64) if is_single else value


def _zero_without_sampler(site: sites.Site, is_drawn: bool) -> Any:
    """For `substitute`: the middle of the unconstrained scale, or None to leave it to the prior."""
    if not sites.is_latent(site) or sites.is_discrete(site):
        return None
    law, sample_shape = site["fn"], site["kwargs"].get("sample_shape") or ()
    if is_drawn:
        try:
            jax.eval_shape(law.sample, jax.random.key(0))
        except NotImplementedError:
            pass
        else:
            return None
    sites.require_supported(site)
    transform = biject_to(law.support)
    return transform(jnp.zeros(transform.inverse_shape((*sample_shape, *law.shape()))))


class _Reader:
    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        self._sites: dict[str, sites.Site] = call(
            "The model", self._trace, jax.random.key(0), False
        )
        for site in self._sites.values():
            sites.require_supported(site)
        self._summed = [name for name, site in self._sites.items() if sites.is_enumerated(site)]
        if self._summed and find_spec("funsor") is None:
            raise ModelError(f'To sum out the site "{self._summed[0]}": pip install funsor.')
        latent = {
            name: site
            for name, site in self._sites.items()
            if sites.is_latent(site) and name not in self._summed
        }
        if not latent:
            raise ModelError("The model has no latent site, so there is nothing to estimate.")
        self._latent = latent
        self._order = sorted(latent, key=lambda name: sites.is_discrete(latent[name]))
        self._shapes = {name: _free_shape(latent[name]) for name in self._order}
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        self._columns = dict(
            zip(self._order, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )
        self._width = sum(sizes)
        self._scaled: list[str] = []

    def _trace(self, key: Any, is_drawn: bool) -> dict[str, sites.Site]:
        fill = partial(_zero_without_sampler, is_drawn=is_drawn)
        model = handlers.substitute(handlers.seed(self._model, key), substitute_fn=fill)
        return dict(handlers.trace(model).get_trace())

    def _unconstrain(self, trace: dict[str, sites.Site]) -> Any:
        parts = [
            site["value"]
            if sites.is_discrete(site)
            else biject_to(site["fn"].support).inv(site["value"])
            for site in (trace[name] for name in self._order)
        ]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

    def impossible_terms(self) -> str:
        """The names of the sites whose density is zero at the initial point."""
        samples = [site for site in self._sites.values() if site["type"] == "sample"]
        found = [s["name"] for s in samples if not np.isfinite(s["fn"].log_prob(s["value"])).all()]
        return ", ".join(f'"{name}"' for name in found) or "a site"

    def read(self) -> Reading:
        """Trace the functions, and compile them."""
        every, latent = list(self._sites.values()), self._latent
        varying, depends_on_summed = self._dependence()
        no_evidence, may_be_improper = sites.missing_evidence(every)
        names = {site["name"] for site in every if site["type"] != "plate"}
        derived = [sites.variable_of(s, names) for s in every if s["type"] == "deterministic"]
        if depends_on_summed:
            raise ModelError(
                f'The site "{depends_on_summed[0]}" is not supported: it depends on a site that is '
                "summed out."
            )
        kept = derived_that_fit(derived)
        observed = [s["value"] for s in every if s.get("is_observed") and not sites.is_factor(s)]
        description = Description(
            parameters=[sites.variable_of(site, names) for site in latent.values()],
            derived=kept,
            observed=data_digest(*observed) if observed else None,
            no_evidence=no_evidence,
            left_out=[variable.name for variable in derived if variable not in kept],
        )
        description.names()  # It refuses a model that is too large, before any compiling.
        coordinates = self._coordinates(varying)
        self._scaled = [name for name in latent if (name, "scale") in varying and not self._summed]
        hierarchy = np.concatenate([np.arange(0), *(self._columns[n] for n in self._scaled)])
        values = sum(np.size(site["value"]) for site in every if site["type"] == "sample")
        block = int(
            np.clip(2 ** int(math.log2(_BLOCK_VALUES / values)), _SMALLEST_BLOCK, _LARGEST_BLOCK)
        )
        shapes: list[tuple[int, ...]] = [(block, self._width), (2, len(hierarchy))]
        shown = [variable.name for variable in (*description.parameters, *kept)]

        def gradient(point: Any, centring: Any) -> Any:
            return jax.grad(self._log_density)(point, centring)[: coordinates.size]

        density = CompiledDensity(
            JaxProgram("the model's log density", lambda *x: self._log_density(*x)[None], shapes),
            _if_differentiable(gradient, shapes) if coordinates.size else None,
            JaxProgram("the model's variables", partial(self._values, shown), shapes),
            np.zeros(shapes[1]),
        )
        start = np.array(self._unconstrain(self._sites))
        is_centred = any(
            (name, "law") in varying or (name, "scale") in varying
            for name in set(latent) - set(self._scaled)
        )
        return Reading(
            density, coordinates, description, start, self._draws(), hierarchy, may_be_improper,
            is_centred,
        )  # fmt: skip

    def _draws(self) -> Floats:
        def draw(key: Any) -> Any:
            return self._unconstrain(self._trace(key, is_drawn=True))

        keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
        return np.array(jax.jit(partial(jax.lax.map, draw))(keys))

    def _dependence(self) -> tuple[set[tuple[str, str]], list[str]]:
        """Which site's "law", "scale" and "bounds" vary with other sites, by tracing the model.

        Also the deterministic sites that vary with one that is summed out.
        """

        def parts(**values: Any) -> dict[tuple[str, str], Any]:
            model = handlers.substitute(handlers.seed(self._model, 0), data=values)
            trace, found = handlers.trace(model).get_trace(), {}
            for name, site in trace.items():
                if site["type"] == "deterministic":
                    found[name, "value"] = site["value"]
                elif name in self._latent and sites.is_discrete(site):
                    found[name, "bounds"] = sum(
                        map(jnp.sum, map(jnp.asarray, sites.discrete_bounds(site)))
                    )
                elif name in self._latent:
                    if (law := sites.location_scale(site)) is None:
                        found[name, "law"] = site["fn"].log_prob(self._sites[name]["value"])
                    else:
                        found[name, "scale"] = jnp.asarray(law.scale)
            return found

        values = {name: self._sites[name]["value"] for name in (*self._latent, *self._summed)}
        sources = call("The model", partial(eval_provenance, parts, **values))
        varying = {key for key, names in sources.items() if names}
        summed = [
            name
            for (name, kind), names in sources.items()
            if kind == "value" and names & set(self._summed)
        ]
        return varying, summed

    def _coordinates(self, varying: set[tuple[str, str]]) -> Coordinates:
        owners, is_transformed, bounds = [], [np.zeros(0, bool)], [np.empty((0, 2))]
        for name, shape in self._shapes.items():
            site = self._latent[name]
            owners += [name] * math.prod(shape)
            if not sites.is_discrete(site):
                is_transformed.append(sites.transformed_coordinates(site, shape))
                continue
            ends = [-np.inf, np.inf] if (name, "bounds") in varying else sites.discrete_bounds(site)
            bounds.append(np.column_stack([np.broadcast_to(end, shape).ravel() for end in ends]))
        return Coordinates(tuple(owners), np.concatenate(is_transformed), np.vstack(bounds))

    def _bound(self, point: Any, centring: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """The model with its discrete sites set; the other sites' coordinates; the recentrings."""
        free, discrete, recentred, used = {}, {}, {}, 0
        for name in self._latent:
            columns, site = self._columns[name], self._latent[name]
            part = point[columns].reshape(self._shapes[name])
            if sites.is_discrete(site):
                discrete[name] = part.astype(jnp.result_type(site["value"]))
            elif name in self._scaled:
                free[sites.free_name(name)] = part
                recentred[name] = sites.Recentred(
                    *centring[:, used : (used := used + len(columns))]
                )
            else:
                free[name] = part
        model = handlers.reparam(handlers.condition(self._model, data=discrete), config=recentred)
        return handlers.seed(model, 0), free, recentred

    def _log_density(self, point: Any, centring: Any) -> Any:
        model, free, _ = self._bound(point, centring)
        if self._summed:
            from numpyro.contrib.funsor import enum

            depth = max(
                len(s["fn"].batch_shape) for s in self._sites.values() if "is_observed" in s
            )
            model = enum(model, -depth - 1)
        with numpyro.validation_enabled():  # Else a value outside its support has some density.
            return -util.potential_energy(model, (), {}, free, enum=bool(self._summed))

    def _values(self, shown: list[str], point: Any, centring: Any) -> Any:
        model, free, recentred = self._bound(point, centring)
        constrain = partial(util._unconstrain_reparam, free)
        trace = handlers.trace(handlers.substitute(model, substitute_fn=constrain)).get_trace()
        frames = [change.frame[part] for part in (0, 1) for change in recentred.values()]
        parts = [*(trace[name]["value"] for name in shown), *frames]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


def _free_shape(site: sites.Site) -> tuple[int, ...]:
    shape = np.shape(site["value"])
    return tuple(
        shape if sites.is_discrete(site) else biject_to(site["fn"].support).inverse_shape(shape)
    )


def _if_differentiable(gradient: Any, shapes: list[tuple[int, ...]]) -> JaxProgram | None:
    """JAX has no reverse gradient of a while loop, for one."""
    try:
        return JaxProgram("the model's gradient", gradient, shapes)
    except (ValueError, NotImplementedError):
        return None
