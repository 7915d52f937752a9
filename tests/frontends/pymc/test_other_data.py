"""`with_data` and `cross_validate` for PyMC."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.frontends.pymc.compiled import GraphProgram
from tests.benchmarks.calibration import simulation_based
from tests.frontends.imported.other_data import (
    assert_cross_validates,
    assert_fits_agree,
    data_set,
    folds_of,
)

pytestmark = pytest.mark.extras
FIRST = data_set(0, 20)


@pytest.fixture(scope="module")
def source():
    with pm.Model(coords={"term": ["one", "x"], "row": range(20)}) as model:
        x, y = pm.Data("X", FIRST["X"], dims=("row", "term")), pm.Data("y", FIRST["y"], dims="row")
        beta = pm.Normal("beta", 0, pm.Data("scale", 2.0), dims="term")
        pm.Normal("seen", pm.Deterministic("fitted", x @ beta, dims="row"), observed=y, dims="row")
    return model


@pytest.fixture(scope="module")
def model(source):
    return cpm.from_pymc(source)


def test_any_count_of_rows_has_its_own_posterior(model, client):
    assert_fits_agree(model, [data_set(1, 1), data_set(2, 7), data_set(3, 300)], client)


def test_cross_validation_gives_the_closed_form(model, client):
    assert_cross_validates(model, client)


def test_further_data_compile_nothing_and_leave_the_users_model_alone(model, source, monkeypatch):
    model.with_data(**data_set(1, 5))
    monkeypatch.setattr(GraphProgram, "_build", None)
    assert model.with_data(**data_set(2, 9)).names[1::9] == ("beta[x]", "fitted[8]")
    monkeypatch.undo()
    narrow = model.with_data(scale=0.001).with_data(**data_set(2, 9))
    assert max(map(abs, cpm.run_pair(cpm.adapt(narrow, seed=1), 0).estimate.values())) < 0.01
    np.testing.assert_array_equal(source["X"].get_value(), FIRST["X"])
    assert source["scale"].get_value() == 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Z": 1}, 'no pm.Data named "Z". It has "X", "y" and "scale"'),
        ({"X": np.ones((5, 2))}, r'"X" \(5, 2\), "y" \(20,\).* do not fit'),
        ({"X": np.ones((5, 2)), "y": np.ones(6)}, 'length of "row"'),
        ({"X": np.ones((20, 3))}, r'"X" \(20, 3\) do not fit.*"term" has 2 labels'),
        ({"y": np.ones((20, 1))}, r'"y" \(20, 1\) do not fit'),
        ({"y": ["a"] * 20}, '"y" must be a number'),
        ({"y": np.full(20, np.nan)}, '"y" have a missing value'),
        ({"y": np.full(20, np.inf)}, 'log density of "seen"'),
    ],
)
def test_data_that_do_not_fit_are_refused_by_name(model, data, message):
    with pytest.raises(cpm.InputError, match=message):
        model.with_data(**data)


def hierarchy(group, y):
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=3)
        pm.Poisson("seen", pm.math.exp(effect[pm.Data("group", group)]), observed=pm.Data("y", y))
    return model


def test_a_hierarchy_has_the_density_of_a_fresh_import_and_checks_its_indices():
    model = cpm.from_pymc(hierarchy([0, 1, 2], [1, 2, 3]))
    data = {"group": [2, 2, 0, 1, 1], "y": [9, 7, 0, 2, 1]}
    ours, fresh = model.with_data(**data).density, cpm.from_pymc(hierarchy(**data)).density
    points = fresh.near_start(np.random.default_rng(0), 5)
    for method in ("log_density", "gradient", "values"):
        found, expected = (getattr(each.joint, method)(points) for each in (ours, fresh))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
    with pytest.raises(cpm.InputError, match=r'"group" \(3,\).*out of bounds'):
        model.with_data(group=[0, 1, 3])
    with pytest.raises(cpm.InputError, match=r'"y" \(3,\).*whole numbers'):
        model.with_data(y=[0.5, 1, 2])


def test_a_parameter_for_each_row_follows_the_rows_and_cannot_be_cross_validated():
    with pm.Model() as source:
        y = pm.Data("y", FIRST["y"])
        pm.Normal("seen", pm.Normal("own", shape=y.shape), observed=y)
    model = cpm.from_pymc(source)
    estimate = cpm.run_pair(cpm.adapt(model.with_data(y=[4.0, -2.0]), seed=1), 0).estimate
    assert estimate == pytest.approx({"own[0]": 2, "own[1]": -1}, abs=0.2)
    with pytest.raises(cpm.InputError, match='Fold 0: The shape of "own" changes'):
        cpm.cross_validate(model, folds_of({"y": FIRST["y"]}, 2), pairs=2)


def test_a_few_data_sets_of_simulation_based_calibration(client):
    options = {"client": client, "progress": False}
    _, shares = simulation_based.shares_below("Censored survival", 12, 1, **options)
    assert stats.kstest(shares, "uniform").pvalue.min() > 1e-4
