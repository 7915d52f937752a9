"""What the importer knows of NumPyro's sites and distributions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import IdentityTransform, IndependentTransform, biject_to
from numpyro.primitives import Messenger

from cpm_dask.errors import ModelError
from cpm_dask.models.imported.centring import shrinkage
from cpm_dask.models.imported.description import Variable

Site = dict[str, Any]

_LOCATION_SCALE = (
    dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic,
)  # fmt: skip
#: Densities that integrate to 1 over some other measure than the one that their transform gives.
_UNNORMALISED = {"LKJ", "ProjectedNormal"}


def layers(law: Any) -> list[Any]:
    """A distribution, and those inside it if it only expands, reshapes or masks one."""
    wrappers = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
    return [law, *layers(law.base_dist)] if isinstance(law, wrappers) else [law]


def _support(site: Site) -> Any:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_latent(site: Site) -> bool:
    """Whether it is a parameter."""
    return bool(site["type"] == "sample" and not site["is_observed"])


def is_discrete(site: Site) -> bool:
    """Whether its values are whole numbers."""
    if site["type"] == "sample":
        return bool(site["fn"].support.is_discrete)
    return not jnp.issubdtype(jnp.result_type(site["value"]), jnp.floating)


def is_enumerated(site: Site) -> bool:
    """Whether the user has asked that it be summed out."""
    return is_latent(site) and site["infer"].get("enumerate") == "parallel"


def is_factor(site: Site) -> bool:
    """Whether `numpyro.factor` made it."""
    return site["type"] == "sample" and isinstance(layers(site["fn"])[-1], dist.Unit)


def require_supported(site: Site) -> None:
    """Refuse, by its name, a site that the sampler cannot treat rightly."""
    reason = None
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        reason = "it draws a subsample. Give it all of the data"
    elif site["type"] in ("param", "mutable"):
        reason = "it is optimised, and has no prior. Make it a sample site"
    elif is_latent(site) and isinstance(layers(site["fn"])[-1], dist.Delta):
        reason = "it has no density. Make it a deterministic site"
    elif is_latent(site) and isinstance(_support(site), constraints.multinomial):
        reason = "its counts have a fixed sum. Use a Categorical site for each trial"
    elif is_latent(site) and not is_discrete(site):
        try:
            biject_to(site["fn"].support)
        except NotImplementedError:
            reason = f"NumPyro has no transform onto its support, {site['fn'].support}"
    if reason:
        raise ModelError(f'The site "{site["name"]}" is not supported: {reason}.')


def variable_of(site: Site, names: set[str]) -> Variable:
    """Its plates name its axes, unless a variable has the same name."""
    shape = tuple(np.shape(site["value"]))
    batch = len(shape) - (len(site["fn"].event_shape) if site["type"] == "sample" else 0)
    plates = {
        batch + plate.dim: plate.name
        for plate in site.get("cond_indep_stack", ())
        if site["type"] == "sample" and plate.dim is not None and plate.name not in names
    }
    dims = tuple(plates.get(axis) for axis in range(len(shape)))
    return Variable(site["name"], shape, dims, is_discrete(site))


def transformed_coordinates(site: Site, shape: tuple[int, ...]) -> Any:
    """`Coordinates.is_transformed`, for a continuous site."""
    transform = biject_to(site["fn"].support)
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    is_linear = isinstance(transform, IdentityTransform) or "ZeroSum" in type(transform).__name__
    is_log = np.full(shape, not is_linear)
    if _support(site) is constraints.ordered_vector:  # The first of each row is no gap.
        is_log[..., 0] = False
    return is_log.ravel()


def discrete_bounds(site: Site) -> list[Any]:
    """The least and the greatest value of a discrete site."""
    support = _support(site)
    if support is constraints.boolean:
        return [0, 1]
    return [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)]


def missing_evidence(sites: list[Site]) -> tuple[str | None, bool]:
    """Why ∫ γ is not the evidence, if it is not; and whether it may even be infinite."""
    improper, others = [], []
    for site in (site for site in sites if site["type"] == "sample"):
        name, parts = site["name"], layers(site["fn"])
        is_masked = any(isinstance(part, dist.MaskedDistribution) for part in parts)
        is_custom = not type(parts[-1]).__module__.startswith("numpyro.")
        if is_factor(site):
            improper.append(
                f'the factor "{name}" could belong to the prior, whose constant is then unknown.'
            )
        elif is_latent(site) and (is_masked or isinstance(parts[-1], dist.ImproperUniform)):
            improper.append(f'"{name}" has an improper prior.')
        elif site.get("scale") is not None:
            improper.append(f'the density of "{name}" is scaled.')
        elif is_latent(site) and is_custom:
            improper.append(f'the custom prior of "{name}" need not integrate to 1.')
        elif is_latent(site) and type(parts[-1]).__name__ in _UNNORMALISED:
            others.append(f'NumPyro\'s density of "{name}" need not integrate to 1.')
    return next(iter(improper + others), None), bool(improper)


def location_scale(site: Site) -> Any:
    """The site's law, if it is of a plain location-scale family; else None."""
    *outer, law = layers(site["fn"])
    is_plain = not any(isinstance(part, dist.MaskedDistribution) for part in outer)
    is_plain &= site.get("scale") is None and not site.get("_control_flow_done")
    is_plain &= not site["kwargs"].get("sample_shape")
    return law if is_plain and type(law) in _LOCATION_SCALE else None


class Recentred:
    """A reparametrisation for `handlers.reparam`, into the coordinates of `centring`."""

    def __init__(self, precision: Any, pull: Any) -> None:
        self._precision, self._pull = precision, pull
        #: The site's loc and scale, once the model has run.
        self.frame: tuple[Any, ...] = ()

    def __call__(self, name: str, fn: Any, observed: None) -> tuple[None, Any]:
        law, shape = layers(fn)[-1], fn.shape()
        loc, scale = jnp.broadcast_to(law.loc, shape), jnp.broadcast_to(law.scale, shape)
        precision, pull = self._precision.reshape(shape), self._pull.reshape(shape)
        factor, shift = shrinkage(loc, scale, precision, pull)
        kind = dist.Normal if isinstance(law, dist.LogNormal) else type(law)
        others = (law.df,) if isinstance(law, dist.StudentT) else ()
        standard = kind(*others, -shift, 1 / factor).to_event(fn.event_dim)
        free = numpyro.sample(free_name(name), standard)
        self.frame = loc, scale
        value = loc + scale * factor * (free + shift)
        return None, jnp.exp(value) if isinstance(law, dist.LogNormal) else value


def free_name(name: str) -> str:
    """The site that stands for a recentred one."""
    return f"{name} (recentred)"


class Unmasked(Messenger):  # type: ignore[misc]
    """Give a density to the elements that `obs_mask` makes and never uses, which have none."""

    def process_message(self, message: Site) -> None:
        if is_latent(message) and message["name"].endswith("_unobserved"):
            law = message["fn"]
            masked = [part for part in layers(law) if isinstance(part, dist.MaskedDistribution)]
            if masked and masked[0].event_shape == law.event_shape:
                message["fn"] = masked[0].base_dist.expand(law.batch_shape)
