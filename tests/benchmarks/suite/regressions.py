"""Linear regressions. Given the noise, each posterior is normal."""

import numpy as np
from scipy import signal, stats

from tests.benchmarks.suite.problem import LOG_ROOT_TWO_PI, mixed, problem

PRIOR_SD = 10.0
NOISE_SCALE = 2.5


def given_noise(design, y, noises):
    """For each noise sd: the log evidence, and the coefficients' means and variances."""
    values, vectors = np.linalg.eigh(design.T @ design)
    precisions = values / noises[:, None] ** 2 + PRIOR_SD**-2
    centres = (vectors.T @ design.T @ y) / noises[:, None] ** 2 / precisions
    means = centres @ vectors.T
    squares = np.square(y - means @ design.T).sum(axis=1) / noises**2
    squares += np.square(means / PRIOR_SD).sum(axis=1)
    log_evidences = -(squares + np.log(precisions * PRIOR_SD**2).sum(axis=1)) / 2
    log_evidences -= len(y) * (np.log(noises) + LOG_ROOT_TWO_PI)
    return log_evidences, (means, (1 / precisions) @ np.square(vectors).T)


def unknown_noise(name, design, y):
    """No gradient. The answer is a quadrature over the logarithm of the noise."""
    rows, size = design.shape
    prior = {"b": stats.norm(np.zeros(size), PRIOR_SD), "sigma": stats.halfcauchy(0, NOISE_SCALE)}

    def log_likelihood(p):
        residuals = p["b"] @ design.T
        residuals -= y
        squares = np.einsum("ij,ij->i", residuals, residuals)
        return -0.5 * squares / p["sigma"] ** 2 - rows * (np.log(p["sigma"]) + LOG_ROOT_TWO_PI)

    fitted = np.sqrt(np.linalg.lstsq(design, y)[1][0] / (rows - size))
    offsets, step = np.linspace(-9 / np.sqrt(rows), 9 / np.sqrt(rows), 101, retstep=True)
    noises = fitted * np.exp(offsets)
    log_masses, b = given_noise(design, y, noises)
    log_masses += prior["sigma"].logpdf(noises) + np.log(noises * step)
    truth = mixed(log_masses, b=b, sigma=(noises, 0))
    return problem(name, prior, log_likelihood, truth, {"design": design, "y": y})


def regression_5():
    """An intercept, three slopes and the noise, on 100 rows."""
    rng = np.random.default_rng(5)
    predictors = rng.standard_normal((100, 3)) + rng.standard_normal((100, 1))
    design = np.column_stack([np.ones(100), predictors])
    y = design @ rng.standard_normal(4) + rng.standard_normal(100)
    return unknown_noise("regression_5", design, y)


def collinear():
    """5,000 rows. An intercept and 24 columns, in six groups that correlate at 0.9 to 0.9999."""
    rng = np.random.default_rng(26)
    factors = rng.standard_normal((5000, 6)) + rng.standard_normal((5000, 1))
    own = np.geomspace(0.01, 0.5, 24) * rng.standard_normal((5000, 24))
    design = np.column_stack([np.ones(5000), np.repeat(factors, 4, axis=1) + own])
    y = design @ rng.standard_normal(25) + 0.12 * rng.standard_normal(5000)
    return unknown_noise("collinear", design, y)


def correlated(size, rows):
    """A known noise and a gradient. Neighbouring columns correlate, and all share a factor."""
    rng = np.random.default_rng(size)
    design = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((rows, size)))
    design += 0.5 * rng.standard_normal((rows, 1))
    y = design @ rng.standard_normal(size) + rng.standard_normal(rows)

    def log_likelihood(p):
        residuals = y - p["b"] @ design.T
        return -0.5 * np.einsum("ij,ij->i", residuals, residuals) - rows * LOG_ROOT_TWO_PI

    def gradient(p):
        return {"b": (y - p["b"] @ design.T) @ design}

    log_evidence, b = given_noise(design, y, np.ones(1))
    prior, data = {"b": stats.norm(np.zeros(size), PRIOR_SD)}, {"design": design, "y": y}
    truth = mixed(log_evidence, b=b)
    return problem(f"regression_{size}", prior, log_likelihood, truth, data, gradient=gradient)


def regression_100():
    return correlated(100, 400)


def regression_500():
    return correlated(500, 1000)


def regression_1000():
    return correlated(1000, 2000)
