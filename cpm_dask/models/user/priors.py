"""The ways to state a prior, and what the sampler needs to know of each parameter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from cpm_dask.errors import ModelError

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
        gradient: Such a dict to one with the gradient of `log_density` for each continuous
            parameter. It serves a model that has a gradient, and saves taking differences.
    """

    sample: Callable[[Generator, int], Mapping[str, ArrayLike]]
    log_density: Callable[[Parameters], ArrayLike] | None = None
    support: Mapping[str, str | tuple[ArrayLike, ArrayLike]] = field(default_factory=dict)
    gradient: Callable[[Parameters], Mapping[str, ArrayLike]] | None = None


class Support(NamedTuple):
    """Where a parameter lives: "interval", "integer", "ordered", "simplex" or "unknown"."""

    kind: str
    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf


def declared_support(name: str, declared: object) -> Support:
    """Read one entry of `Prior.support`."""
    if isinstance(declared, str) and declared in ("positive", "simplex", "ordered"):
        kind = "interval" if declared == "positive" else declared
        return Support(kind, -np.inf if declared == "ordered" else 0.0)
    if isinstance(declared, tuple | list) and len(declared) == 2:
        low, high = declared
        return Support(
            "interval", -np.inf if low is None else low, np.inf if high is None else high
        )
    raise ModelError(
        f'The support of "{name}" must be "positive", "simplex", "ordered" or (low, high); '
        f"not {declared!r}."
    )
