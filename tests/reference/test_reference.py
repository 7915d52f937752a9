"""The reference is a normalised law that its draws follow, and its fit recovers hard shapes."""

import numpy as np
import pytest
from scipy import stats

from cpm_dask.reference.discrete import fit_counts
from cpm_dask.reference.fitting.component import Sample, fit_on_parents
from cpm_dask.reference.fitting.mixture import fit_reference
from cpm_dask.reference.linear import fit_linear, from_covariance
from cpm_dask.reference.mixture import Component, Reference
from cpm_dask.reference.warps import Basis, Conditional, Tails
from tests.statistical import assert_mean

NO_BOUNDS = np.empty((0, 2))


def conditional(size, parents):
    """Random quadratics and a product of the parents, fitted between −1 and 1."""
    rng, count = np.random.default_rng(1), len(parents)
    first, second = np.arange(count, 3 * count), np.zeros(2 * count, dtype=np.int64)
    first, second = np.append(first, count), np.append(second, 2 * count - 1)
    ones = np.ones(count)
    basis = Basis(np.array(parents), 0.2 * ones, 1.5 * ones, -ones, ones, first, second)
    means, log_scales = 0.2 * rng.standard_normal((2, len(first), size))
    log_scales /= 10
    means[:, parents] = log_scales[:, parents] = 0
    return Conditional(basis, means, log_scales)


def tails(columns):
    ones = np.ones(len(columns))
    return Tails(np.array(columns), 0.5 * ones, 1.5 * ones, -0.2 * ones, 0.4 * ones)


def linear(size, rank):
    factor = np.random.default_rng(2).standard_normal((size, rank))
    return from_covariance(np.arange(size) / 4, np.eye(size) + factor @ factor.T, np.ones(size))


COMPONENTS = {
    "few directions": Component(linear(6, 1)),
    "dense": Component(linear(4, 4)),
    "conditional": Component(linear(4, 1), (conditional(4, [2, 0]),)),
    "tails": Component(linear(3, 1), (tails([0, 2]),)),
    "layers": Component(
        linear(4, 2),
        (conditional(4, [1]), tails([1, 3]), conditional(2, [0]).within(np.array([3, 1]), 4)),
    ),
}


@pytest.mark.parametrize("name", COMPONENTS)
def test_a_component_inverts_and_has_its_jacobian_and_gradient(name):
    component, rng = COMPONENTS[name], np.random.default_rng(3)
    white = 1.5 * rng.standard_normal((12, component.size))  # Some are past the fitted range.

    def forward(white):
        return component.forward(white, np.empty((len(white), 0)))

    z, log_volume = forward(white)
    assert component.inverse(z)[0] == pytest.approx(white)
    assert component.inverse(z)[1] == pytest.approx(log_volume)
    slopes, steps = rng.standard_normal(z.shape), 1e-6 * np.eye(component.size)
    pulled = component.pull_back(white, slopes)
    for row, point in enumerate(white):
        (ahead, more), (behind, less) = forward(point + steps), forward(point - steps)
        jacobian = (ahead - behind) / 2e-6
        assert log_volume[row] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
        assert pulled[row] == pytest.approx(
            jacobian @ slopes[row] + (more - less) / 2e-6, 1e-6, 1e-4
        )


def law_of(values, effective, low, high):
    return fit_counts(np.array(values)[:, None], effective, np.array([[low, high]], float))


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, np.inf), (-np.inf, np.inf), (0, 9)])
def test_the_law_of_a_discrete_parameter_sums_to_one_and_its_draws_follow_it(low, high):
    counts = law_of(np.minimum([0.0, 1, 1, 1, 4], high), 8, low, high)
    k = np.arange(max(low, -3000), min(high, 3000) + 1.0)
    assert np.exp(counts.log_density(k[:, None])).sum() == pytest.approx(1)
    draws = counts.sample(np.random.default_rng(1), 40_000)[:, 0]
    for value in k[np.abs(k) <= 6]:
        assert_mean(draws == value, np.exp(counts.log_density(np.array([[value]])))[0])


