"""The ways to state a prior, and what the sampler needs to know of each parameter."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from scipy.special import xlogy

from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.settings import whole_number

Parameters = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Ordered:
    """The prior of `size` independent draws from a continuous SciPy distribution, sorted."""

    distribution: Any
    size: int


@dataclass(frozen=True)
class Prior:
    """A joint prior, for parameters that depend on each other.

    Args:
        sample: `(rng, n)` to a dict of arrays, each with n draws on its first axis.
        log_density: Such a dict to n log densities, up to a constant; -inf outside the support.
            Only a model with a move of its own can do without.
        support: For each constrained parameter: "positive", "simplex", "ordered", or a pair of
            bounds. Simplex and order hold along the last axis. Draws that are whole numbers or
            booleans make a parameter discrete.
    """

    sample: Callable[[Generator, int], Mapping[str, ArrayLike]]
    log_density: Callable[[Parameters], ArrayLike] | None = None
    support: Mapping[str, str | tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)


class Support(NamedTuple):
    """Where a parameter lives: "interval", "integer", "ordered", "simplex" or "unknown"."""

    kind: str
    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf


class Marginal(NamedTuple):
    """One independent parameter's prior."""

    support: Support
    sample: Callable[[Generator, int], ArrayLike]
    #: Draws to log densities, up to a constant: one for each element, or one for each draw.
    log_density: Callable[[Floats], Floats]


def declared_support(name: str, declared: object) -> Support:
    """Read one entry of `Prior.support`."""
    if isinstance(declared, str) and declared in ("positive", "simplex", "ordered"):
        return Support("interval", 0.0) if declared == "positive" else Support(declared)
    if isinstance(declared, tuple | list) and len(declared) == 2:
        low, high = declared
        return Support(
            "interval", -np.inf if low is None else low, np.inf if high is None else high
        )
    raise ModelError(
        f'The support of "{name}" must be "positive", "simplex", "ordered" or (low, high); '
        f"not {declared!r}."
    )


def marginal_of(name: str, prior: Any) -> Marginal:
    """Read one entry of a dict of priors."""
    if isinstance(prior, Ordered):
        return _ordered(name, prior)
    if hasattr(prior, "support"):
        return _univariate(name, prior)
    if hasattr(prior, "rvs"):
        return _multivariate(prior)
    if np.asarray(prior).dtype.kind in "biuf" and np.isfinite(prior).all():
        value = np.asarray(prior)
        return Marginal(
            Support("interval", value, value),
            lambda rng, count: np.broadcast_to(value, (count, *value.shape)),
            np.zeros_like,
        )
    raise ModelError(
        f'The prior of "{name}" must be a SciPy distribution such as stats.norm(0, 1), an '
        f"Ordered, or a fixed number; not {prior!r}."
    )


def _univariate(name: str, prior: Any) -> Marginal:
    def sample(rng: Generator, count: int) -> Any:
        if hasattr(prior, "rvs"):
            return prior.rvs(size=(count, *np.shape(low)), random_state=rng)
        return prior.sample((count,), rng=rng)

    try:
        with np.errstate(all="ignore"):
            low, high = (np.asarray(bound, dtype=float) for bound in prior.support())
            draws = np.asarray(sample(np.random.default_rng(0), 16))
    except (TypeError, ValueError) as error:
        raise ModelError(f'The prior of "{name}" cannot be sampled: {error}') from error
    # SciPy gives a scale of zero no support, but draws its one value.
    low, high = (np.where(np.isnan(bound), draws[0], bound) for bound in (low, high))
    family = getattr(prior, "dist", prior)
    if isinstance(family, stats.rv_discrete) or (
        not hasattr(prior, "rvs") and np.any(prior.pmf(draws) > 0)
    ):
        return Marginal(Support("integer", low, high), sample, prior.logpmf)
    log_density = prior.logpdf
    # The two commonest priors, at a tenth of SciPy's cost.
    if getattr(family, "name", None) == "uniform":
        log_density = np.zeros_like
    elif getattr(family, "name", None) == "norm":
        centre, scale = prior.mean(), prior.std()
        log_density = lambda x: -0.5 * np.square((x - centre) / scale)  # noqa: E731
    return Marginal(Support("interval", low, high), sample, log_density)


def _ordered(name: str, prior: Ordered) -> Marginal:
    size = whole_number(f'The size of "{name}"', prior.size, 1, 10_000)
    single = marginal_of(name, prior.distribution)
    if single.support.kind != "interval" or np.ndim(single.support.low):
        raise ModelError(f'Ordered "{name}" needs one scalar, continuous SciPy distribution.')
    return Marginal(
        single.support._replace(kind="ordered"),
        lambda rng, count: np.sort(np.reshape(single.sample(rng, count * size), (count, size))),
        single.log_density,
    )


def _multivariate(prior: Any) -> Marginal:
    shape = np.shape(prior.rvs(size=2, random_state=0))[1:]

    def sample(rng: Generator, count: int) -> Any:
        return np.reshape(prior.rvs(size=count, random_state=rng), (count, *shape))

    family = type(prior).__name__.removesuffix("_frozen")
    if family == "dirichlet":
        return Marginal(Support("simplex"), sample, lambda x: xlogy(prior.alpha - 1, x))
    if family in ("multivariate_normal", "multivariate_t", "matrix_normal"):
        return Marginal(
            Support("interval"),
            sample,
            lambda x: np.reshape(prior.logpdf(x if shape else x[:, None]), len(x)),
        )
    return Marginal(Support("unknown"), sample, lambda x: np.full(len(x), math.nan))
