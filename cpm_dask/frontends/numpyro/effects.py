"""The effect handlers that the importer puts around a model.

Each changes messages in place. A site that it made would pass through the user's own handlers,
which may rename, mask or scale it.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.infer.reparam import CircularReparam
from numpyro.primitives import Messenger

from cpm_dask.frontends.imported.centring import shrinkage
from cpm_dask.frontends.numpyro.sites import (
    Site,
    bounds_of,
    is_discrete,
    is_latent,
    layers,
    location_scale,
)


class Recentred(Messenger):  # type: ignore[misc]
    """Set sites from their coordinates u of `centring`. `coordinates` has each one's u, λ and η."""

    def __init__(self, model: Callable[[], Any], coordinates: Mapping[str, Any]) -> None:
        super().__init__(model)
        self._coordinates = coordinates
        #: Each site's loc and scale, once the model has run.
        self.frames: dict[str, tuple[Any, Any]] = {}

    def process_message(self, message: Site) -> None:
        if message["type"] != "sample" or message["name"] not in self._coordinates:
            return
        law, shape = layers(message["fn"])[-1], message["fn"].shape()
        loc, scale = jnp.broadcast_to(law.loc, shape), jnp.broadcast_to(law.scale, shape)
        free, precision, pull = (part.reshape(shape) for part in self._coordinates[message["name"]])
        factor, shift = shrinkage(loc, scale, precision, pull)
        kind = dist.Normal if isinstance(law, dist.LogNormal) else type(law)
        others = (law.df,) if isinstance(law, dist.StudentT) else ()
        standard = kind(*others, -shift, 1 / factor).to_event(message["fn"].event_dim)
        value = loc + scale * factor * (free + shift)
        value = jnp.exp(value) if isinstance(law, dist.LogNormal) else value
        message.update(fn=_Given(standard.log_prob(free), shape), value=value, is_observed=True)
        self.frames[message["name"]] = loc, scale

    def are_scales_positive(self) -> Any:
        """The law of u does not depend on the scale's sign, as the site's own does."""
        return jnp.all(jnp.array([jnp.all(scale > 0) for _, scale in self.frames.values()]))


class _Given(dist.Distribution):  # type: ignore[misc]
    """A log density that has been computed already."""

    def __init__(self, log_density: Any, shape: tuple[int, ...]) -> None:
        super().__init__(shape, validate_args=False)
        self._log_density = log_density

    def log_prob(self, value: Any) -> Any:
        return self._log_density


class ObservedInJax(Messenger):  # type: ignore[misc]
    """NumPyro cannot check data in NumPy's arrays against bounds that depend on a parameter."""

    def process_message(self, message: Site) -> None:
        if message["type"] == "sample" and message["is_observed"]:
            with jax.ensure_compile_time_eval():
                message["value"] = jnp.asarray(message["value"])


@contextmanager
def circles_kept() -> Iterator[None]:
    """Make `CircularReparam` leave its site as it is.

    It unrolls an angle onto the whole line, where its mass is infinite. No handler outside it can
    see the site that it replaced.
    """
    with mock.patch.object(CircularReparam, "__call__", lambda _, name, fn, obs: (fn, obs)):
        yield


class WholeJacobians(Messenger):  # type: ignore[misc]
    """Undo the user's masks and scales on the factors that NumPyro adds for its transforms."""

    def __init__(self, model: Callable[[], Any], own_sites: Collection[str]) -> None:
        super().__init__(model)
        self._own_sites = own_sites

    def process_message(self, message: Site) -> None:
        if message["type"] == "sample" and message["name"] not in self._own_sites:
            message.update(fn=unmasked(message["fn"])[0], scale=None, plate_to_scale={})


def unmasked(law: Any) -> tuple[Any, Any]:
    """A distribution without the masks on its batch, and where they leave it a density."""
    inner, mask = law, True
    while isinstance(inner, dist.MaskedDistribution | dist.ExpandedDistribution):
        inner, mask = inner.base_dist, mask & getattr(inner, "_mask", True)
    return (law if mask is True else inner.expand(law.batch_shape)), mask


def imputed_sites(trace: Mapping[str, Site]) -> dict[str, str]:
    """The latent sites that `obs_mask` made, each with its observed twin.

    The two have one distribution and masks that do not overlap, and the next site joins them.
    """
    found, every = {}, [site for site in trace.values() if site["type"] != "plate"]
    for (observed, latent), (_, joined) in pairwise(pairwise(every)):
        if observed.get("is_observed") and is_latent(latent) and joined["type"] == "deterministic":
            (law, is_seen), (twin, is_missing) = unmasked(observed["fn"]), unmasked(latent["fn"])
            leaves = [jax.tree.leaves(layers(part)[-1]) for part in (law, twin)]
            if law.shape() != twin.shape() or law.shape() != np.shape(joined["value"]):
                continue
            is_twin = type(layers(law)[-1]) is type(layers(twin)[-1]) and all(
                np.array_equal(*pair) for pair in zip(*leaves, strict=True)
            )
            is_equal = np.asarray(joined["value"] == latent["value"])
            is_used = is_equal.reshape(*law.batch_shape, -1).all(axis=-1)
            if (
                is_twin
                and not np.any(is_seen & is_missing)
                and np.all(is_used | ~np.asarray(is_missing))
            ):
                found[latent["name"]] = observed["name"]
    return found


class Imputed(Messenger):  # type: ignore[misc]
    """Give their own law, unscaled, to the elements that `obs_mask` makes and never uses.

    They have no density otherwise. With one that integrates to 1, nothing else changes.
    """

    def __init__(self, model: Callable[[], Any], twins: Mapping[str, str]) -> None:
        super().__init__(model)
        self._twins = twins
        self._is_seen: dict[str, Any] = {}

    def process_message(self, message: Site) -> None:
        if message["type"] != "sample":
            return
        if message["name"] in self._twins.values():
            self._is_seen[message["name"]] = unmasked(message["fn"])[1]
        elif message["name"] in self._twins:
            law, is_missing = unmasked(message["fn"])
            is_unused = self._is_seen[self._twins[message["name"]]]
            counts = is_unused | is_missing
            is_whole = not isinstance(counts, jax.core.Tracer) and np.all(counts)
            message["fn"] = law if is_whole else law.mask(counts)
            if message["scale"] is not None:
                message["scale"] = jnp.where(is_unused, 1.0, message["scale"])


class Parts(Messenger):  # type: ignore[misc]
    """Collect, by site, what may depend on other sites."""

    def __init__(self, model: Callable[[], Any], first: Mapping[str, Site]) -> None:
        super().__init__(model)
        self._first = first
        self.found: dict[tuple[str, str], Any] = {}
        self.done: set[str] = set()

    def postprocess_message(self, site: Site) -> None:
        name = site.get("name", "")
        if site["type"] == "deterministic":
            self.found[name, "value"] = jnp.asarray(site["value"])
        elif site["type"] != "sample":
            return
        elif site["is_observed"]:
            site["fn"].log_prob(site["value"])
            self.found[name, "observed"] = jnp.asarray(site["value"])
        elif is_discrete(site):
            site["fn"].log_prob(site["value"])
            ends = bounds_of(site["fn"].support)
            self.found[name, "bounds"] = sum(jnp.sum(jnp.asarray(end)) for end in ends)
        elif (law := location_scale(site)) is None:
            self.found[name, "law"] = site["fn"].log_prob(self._first[name]["value"])
        else:
            self.found[name, "scale"] = jnp.asarray(law.scale)
        self.done.add(name)
