"""`to_arviz(model)`: LOO, predictions and the verdict."""

import pickle

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import cpm_dask as cpm
from tests.frontends.imported.regression import Regression
from tests.local import result_locally

pytestmark = pytest.mark.extras
LINE = Regression()
TERMS = list(pd.interval_range(0, 2))  # A store has such labels as text.


def regression(x=LINE.x, y=LINE.y):
    with pm.Model(coords={"day": pd.date_range("2020", periods=20), "term": TERMS}) as model:
        beta = pm.Normal("beta", 0, pm.Data("spread", 2.0), dims="term")
        pm.Normal("y", pm.Data("x", x, dims=("day", "term")) @ beta, 1, observed=y, dims="day")
    return model


@pytest.fixture(scope="module")
def fit():
    imported = cpm.from_pymc(model := regression())
    return model, imported, result_locally(imported, 12, seed=1)


def test_loo_agrees_with_its_closed_form_for_the_data_at_the_import(fit):
    model, imported, result = fit
    model.set_data("x", LINE.x + 1)
    data = result.to_arviz(imported)
    model.set_data("x", LINE.x)
    LINE.assert_loo(data)
    assert data["log_likelihood"]["y"].dims == ("chain", "draw", "day")
    np.testing.assert_array_equal(data["observed_data"]["y"], LINE.y)
    np.testing.assert_array_equal(data["constant_data"]["x"], LINE.x)
    for given in (result.to_arviz(imported, n=40), result.to_arviz(40, model=imported)):
        assert given["log_likelihood"].sizes["draw"] == 10


def test_pymc_predicts_from_the_posterior_and_not_from_the_prior(fit):
    model, imported, result = fit
    drawn = pm.sample_posterior_predictive(
        result.to_arviz(imported, 1000), model, random_seed=1, progressbar=False
    )
    y = drawn["posterior_predictive"]["y"].to_numpy().reshape(-1, 20)
    sds = np.sqrt(1 + np.einsum("ni,ij,nj->n", LINE.x, LINE.covariance, LINE.x))
    assert stats.kstest(((y - LINE.x @ LINE.mean) / sds)[:, 0], "norm").pvalue > 1e-4


def test_another_model_is_refused_or_warned_of(fit):
    model, imported, result = fit
    with pytest.raises(cpm.InputError, match="other observed data"):
        result.to_arviz(cpm.from_pymc(regression(y=LINE.y + 1)))
    with pytest.warns(UserWarning, match="not that of the run"):
        result.to_arviz(cpm.from_pymc(regression(x=2 * LINE.x)), 40)
    with pytest.raises(cpm.InputError, match="that from_pymc"):
        result.to_arviz(model)
    with pytest.raises(cpm.InputError, match="does not know its data"):
        result.to_arviz(pickle.loads(pickle.dumps(imported)))


def test_arviz_has_pymcs_own_log_likelihood_with_transforms_latents_and_missing_values():
    with pm.Model() as model:
        shares, on = pm.Dirichlet("shares", [1, 2, 3]), pm.Bernoulli("on", 0.5)
        counts = pm.Multinomial("counts", 6, shares, observed=[[1, 2, 3], [0, 1, 5]])
        with pytest.warns(UserWarning, match="missing values"):
            pm.Normal("y", on + counts[0, 0], pm.HalfNormal("sd"), observed=[1.2, np.nan, 2.5])
    imported = cpm.from_pymc(model)
    data = result_locally(imported, 12, seed=1).to_arviz(imported, 40)
    own = pm.compute_log_likelihood(
        data, model=model, extend_inferencedata=False, progressbar=False
    )
    assert set(data["log_likelihood"].data_vars) == {"counts", "y_observed"}
    for name, values in data["log_likelihood"].data_vars.items():
        np.testing.assert_allclose(values, own[name], rtol=1e-9)


def test_a_flagged_runs_verdict_is_in_every_group_that_arviz_reads(fit):
    with pytest.warns(cpm.TrustWarning, match="few_pairs"):
        data = result_locally(fit[1], 3, seed=1).to_arviz(fit[1])
    for group in (
        data["posterior"],
        data["log_likelihood"],
        arviz.extract(data, keep_dataset=True),
    ):
        assert (group.attrs["trusted"], group.attrs["verdict"]) == (0, "Not trusted: few_pairs.")


def test_arvizs_own_errors_are_those_of_the_draws_even_where_they_are_related():
    model = cpm.Model({"x": stats.norm(np.zeros(40))}, lambda p: 0 * p["x"][:, 0])
    result = result_locally(
        model, 12, seed=1, reference="prior", particles=16, burn_in=1, length=10, final_moves=0
    )
    with pytest.warns(cpm.TrustWarning, match="repeated_draws"):
        data = result.to_arviz(8000)
    z = data["posterior"]["x"].mean(("chain", "draw")) / arviz.mcse(data, method="mean")["x"]
    assert 1e-4 < stats.chi2.cdf(float((z**2).sum()), 40) < 1 - 1e-4
