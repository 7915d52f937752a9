"""What a NumPyro model holds, found by tracing it."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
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

from cpm_dask.density.calls import call
from cpm_dask.errors import ModelError
from cpm_dask.frontends.description import Description, derived_that_fit, unsupported
from cpm_dask.frontends.imported.model import ImportedModel
from cpm_dask.frontends.imported.program import PRIOR_DRAWS, NoStart, Reading, assemble
from cpm_dask.frontends.numpyro import effects, evidence, sites
from cpm_dask.frontends.numpyro.call import Call
from cpm_dask.frontends.numpyro.compiled import double_precision
from cpm_dask.frontends.numpyro.functions import Functions
from cpm_dask.frontends.numpyro.layout import Layout
from cpm_dask.frontends.numpyro.observations import NumPyroObservations
from cpm_dask.frontends.numpyro.original import NumPyroOriginal
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.data_digest import describe_data

#: A block of points has about this many values at its sites, within these limits on its points.
_BLOCK_VALUES, _SMALLEST_BLOCK, _LARGEST_BLOCK = 2**15, 8, 128
Trace = dict[str, sites.Site]


def read_model(given: Call) -> ImportedModel:
    """`from_numpyro`."""
    if not callable(function := given.function):
        raise ModelError(f"from_numpyro takes a function and its arguments, not {function!r}.")
    with reading_a_model():
        return Reader(given).imported()


@contextmanager
def reading_a_model() -> Iterator[None]:
    """The settings under which a `Reader` works."""
    device = jax.default_device(jax.devices("cpu")[0])
    with double_precision(), device, effects.circles_kept(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        yield


def _trace(model: Callable[[], Any], key: Any, fill: Callable[[sites.Site], Any]) -> Trace:
    """`fill` gives a continuous site its value, or None to leave that to the prior."""

    def substitute(site: sites.Site) -> Any:
        sites.require_supported(site)
        return fill(site) if sites.is_latent(site) and not sites.is_discrete(site) else None

    with numpyro.validation_enabled(False):  # Another point may have valid parameters.
        filled = handlers.substitute(handlers.seed(model, key), substitute_fn=substitute)
        return dict(handlers.trace(filled).get_trace())


def _placed(site: sites.Site, free: Callable[[tuple[int, ...]], Any] = jnp.zeros) -> Any:
    """A value from `free` on the unconstrained scale: by default, the middle."""
    law, sample_shape = site["fn"], site["kwargs"].get("sample_shape") or ()
    transform = biject_to(law.support)
    return transform(free(transform.inverse_shape((*sample_shape, *law.shape()))))


def _has_sampler(site: sites.Site) -> bool:
    try:
        draw = jax.eval_shape(site["fn"].sample, jax.random.key(0))
    except Exception:  # It has none, or one that needs a package which is not here.
        return False
    return bool(draw.shape == site["fn"].shape())


class Reader:
    """Of a model with the user's own arguments."""

    def __init__(self, given: Call) -> None:
        self._given, self._widened = given, given.widened()
        self._twins = effects.imputed_sites(self._first_trace(self._widened.model(), _placed))
        self._model = self._model_for(self._widened, (), ())
        self._sites = self._first_trace(self._model, _placed)
        self._layout = Layout(self._sites, self._summed())
        self._sources = self._dependence()

    def _model_for(self, given: Call, names: Sequence[str], values: Sequence[Any]) -> Any:
        changed = given.with_data(dict(zip(names, values, strict=True)))
        return effects.Imputed(changed.model(), self._twins)

    def imported(self) -> ImportedModel:
        """With its data built into its programs."""
        try:
            return assemble(self.readings({}))
        except NoStart:
            raise ModelError(
                f"The log density of {self._impossible_terms()} is -inf or NaN at the initial "
                "point, and so is the model's at every draw of the prior."
            ) from None

    def observations(self) -> NumPyroObservations:
        """For ArviZ."""
        return NumPyroObservations(self._model, self._sites, self._layout.summed)

    def priors_depend_on(self, data: Mapping[str, Any]) -> bool:
        """Whether these arguments have a say in the prior's draws."""

        def draw(**traced: Any) -> Any:
            model = self._model_for(self._widened, list(traced), list(traced.values()))
            return self._draw(model, jax.random.key(0))

        return bool(eval_provenance(draw, **data))

    def _first_trace(self, model: Callable[[], Any], fill: Callable[[sites.Site], Any]) -> Trace:
        def run() -> Trace | ModelError:
            try:
                return _trace(model, jax.random.key(0), fill)
            except ModelError as refusal:  # It is ours, and not the model's.
                return refusal

        if isinstance(trace := call("The model", run), ModelError):
            raise trace
        for site in trace.values():
            sites.require_supported(site)
        return dict(trace)

    def _summed(self) -> list[str]:
        """The sites that the user wants summed out, if NumPyro can."""
        summed = [name for name, site in self._sites.items() if sites.is_enumerated(site)]
        if not summed:
            return []
        try:
            util._validate_model(self._sites, plate_warning="error")
        except ValueError as error:
            warnings.warn(f'"{summed[0]}" is sampled, and not summed out. {error}', stacklevel=5)
            return []
        if find_spec("funsor") is None:
            raise ModelError(f'To sum out the site "{summed[0]}": pip install funsor.')
        return summed

    def _impossible_terms(self) -> str:
        """The names of the sites whose density is zero at the initial point."""
        samples = [site for site in self._sites.values() if site["type"] == "sample"]
        with numpyro.validation_enabled():
            levels = {site["name"]: site["fn"].log_prob(site["value"]) for site in samples}
        found = [name for name, level in levels.items() if not np.isfinite(level).all()]
        return ", ".join(f'"{name}"' for name in found) or "a site"

    def _varying(self, kind: str) -> set[str]:
        return {name for (name, part), sources in self._sources.items() if part == kind and sources}

    def readings(self, data: Mapping[str, Any]) -> Iterator[Reading]:
        """Trace the functions and compile them: with every rewrite, and then with fewer.

        They take any `data` of these names and shapes as further arguments.
        """
        layout, latent = self._layout, self._layout.latent
        no_evidence, may_be_improper = self._missing_evidence()
        description = self.description(no_evidence)
        description.names()  # It refuses a model that is too large, before any compiling.
        coordinates = layout.coordinates(self._varying("bounds"))
        shown = [variable.name for variable in (*description.parameters, *description.derived)]
        original = call(
            "The model", NumPyroOriginal, self._given.model(), layout, self._twins, shown
        )
        start, draws = np.array(layout.join(self._sites)), self._draws()
        custom = [
            name
            for name, site in latent.items()
            if any(map(sites.is_custom, sites.laws(site["fn"])))
            and not sites.is_discrete(site)
            and _has_sampler(site)
        ]
        recentred = [n for n in latent if n in self._varying("scale") and not layout.summed]
        attempts = [(self._widened, recentred)] if recentred else []
        for given, scaled in [*attempts, (self._widened, []), (self._given, [])]:
            hierarchy = np.concatenate([np.arange(0), *(layout.columns[n] for n in scaled)])
            model_for = partial(self._model_for, given, list(data))
            density = Functions(model_for, layout, set(self._sites), scaled, shown).compile(
                self._block(), len(hierarchy), coordinates.size, list(data.values())
            )
            is_centred = bool((self._varying("law") | self._varying("scale")) - set(scaled))
            yield Reading(
                density, coordinates, description, original, start, draws, hierarchy, custom,
                may_be_improper, is_centred, self.observations(),
            )  # fmt: skip

    def _block(self) -> int:
        values = sum(np.size(s["value"]) for s in self._sites.values() if s["type"] == "sample")
        size = 2 ** int(math.log2(_BLOCK_VALUES / values))
        return int(np.clip(size, _SMALLEST_BLOCK, _LARGEST_BLOCK))

    def _missing_evidence(self) -> tuple[str | None, bool]:
        scattered = partial(_placed, free=np.random.default_rng(0).standard_normal)
        every = list(self._first_trace(self._model, scattered).values())
        for site in filter(sites.is_latent, every):
            if any(map(evidence.is_cut_off, sites.laws(site["fn"]))):
                warnings.warn(
                    f'NumPyro confines the mixture "{site["name"]}" to {site["fn"].support}, and '
                    "so does this run. Its components reach further: to keep all of them, give "
                    "MixtureGeneral a support that holds them all.",
                    stacklevel=6,
                )
        return evidence.missing_evidence(every, self._varying("observed"))

    def description(self, no_evidence: str | None) -> Description:
        """Of the variables and the data."""
        every = list(self._sites.values())
        names = {site["name"] for site in every if site["type"] != "plate"}
        derived = [sites.variable_of(s, names) for s in every if s["type"] == "deterministic"]
        for variable in derived:
            if self._sources[variable.name, "value"] & set(self._layout.summed):
                raise unsupported(variable.name, "it depends on a site that is summed out")
        kept = derived_that_fit(derived)
        observed = [s for s in every if s.get("is_observed") and not sites.is_factor(s)]
        data = [sites.observed_data(site) for site in observed]
        vectors = [
            values
            for site, values in zip(observed, data, strict=True)
            if sites.layers(site["fn"])[-1].event_dim == 1
        ]
        return Description(
            parameters=[sites.variable_of(site, names) for site in self._layout.latent.values()],
            derived=kept,
            entries=describe_data(data, vectors),
            no_evidence=no_evidence,
            left_out=[variable.name for variable in derived if variable not in kept],
        )

    def _draw(self, model: Callable[[], Any], key: Any) -> Any:
        trace = _trace(model, key, lambda site: None if _has_sampler(site) else _placed(site))
        return self._layout.join(trace)

    def _draws(self) -> Floats:
        keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
        return np.array(jax.jit(partial(jax.lax.map, partial(self._draw, self._model)))(keys))

    def _dependence(self) -> dict[tuple[str, str], frozenset[str]]:
        """The sites on which each site's parts depend. It refuses one that cannot be traced."""
        parts = effects.Parts(self._model, self._sites)

        def run(**values: Any) -> dict[tuple[str, str], Any]:
            with numpyro.validation_enabled():
                handlers.substitute(handlers.seed(parts, 0), data=values)()
            return parts.found

        names = (*self._layout.latent, *self._layout.summed)
        try:
            return dict(eval_provenance(run, **{n: self._sites[n]["value"] for n in names}))
        except Exception as error:
            waiting = (n for n, s in self._sites.items() if s["type"] != "plate")
            name = next((name for name in waiting if name not in parts.done), names[-1])
            reason = f"JAX cannot trace the model up to it. {type(error).__name__}: {error}"
            raise unsupported(name, reason) from error
