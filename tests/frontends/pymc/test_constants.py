"""Evidences that rest on a constant which PyMC lacks, or which the user vouches for."""

import numpy as np
import pymc as pm
import pytest

import cpm_dask as cpm
from tests.frontends.imported.regression import Regression
from tests.local import find_locally

pytestmark = pytest.mark.extras


def assert_evidence(model, truth):
    found = find_locally(model, 16, seed=1)
    assert found.trusted
    assert abs(found.log_evidence.mean - truth) < 4.5 * found.log_evidence.mcse < 0.05


def test_a_potential_has_an_evidence_on_the_users_word():
    line = Regression()
    with pm.Model() as model:
        fitted = line.x @ pm.Normal("beta", 0, 2, shape=2)
        pm.Potential("y", pm.logp(pm.Normal.dist(fitted, 1), line.y))
    assert "normalised=True" in cpm.from_pymc(model).describe()["no_evidence"]
    assert_evidence(cpm.from_pymc(model, normalised=True), line.log_evidence)


def test_lkj_cholesky_cov_integrates_to_one():
    with pm.Model() as prior:
        sds = pm.LogNormal.dist(np.arange(3) / 2, 0.3)
        pm.LKJCholeskyCov("factor", n=3, eta=4.5, sd_dist=sds, compute_corr=False)
    assert_evidence(cpm.from_pymc(prior), 0.0)


def test_lkj_cholesky_cov_has_no_evidence_if_its_sds_may_be_negative():
    with pm.Model() as prior:
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Normal.dist(1, 1), compute_corr=False)
    assert '"factor"' in cpm.from_pymc(prior).describe()["no_evidence"]
