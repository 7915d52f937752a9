"""`to_arviz(model)` for NumPyro."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cpm_dask as cpm
from tests.frontends.imported.regression import Regression
from tests.local import result_locally

pytestmark = pytest.mark.extras


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 2).expand([2]))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(x @ beta, 1), obs=y)


def test_loo_agrees_with_its_closed_form():
    line = Regression()
    model = cpm.from_numpyro(regression, line.x, line.y)
    line.assert_loo(data := result_locally(model, 12, seed=1).to_arviz(model))
    assert data["log_likelihood"]["y"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(data["observed_data"]["y"], line.y)
