"""A costly likelihood's reference is fitted to a polynomial, and real calls keep it honest."""

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.adaptation.adapt import tune
from cpm_dask.adaptation.fitted_path import draw_reference
from cpm_dask.adaptation.rounds import loop
from cpm_dask.adaptation.rounds.polynomial import EXACT, fit_polynomial
from cpm_dask.budget import Budget, accounting
from cpm_dask.executor import LocalExecutor
from cpm_dask.numerics.log_weights import weigh
from cpm_dask.settings import Goal, Settings
from cpm_dask.target import require_target
from tests.benchmarks.slow_likelihood import curved
from tests.statistical import assert_estimates, assert_evidence


def fitted_to(function, count, size):
    rng = np.random.default_rng(1)
    points, fresh = rng.standard_normal((2, count, size))
    fit = fit_polynomial(points, function(points), np.ones(count), np.arange(count) % 4 == 0)
    return fit, fresh


def test_a_sparse_quartic_is_found_from_fewer_points_than_there_are_monomials():
    def ridges(x):
        return -np.square(x[:, 1::2] - x[:, ::2] ** 2).sum(axis=1)

    fit, fresh = fitted_to(ridges, 400, 12)  # Among 665 monomials.
    assert fit.error < EXACT
    np.testing.assert_allclose(fit.predict(5 * fresh)[0], ridges(5 * fresh), rtol=1e-6)


def test_the_error_of_an_inexact_fit_is_known_and_grows_away_from_its_points():
    def bowl(x):
        return np.hypot(2, np.linalg.norm(x - 1, axis=1))

    fit, fresh = fitted_to(bowl, 1200, 3)
    values, errors = fit.predict(fresh)
    assert fit.error == pytest.approx(np.std(values - bowl(fresh)), rel=0.3)
    assert np.median(fit.predict(fresh + 6)[1]) > 10 * np.median(errors)


def counted(prior, log_likelihood):
    calls = []

    def function(draws):
        calls.append(len(next(iter(draws.values()))))
        return log_likelihood(draws)

    return cpm.Model(prior, function, batch_size=16), calls


def effective_share(model, spec):
    with np.errstate(all="ignore"):
        density, rng = model.density, np.random.default_rng(1)
        return weigh(draw_reference(rng, density, spec.reference, 2000)[:, 0])[1] / 2000


def test_a_curved_posterior_takes_few_calls_and_gives_many_small_pairs():
    case = curved(3)
    model, calls = counted(case.prior, case.log_likelihood)
    spec = tune(require_target(model), Settings(1), Goal(target_mcse=0.03), LocalExecutor(model))
    assert sum(calls) < 4000
    assert spec.schedule.pairs > 32 >= spec.schedule.particles * (spec.schedule.length + 1)
    pairs = [cpm.run_pair(spec, index) for index in range(spec.schedule.pairs)]
    assert_estimates(pairs, case.means)
    assert_evidence(pairs, case.log_evidence)
    assert effective_share(model, spec) > 0.7


def test_a_wrong_surrogate_costs_calls_and_no_accuracy(monkeypatch):
    def shifted(*arguments):
        surrogate = fit(*arguments)
        polynomial = surrogate.polynomial
        moved = polynomial._replace(centre=polynomial.centre + 0.7 * polynomial.scales)
        return surrogate._replace(polynomial=moved)

    fit = loop.fit_near_the_top
    monkeypatch.setattr(loop, "fit_near_the_top", shifted)
    model, _ = counted({"x": stats.gamma(1)}, lambda p: -3 * p["x"])
    spec = cpm.adapt(model, seed=1, reference="fitted")
    pairs = [cpm.run_pair(spec, index) for index in range(60)]
    assert_estimates(pairs, {"x": 1 / 4})
    assert_evidence(pairs, -np.log(4))


@pytest.mark.parametrize(
    ("budget", "calls", "is_used"),
    [(np.inf, 100_000, True), (120, 15_000, True), (15, 100_000, False), (2, 500, False)],
)
def test_a_budget_is_spent_on_a_surrogate_only_where_real_calls_are_slow(budget, calls, is_used):
    model = cpm.Model({"x": stats.norm(np.zeros(5))}, lambda p: -np.square(p["x"]).sum(axis=1))
    executor = LocalExecutor(model)
    executor.seconds_left = lambda: budget
    with accounting(Budget(executor, calls)):
        fit = model.improve_reference(np.random.default_rng(1), None, is_required=False)
    assert (fit.state.archive is not None) == is_used