@pytest.mark.parametrize("count", [1, 2], ids=["one component", "two"])
def test_a_reference_integrates_to_one_and_its_draws_follow_its_density(count):
    counts = law_of([0.0, 1, 1], 9, 0, 1)
    components = (
        Component(
            linear(2, 1), (conditional(2, [0]), tails([0])), 0.3, counts, np.array([[1.0, -0.5]])
        ),
        Component(linear(2, 2), (), 0.05, law_of([0.0, 0, 1], 9, 0, 1), np.zeros((1, 2))),
    )
    reference = Reference(np.array([[1.0], [0.7, 0.3]][count - 1]), components[:count])
    axis, step = np.linspace(-7, 7, 241, retstep=True)  # The trapezoid rule in arsinh z.
    u, v, k = np.reshape(np.meshgrid(axis, axis, [0, 1]), (3, -1))
    grid = np.column_stack([np.sinh(u), np.sinh(v), k])
    with np.errstate(all="ignore"):
        masses = np.exp(reference.log_density(grid)) * np.cosh(u) * np.cosh(v) * step**2
        points, log_density = reference.sample(np.random.default_rng(1), 100_000)
    assert masses.sum() == pytest.approx(1, abs=3e-3)
    assert log_density[:100] == pytest.approx(reference.log_density(points[:100]))

    def features(points):
        a, b = (points[:, :2] * np.exp(-np.square(points[:, :2]).sum(axis=1) / 20)[:, None]).T
        return [a, b, a * a, b * b, a * b, points[:, 2] * a, points[:, 2] * b]

    for drawn, on_grid in zip(features(points.clip(-1e9, 1e9)), features(grid), strict=True):
        assert_mean(drawn, masses @ on_grid)


class Funnel:
    def sample(self, rng, count):
        z = rng.standard_normal((count, 6))
        z[:, 1:] *= np.exp(z[:, :1])
        return z

    def log_density(self, z):
        return stats.norm.logpdf(z[:, 0]) + stats.norm.logpdf(z[:, 1:], 0, np.exp(z[:, :1])).sum(1)


class Ridge:
    def sample(self, rng, count):
        a = rng.standard_normal(count)
        return np.column_stack([a, rng.normal(a**2, 0.1)])

    def log_density(self, z):
        return stats.norm.logpdf(z[:, 0]) + stats.norm.logpdf(z[:, 1], z[:, 0] ** 2, 0.1)


class TwoModes:
    def sample(self, rng, count):
        z = rng.standard_normal((count, 4))
        return np.where(rng.random((count, 1)) < 0.25, 0.2 * z + 5, z - 5)

    def log_density(self, z):
        parts = [(0.25, 5, 0.2), (0.75, -5, 1)]
        return np.logaddexp(*(np.log(w) + stats.norm.logpdf(z, m, s).sum(1) for w, m, s in parts))


class HeavyTails:
    def sample(self, rng, count):
        return rng.standard_t(1.5, (count, 4))

    def log_density(self, z):
        return stats.t.logpdf(z, 1.5).sum(axis=1)


def scores(law, z):
    steps = 1e-6 * np.eye(z.shape[1])
    return np.transpose([(law.log_density(z + h) - law.log_density(z - h)) / 2e-6 for h in steps])


@pytest.mark.parametrize("has_scores", [False, True], ids=["points", "scores"])
@pytest.mark.parametrize(
    "law", [Funnel(), Ridge(), TwoModes(), HeavyTails()], ids=lambda law: type(law).__name__
)
def test_a_fit_recovers_a_shape_that_no_normal_has(law, has_scores):
    rng = np.random.default_rng(1)
    z, fresh = law.sample(rng, 2000), law.sample(rng, 4000)
    sample = Sample(z, len(z), NO_BOUNDS, scores(law, z[:300]) if has_scores else None)
    with np.errstate(all="ignore"):
        references = fit_reference(rng, sample), Component(fit_linear(z, len(z)))
        fitted, plain = ((law.log_density(fresh) - q.log_density(fresh)).mean() for q in references)
    assert fitted < 0.25 < 1 < plain  # Kullback-Leibler divergences.


def test_a_component_too_narrow_for_floating_point_gets_no_weight():
    wide = Component(from_covariance(np.zeros(2), np.eye(2)))
    needle = Component(from_covariance(np.array([0.1, 0.7]), 1e-60 * np.eye(2)), (tails([0, 1]),))
    points, log_reference = Reference(np.array([0.8, 0.2]), (wide, needle)).sample(
        np.random.default_rng(1), 20_000
    )
    assert_mean(np.exp(wide.log_density(points) - log_reference), 1)


def test_a_parent_may_have_one_value_in_all_the_points():
    z = np.random.default_rng(0).standard_normal((200, 3)) * [0, 1, 1]
    with np.errstate(all="ignore"):
        assert np.isfinite(fit_on_parents(z, [0], 150).log_density(z)).all()
