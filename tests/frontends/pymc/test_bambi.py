"""bambi's formulas, through real workers, beside bambi's own fit."""

import arviz
import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from tests.frontends.imported.answers import run
from tests.frontends.pymc import formulas

pytestmark = pytest.mark.extras


def mcse(data):
    return arviz.mcse(data, method="mean")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.exhaustive] * (name != "group terms"))
        for name in formulas.FORMULAS
    ],
)
def test_a_formula_agrees_with_bambis_own_fit_and_predicts_alike(name, client):
    model = formulas.model(name)
    result = run(imported := cpm.from_bambi(model), client)
    assert result.trusted
    ours = result.to_arviz(imported)
    theirs = model.fit(
        chains=2, cores=1, target_accept=0.95, random_seed=1,
        progressbar=False, compute_convergence_checks=False,
    )  # fmt: skip
    assert set(ours["posterior"].data_vars) == set(theirs["posterior"].data_vars)
    assert set(imported.describe()["parameters"]) == set(theirs["posterior"].data_vars)
    model.compute_log_likelihood(theirs)
    new = formulas.table().iloc[:6].assign(x=np.linspace(7, 13, 6))
    for data in (ours, theirs):
        model.predict(data, data=new)
    z = []
    for group in ("posterior", "log_likelihood"):
        for variable in theirs[group].data_vars:
            one, other = (data[group][variable] for data in (ours, theirs))
            gaps = one.mean(("chain", "draw")) - other.mean(("chain", "draw"))
            assert gaps.size == one.size / one.sizes["chain"] / one.sizes["draw"]
            errors = [mcse(each.to_dataset())[variable] for each in (one, other)]
            z += np.ravel(gaps / np.hypot(*errors)).tolist()
    assert np.abs(z).max() < stats.norm.isf(1e-4 / len(z))


def test_from_bambi_takes_only_a_bambi_model_and_estimate_says_so():
    with pytest.raises(cpm.ModelError, match=r"takes a bambi\.Model"):
        cpm.from_bambi("y ~ x")
    with pytest.raises(cpm.InputError, match=r"from_bambi\(model\)"):
        cpm.estimate(formulas.model("spline"), pairs=2)
