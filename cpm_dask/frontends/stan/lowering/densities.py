"""Stan's distributions, with all constants. An invalid argument fails a check or gives NaN."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import gammaln, log_expit

from cpm_dask.frontends.stan.lowering.checks import (
    finite,
    not_negative,
    positive,
    require,
    shape_parameter,
)
from cpm_dask.frontends.stan.lowering.functions import log_softmax, total
from cpm_dask.numerics.simd.traced import inner, moved

_LOG_ROOT_TAU = math.log(math.tau) / 2
#: Further into the tail, in sds, Stan's log probabilities are its own approximations.
_NORMAL_TAIL = 4


def _standard(y: Any, location: Any, scale: Any) -> Any:
    return (y - location) * (1 / positive(scale))


def _located(standard: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda y, location, scale: standard(_standard(y, location, scale)) - np.log(scale)


def _log_beta(a: Any, b: Any) -> Any:
    return gammaln(shape_parameter(a)) + gammaln(shape_parameter(b)) - gammaln(a + b)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _std_normal(z: Any) -> Any:
    return -0.5 * np.square(z) - _LOG_ROOT_TAU


def _student_t(y: Any, freedom: Any, location: Any, scale: Any) -> Any:
    squares = np.square(_standard(y, location, scale)) * (1 / freedom)
    constant = _log_beta(freedom / 2, 0.5) + np.log(freedom) / 2 + np.log(scale)
    return (freedom + 1) / -2 * np.log1p(squares) - constant


def _gamma(y: Any, shape: Any, rate: Any) -> Any:
    constant = shape * np.log(positive(rate)) - gammaln(shape_parameter(shape))
    return constant + (shape - 1) * np.log(y) - rate * y


def _weibull(y: Any, shape: Any, scale: Any) -> Any:
    level = positive(shape) * (np.log(y) - np.log(positive(scale)))
    return np.log(shape) + level - np.log(y) - np.exp(level)


def _uniform(y: Any, low: Any, high: Any) -> Any:
    require((low <= y) & (y <= high))
    return 0 * y - np.log(positive(high - low))


def _binomial(y: Any, n: Any, chance: Any) -> Any:
    return _log_choose(n, y) + y * np.log(chance) + (n - y) * np.log1p(-chance)


def _binomial_logit(y: Any, n: Any, logit: Any) -> Any:
    return _log_choose(n, y) + y * log_expit(logit) + (n - y) * log_expit(-logit)


def _bernoulli(y: Any, chance: Any) -> Any:
    require((chance >= 0) & (chance <= 1))
    return np.log((1 - y) + (2 * y - 1) * chance)


def _neg_binomial_2_log(y: Any, log_mean: Any, precision: Any) -> Any:
    logit = log_mean - np.log(shape_parameter(precision))
    counts, places = np.unique(y, return_inverse=True)
    if precision.shape or not y.shape:
        rising = gammaln(y + precision)
    else:  # Most counts come many times.
        rising = gammaln(counts + precision)[places]
    ways = rising - gammaln(precision) - gammaln(y + 1)
    return ways + y * log_expit(logit) + precision * log_expit(-logit)


def _log_ndtr(z: Any) -> Any:
    require(z > -_NORMAL_TAIL)
    return special.log_ndtr(z)


def _dirichlet(shares: Any, counts: Any) -> Any:
    require((abs(total(shares) - 1) < 1e-9) & (len(shares.shape) == len(counts.shape) == 1))
    constant = gammaln(total(counts)) - total(gammaln(shape_parameter(counts)))
    return constant + inner(counts - 1, np.log(shares))


def _lkj_corr_cholesky(factor: Any, shape: Any) -> Any:
    size = factor.shape[0]
    require(factor[np.triu_indices(size, 1)] == 0)
    left = np.arange(size - 1, 0, -1)
    each = shape_parameter(shape) + (left - 1) / 2
    constant = inner(left, (2 * each - 1) * math.log(2) + _log_beta(each, each))
    return inner(left + 2 * shape - 3, np.log(moved(np.diagonal, factor)[1:])) - constant


def _glm(name: str) -> Callable[..., Any]:
    return lambda y, x, intercept, slopes, *rest: _TERMS[name](
        y, inner(x, slopes) + intercept, *rest
    )


#: Each gives the terms of a sum.
_TERMS: dict[str, Callable[..., Any]] = {
    "std_normal_lpdf": _std_normal,
    "normal_lpdf": _located(_std_normal),
    "lognormal_lpdf": lambda y, *rest: _located(_std_normal)(np.log(y), *rest) - np.log(y),
    "cauchy_lpdf": _located(lambda z: -np.log1p(np.square(z)) - math.log(math.pi)),
    "double_exponential_lpdf": _located(lambda z: -abs(z) - math.log(2)),
    "logistic_lpdf": _located(lambda z: log_expit(z) + log_expit(-z)),
    "student_t_lpdf": _student_t,
    "exponential_lpdf": lambda y, rate: np.log(positive(rate)) - rate * not_negative(y),
    "gamma_lpdf": _gamma,
    "inv_gamma_lpdf": lambda y, *rest: _gamma(1 / y, *rest) - 2 * np.log(y),
    "weibull_lpdf": _weibull,
    "beta_lpdf": lambda y, a, b: (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - _log_beta(a, b),
    "uniform_lpdf": _uniform,
    "bernoulli_lpmf": _bernoulli,
    "bernoulli_logit_lpmf": lambda y, logit: log_expit((2 * y - 1) * logit),
    "binomial_lpmf": _binomial,
    "binomial_logit_lpmf": _binomial_logit,
    "poisson_lpmf": lambda y, mean: y * np.log(mean) - mean - gammaln(y + 1),
    "poisson_log_lpmf": lambda y, level: y * level - np.exp(level) - gammaln(y + 1),
    "neg_binomial_2_lpmf": lambda y, mean, rest: _neg_binomial_2_log(y, np.log(mean), rest),
    "neg_binomial_2_log_lpmf": _neg_binomial_2_log,
    "categorical_logit_lpmf": lambda y, logits: log_softmax(finite(logits))[positive(y) - 1],
    "dirichlet_lpdf": _dirichlet,
    "lkj_corr_cholesky_lpdf": _lkj_corr_cholesky,
    "normal_id_glm_lpdf": _glm("normal_lpdf"),
    "bernoulli_logit_glm_lpmf": _glm("bernoulli_logit_lpmf"),
    "poisson_log_glm_lpmf": _glm("poisson_log_lpmf"),
    "neg_binomial_2_log_glm_lpmf": _glm("neg_binomial_2_log_lpmf"),
    "normal_lcdf": lambda *each: _log_ndtr(_standard(*each)),
    "normal_lccdf": lambda *each: _log_ndtr(-_standard(*each)),
    # These two, which truncate priors, take only constants.
    "cauchy_lccdf": lambda *each: np.log(special.stdtr(1, -_standard(*each))),
    "student_t_lccdf": lambda y, n, *rest: np.log(special.stdtr(n, -_standard(y, *rest))),
}


def _summed(terms: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: finite(total(terms(*arguments)))


DENSITIES = {name: _summed(terms) for name, terms in _TERMS.items()}
