"""SciPy's multivariate distributions."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.special import gammaln

from cpm_dask.models.user.distributions.closed_forms import ClosedForm, Family
from cpm_dask.models.user.distributions.marginal import Density, Marginal
from cpm_dask.models.user.priors import Support
from cpm_dask.numerics.arrays import Floats


def read_multivariate(name: str, prior: Any) -> Marginal:
    """A frozen SciPy distribution that has no `support`."""
    prior = copy.deepcopy(prior)
    shape = np.shape(prior.rvs(size=2, random_state=0))[1:]

    def sample(rng: Generator, count: int) -> Any:
        return np.reshape(prior.rvs(size=count, random_state=rng), (count, *shape))

    family = type(prior).__name__.removesuffix("_frozen")
    if family not in _READERS:
        return Marginal(Support("unknown"), sample, None)
    support, density = _READERS[family](prior)
    return Marginal(support, sample, density)


def _elliptical(centre: Floats, scatter: Floats, degrees: float = math.inf) -> Density:
    """A multivariate t, or with infinite degrees of freedom a normal."""
    size, factor = len(scatter), np.linalg.cholesky(scatter)
    whitener = linalg.solve_triangular(factor, np.eye(size), lower=True).T
    constant = -np.log(np.diag(factor)).sum() - size / 2 * math.log(2 * math.pi)
    if is_student := degrees < math.inf:
        half = degrees / 2
        constant += gammaln(half + size / 2) - gammaln(half) - size / 2 * math.log(half)

    def whiten(x: Floats) -> tuple[Floats, Floats]:
        white = (x.reshape(len(x), size) - centre.ravel()) @ whitener
        return white, np.einsum("ij,ij->i", white, white)

    def log_density(x: Floats) -> Floats:
        squares = whiten(x)[1]
        if is_student:
            squares = (degrees + size) * np.log1p(squares / degrees)
        return np.asarray(constant - squares / 2)

    def gradient(x: Floats) -> Floats:
        white, squares = whiten(x)
        white *= -((degrees + size) / (degrees + squares))[:, None] if is_student else -1.0
        return np.asarray(white @ whitener.T).reshape(x.shape)

    return Density(log_density, gradient)


def _dirichlet(prior: Any) -> tuple[Support, ClosedForm]:
    alpha = np.asarray(prior.alpha, dtype=float)
    constant = float(gammaln(alpha.sum()) - gammaln(alpha).sum())
    return Support("simplex", 0.0), ClosedForm(Family.GAMMA, alpha - 1, log_constant=constant)


_REAL = Support("interval")
_READERS: dict[str, Callable[[Any], tuple[Support, ClosedForm | Density]]] = {
    "dirichlet": _dirichlet,
    "matrix_normal": lambda p: (_REAL, _elliptical(p.mean, np.kron(p.rowcov, p.colcov))),
    "multivariate_normal": lambda p: (_REAL, _elliptical(p.mean, p.cov)),
    "multivariate_t": lambda p: (_REAL, _elliptical(p.loc, p.shape, p.df)),
}
