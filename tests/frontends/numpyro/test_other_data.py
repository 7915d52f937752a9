"""`with_data` and `cross_validate` for NumPyro."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cpm_dask as cpm
from cpm_dask.frontends.numpyro.compiled import JaxProgram
from tests.frontends.imported.other_data import assert_cross_validates, assert_fits_agree, data_set

pytestmark = pytest.mark.extras


def regression(X, y, *, scale=2.0):
    beta = numpyro.sample("beta", dist.Normal(0, scale).expand([X.shape[1]]).to_event(1))
    with numpyro.plate("row", len(X)):
        numpyro.sample("seen", dist.Normal(X @ beta), obs=y)


@pytest.fixture(scope="module")
def model():
    return cpm.from_numpyro(regression, data_set(0, 20)["X"], y=data_set(0, 20)["y"])


def test_any_count_of_rows_has_its_own_posterior(model, client):
    assert_fits_agree(model, [data_set(1, 8), data_set(2, 8), data_set(3, 4)], client)


def test_cross_validation_gives_the_closed_form(model, client):
    assert_cross_validates(model, client)


def test_data_of_a_known_shape_compile_nothing(model, monkeypatch):
    first = model.with_data(**data_set(1, 8))
    monkeypatch.setattr(JaxProgram, "__init__", None)
    assert model.with_data(**data_set(2, 8)).describe()["observed"] != first.describe()["observed"]


def test_a_prior_that_depends_on_the_data_is_read_again(model):
    pair = cpm.run_pair(cpm.adapt(model.with_data(scale=0.001), seed=1), 0)
    assert max(map(abs, pair.estimate.values())) < 0.01


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Z": 1}, 'no argument "Z". It has "X", "y" and "scale"'),
        ({"X": np.ones((5, 2))}, r'"X" \(5, 2\) do not fit'),
        ({"X": np.ones((8, 2)), "y": np.full(8, np.nan)}, r'"y" \(8,\) do not fit.*"seen"'),
    ],
)
def test_data_that_do_not_fit_are_refused_by_name(model, data, message):
    with pytest.raises(cpm.InputError, match=message):
        model.with_data(**data)
