"""Summing latents out is exact where they are independent, and unbiased where they are not."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.density.summed import Sum, Summed
from tests.statistical import assert_mean

Y = np.array([0.3, 2.0, -1.0, 1.2])


def summed(law, log_likelihood, fixed):
    """Points near a = 0.5, their marginal densities as the sum has them, and their draws of k."""
    model = cpm.Model({"a": stats.norm(), "k": law}, log_likelihood)
    columns = np.arange(1, 1 + len(Y))
    density = Summed(model.density, Sum(columns, columns, np.full(len(Y), float(fixed)), None))
    points = 0.5 + 1e-10 * np.random.default_rng(1).random((4000, 1))
    with np.errstate(all="ignore"):
        values = density.log_density(points, -np.inf) - stats.norm.logpdf(0.5)
    return values, density.statistics(density.values(points)[0])[:, 1:]


@pytest.mark.parametrize(
    ("family", "parameters", "fixed", "is_exact"),
    [
        (stats.bernoulli, (0.3,), 1, True),
        (stats.randint, (-2, 5), 3, True),
        (stats.poisson, (6,), 2, True),
        (stats.poisson, (900,), 840, False),
    ],
    ids=["indicators", "labels", "counts", "counts so wide that the walk takes strides"],
)
def test_independent_latents(family, parameters, fixed, is_exact):
    law, k = family(*parameters), np.arange(-5.0, 2000)[:, None]

    def terms(a, k):
        return -0.5 * (Y - a * (k - law.mean()) / law.std()) ** 2

    whole = family(*(np.full(len(Y), each) for each in parameters))
    values, draws = summed(whole, lambda p: terms(p["a"][:, None], p["k"]).sum(axis=1), fixed)
    levels = law.logpmf(k) + terms(0.5, k)
    weights = np.exp(values - special.logsumexp(levels, axis=0).sum())
    if is_exact:
        np.testing.assert_allclose(weights, 1, rtol=1e-8)
    else:
        assert 0 < weights.std() < 0.1
        assert_mean(weights, 1)
    for column, mean in zip(draws.T, (k * special.softmax(levels, axis=0)).sum(0), strict=True):
        assert_mean(weights * (column - mean), 0)


def test_dependent_latents_give_noisy_weights_and_no_bias():
    def log_likelihood(p):
        return -0.5 * (p["k"] @ Y - 3 * p["a"]) ** 2

    values, draws = summed(stats.bernoulli(np.full(len(Y), 0.5)), log_likelihood, 0)
    states = np.array(list(itertools.product([0, 1], repeat=len(Y))))
    masses = np.exp(log_likelihood({"a": 0.5, "k": states})) / len(states)
    weights = np.exp(values) / masses.sum()
    assert weights.std() > 0.1
    assert_mean(weights, 1)
    for column, mean in zip(draws.T, masses @ states / masses.sum(), strict=True):
        assert_mean(weights * (column - mean), 0)
