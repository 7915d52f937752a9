"""SciPy's multivariate distributions, and `LKJ`.

The densities are written out, for SciPy's have no gradients and some loop over the draws.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, stats
from scipy.special import gammaln, multigammaln, softmax

from cpm_dask.density.matrices import cholesky, diagonals, times_transpose
from cpm_dask.density.supports import Support
from cpm_dask.density.transforms import Plane
from cpm_dask.errors import ModelError
from cpm_dask.frontends.distributions.closed_forms import ClosedForm, Family
from cpm_dask.frontends.distributions.lkj import LKJ
from cpm_dask.frontends.distributions.marginal import Density, Marginal
from cpm_dask.frontends.distributions.univariate import read_univariate
from cpm_dask.numerics.arrays import Floats

_COUNTS = (
    "Its counts have fixed totals. Give a Prior of the counts that are free, with a log_density "
    "that works out the others and is -inf where one is negative."
)
_ROTATION = (
    "Give a matrix of standard normals instead, stats.norm(np.zeros((d, d))), and turn it into "
    "this one by q, r = np.linalg.qr(...), with each column of q times the sign of r's diagonal."
)
_ADVICE = {
    "dirichlet_multinomial": _COUNTS,
    "multinomial": _COUNTS,
    "multivariate_hypergeom": _COUNTS,
    "random_table": _COUNTS,
    "normal_inverse_gamma": (
        'Give {"s2": stats.invgamma(a, scale=b), "z": stats.norm()} instead, and compute '
        "x = mu + z * np.sqrt(s2 / lmbda)."
    ),
    "ortho_group": _ROTATION,
    "special_ortho_group": f"{_ROTATION} Then multiply the first column by the determinant.",
    "unitary_group": f"{_ROTATION} Take two such matrices, as the real and imaginary parts.",
    "uniform_direction": "In one dimension it is a sign. Give stats.bernoulli(0.5) instead.",
    "random_correlation": "Its eigenvalues are fixed. For free ones, give cpm_dask.LKJ(d).",
}
_SINGULAR = "Its matrix is singular. Give a Prior of the elements that are free."
_GENERAL = "Call it with its parameters, or give a Prior with a sampler and a log_density."


def family_name(prior: Any) -> str:
    """SciPy's name for a multivariate distribution, frozen or not."""
    return type(prior).__name__.removesuffix("_frozen").removesuffix("_gen")


def read_multivariate(name: str, prior: Any, uses_density: bool) -> Marginal:
    """A distribution that has no `support`."""
    prior, family = copy.deepcopy(prior), family_name(prior)  # The user's arrays may change later.
    advice = _ADVICE.get(family, _GENERAL)
    is_sign = family == "uniform_direction" and getattr(prior, "dim", None) == 1
    if family in _READERS and not type(prior).__name__.endswith("_gen") and not is_sign:
        try:
            marginal = _READERS[family](name, prior)
            if uses_density or marginal.transform is None:  # Only the default moves need a plane.
                return marginal
        except np.linalg.LinAlgError:
            advice = _SINGULAR
    refusal = f'The default moves cannot use {family}, the prior of "{name}". {advice}'
    try:
        draws = prior.rvs(size=2, random_state=np.random.default_rng(0))
    except (AttributeError, TypeError, ValueError) as error:
        raise ModelError(refusal) from error
    if isinstance(draws, tuple) or np.asarray(draws).dtype.kind not in "biuf":
        raise ModelError(refusal)
    return Marginal(Support("unknown"), _sampler(prior, np.shape(draws)[1:]), None, refusal)


def _sampler(prior: Any, shape: tuple[int, ...]) -> Callable[[Generator, int], Floats]:
    return lambda rng, count: np.reshape(prior.rvs(size=count, random_state=rng), (count, *shape))


