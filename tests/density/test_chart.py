"""Symmetries are found where they hold, and a chart keeps the posterior and its mass."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.density.chart import Chart, Fold, charted
from cpm_dask.density.symmetry import find_symmetries
from tests.statistical import assert_mean

Y = np.array([-2.0, 0.5, 3.0, 3.5])


def mixture(prior_means=(0, 0, 0)):
    def terms(p):
        return np.log(p["w"])[:, :, None] - 0.5 * (Y - p["mu"][:, :, None]) ** 2

    def gradient(p):
        shares = special.softmax(terms(p), axis=1)
        return {
            "mu": (shares * (Y - p["mu"][:, :, None])).sum(axis=2),
            "w": shares.sum(axis=2) / p["w"],
            "other": 1 - p["other"] * [1, 2, 3],
            "phase": -3 * np.sin(p["phase"]),
        }

    def log_likelihood(p):
        other = (p["other"] - p["other"] ** 2 / 2 * [1, 2, 3]).sum(axis=1)
        return special.logsumexp(terms(p), axis=1).sum(axis=1) + other + 3 * np.cos(p["phase"])

    prior = {
        "mu": stats.norm(prior_means, 3),
        "w": stats.dirichlet([2, 2, 2]),
        "other": stats.norm(np.zeros(3)),
        "phase": stats.uniform(0, 2 * np.pi),
    }
    return cpm.Model(prior, log_likelihood, gradient=gradient).density


def symmetries(density):
    points = density.points(density.sample(np.random.default_rng(1), 4))
    return points, find_symmetries(
        lambda moved: density.log_density(moved, -np.inf), density.layout, density.bounds, points
    )


def test_only_the_components_own_parameters_are_exchanged():
    _, (symmetry,) = symmetries(mixture())
    assert [member.part.name for member in symmetry.members] == ["mu", "w"]


def test_a_prior_that_tells_the_components_slightly_apart_breaks_the_symmetry():
    assert symmetries(mixture((0, 0, 0.01)))[1] == []


@pytest.fixture(scope="module")
def case():
    points, (symmetry,) = symmetries(plain := mixture())
    fold = Fold(symmetry, tuple((member, np.array([1.5])) for member in symmetry.members))
    return points, fold, charted(plain, Chart((fold,), plain.logits, np.array([0.4])))


def test_a_fold_averages_to_one_over_the_labellings(case):
    points, fold, _ = case
    images = (fold.symmetry.relabelled(points, order) for order in itertools.permutations(range(3)))
    np.testing.assert_allclose(np.exp([fold.log_factor(x) for x in images]).mean(axis=0), 1)


def test_the_gradient_and_the_way_back(case):
    points, _, density = case
    steps = 1e-6 * np.eye(points.shape[1])
    rises = [
        density.log_density(points + step, -np.inf) - density.log_density(points - step, -np.inf)
        for step in steps
    ]
    for found in (density.gradient(points, -np.inf), density.evaluate(points, -np.inf).gradient):
        np.testing.assert_allclose(found, np.transpose(rises) / 2e-6, atol=1e-5)
    np.testing.assert_allclose(density.points(density.values(points)[0]), points, atol=1e-9)


def test_the_statistics_take_every_labelling_alike(case):
    points, _, density = case
    near = points[0] + 1e-9 * np.random.default_rng(1).standard_normal((6000, points.shape[1]))
    orders = density.statistics(density.values(near)[0])[:, :3].argsort(axis=1)
    for order in itertools.permutations(range(3)):
        assert_mean((orders == order).all(axis=1), 1 / 6)