def _singular_factor(scatter: Floats) -> Floats:
    """A factor of a singular matrix, with a column for each eigenvalue that is not rounding."""
    scales = np.sqrt(np.diag(scatter))
    units = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(scatter / units / units[:, None])
    kept = values > 4 * len(values) * np.finfo(float).eps * values.max()
    return np.asarray(scales[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def _elliptical(centre: Floats, scatter: Floats, degrees: float = math.inf) -> Marginal:
    """A multivariate t, or with infinite degrees of freedom a normal."""
    try:
        factor, plane = np.linalg.cholesky(scatter), None
        if (np.diag(factor) ** 2 < 1e-14 * np.diag(scatter)).any():
            raise np.linalg.LinAlgError
        whitener = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
        constant = -np.log(np.diag(factor)).sum()
    except np.linalg.LinAlgError:
        plane = Plane(centre.ravel(), factor := _singular_factor(scatter))
        whitener, constant = plane.whitener, 0.0
    size, shape = factor.shape[1], () if centre.shape == (1,) else centre.shape  # As SciPy draws.
    constant -= size / 2 * math.log(2 * math.pi)
    if is_student := degrees < math.inf:
        half = degrees / 2
        constant += gammaln(half + size / 2) - gammaln(half) - size / 2 * math.log(half)

    # SciPy's draws rest on singular vectors, whose signs may differ between machines.
    def sample(rng: Generator, count: int) -> Floats:
        draws = rng.standard_normal((count, size)) @ factor.T
        if is_student:
            draws /= np.sqrt(rng.chisquare(degrees, (count, 1)) / degrees)
        return np.asarray(centre.ravel() + draws).reshape(count, *shape)

    def whiten(x: Floats) -> tuple[Floats, Floats]:
        white = (x.reshape(len(x), centre.size) - centre.ravel()) @ whitener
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

    support = Support("interval" if plane is None else "plane")
    return Marginal(support, sample, Density(log_density, gradient), transform=plane)


def _matrix_t(name: str, prior: Any) -> Marginal:
    mean, rows, precision = prior.mean, prior.row_spread, np.linalg.inv(prior.col_spread)
    power = prior.df + sum(mean.shape) - 1
    constant = prior.logpdf(mean) + power / 2 * np.linalg.slogdet(rows)[1]

    def spread(x: Floats) -> Floats:
        return np.asarray(rows + (x - mean) @ precision @ (x - mean).swapaxes(1, 2))

    density = Density(
        lambda x: constant - power / 2 * np.linalg.slogdet(spread(x))[1],
        lambda x: -power * np.linalg.pinv(spread(x), hermitian=True) @ (x - mean) @ precision,
    )
    return Marginal(Support("interval"), _sampler(prior, mean.shape), density)


def _dirichlet(name: str, prior: Any) -> Marginal:
    alpha = np.asarray(prior.alpha, dtype=float)

    def sample(rng: Generator, count: int) -> Floats:
        # Gamma variables in logs. For small alpha, NumPy rounds shares below 1e-16 to zero.
        shape = count, len(alpha)
        logs = (
            np.log(rng.standard_gamma(alpha + 1, shape)) - rng.standard_exponential(shape) / alpha
        )
        return np.asarray(softmax(logs, axis=1))

    constant = float(gammaln(alpha.sum()) - gammaln(alpha).sum())
    form = ClosedForm(Family.GAMMA, alpha - 1, log_constant=constant)
    return Marginal(Support("simplex", 0.0), sample, form)


def _log_determinants(matrices: Floats) -> Floats:
    return np.asarray(2 * np.log(diagonals(cholesky(np.ascontiguousarray(matrices)))).sum(axis=1))


def _inverses(matrices: Floats) -> Floats:
    """Through the correlations: with very unequal variances, a plain inverse loses every digit."""
    sds = np.sqrt(diagonals(matrices))
    products = sds[:, :, None] * sds[:, None, :]
    return np.asarray(np.linalg.inv(matrices / products) / products)


def _wishart(name: str, prior: Any) -> Marginal:
    """The density is det(X) ** power exp(−tr(rate Y) / 2), where Y is X or else its inverse."""
    size, degrees, is_inverse = prior.dim, prior.df, family_name(prior) == "invwishart"
    scale = np.atleast_2d(prior.scale)
    if size == 1:  # SciPy draws scalars.
        family, unit = (stats.invgamma, 0.5) if is_inverse else (stats.gamma, 2.0)
        return read_univariate(name, family(degrees / 2, scale=unit * scale.item()))
    rate = scale if is_inverse else np.linalg.inv(scale)
    factor = np.linalg.cholesky(np.linalg.inv(rate))
    power = ((-degrees if is_inverse else degrees) - size - 1) / 2
    constant = degrees / 2 * np.linalg.slogdet(rate / 2)[1] - multigammaln(degrees / 2, size)

    def sample(rng: Generator, count: int) -> Floats:
        bartlett = np.tril(rng.standard_normal((count, size, size)))
        diagonals(bartlett)[:] = np.sqrt(rng.chisquare(degrees - np.arange(size), (count, size)))
        roots = factor @ bartlett
        if is_inverse:
            roots[:] = np.linalg.inv(roots.swapaxes(1, 2))
        return times_transpose(roots)

    def log_density(x: Floats) -> Floats:
        traces = np.einsum("ij,nij->n", rate, _inverses(x) if is_inverse else x)
        return np.asarray(constant + power * _log_determinants(x) - traces / 2)

    def gradient(x: Floats) -> Floats:
        inverse = _inverses(x)
        return np.asarray(power * inverse + (inverse @ rate @ inverse if is_inverse else -rate) / 2)

    return Marginal(Support("covariance"), sample, Density(log_density, gradient))


def _lkj(name: str, prior: LKJ) -> Marginal:
    density = Density(prior.logpdf, lambda x: (prior.eta - 1) * np.linalg.inv(x))
    return Marginal(Support("correlation"), _sampler(prior, (prior.size, prior.size)), density)


def _direction(name: str, prior: Any) -> Marginal:
    if family_name(prior) == "uniform_direction":
        half = prior.dim / 2
        form = ClosedForm(
            Family.FLAT, log_constant=math.lgamma(half) - math.log(2) - half * math.log(math.pi)
        )
    else:  # κ μ · (x − μ), from the density at the mode.
        slopes, mode = prior.kappa * prior.mu, float(prior.logpdf(prior.mu))
        form = ClosedForm(Family.LINEAR, slopes, loc=prior.mu, log_constant=mode)
    return Marginal(Support("unit_vector"), _sampler(prior, (prior.dim,)), form)


_READERS: dict[str, Callable[[str, Any], Marginal]] = {
    "LKJ": _lkj,
    "dirichlet": _dirichlet,
    "invwishart": _wishart,
    "matrix_normal": lambda _, prior: _elliptical(prior.mean, np.kron(prior.rowcov, prior.colcov)),
    "matrix_t": _matrix_t,
    "multivariate_normal": lambda _, prior: _elliptical(prior.mean, prior.cov),
    "multivariate_t": lambda _, prior: _elliptical(prior.loc, prior.shape, prior.df),
    "uniform_direction": _direction,
    "vonmises_fisher": _direction,
    "wishart": _wishart,
}
