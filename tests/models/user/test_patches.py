"""The last rounds of the fit find what a reference misses."""

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.models.reference.fitting.component import fit_on_drivers
from cpm_dask.models.reference.linear import from_covariance
from cpm_dask.models.reference.mixture import Component, Reference
from cpm_dask.models.user.fitted import patches, witnesses
from cpm_dask.models.user.fitted.path import Fitted
from cpm_dask.models.user.unconstrained import Unconstrained

pytestmark = pytest.mark.filterwarnings("ignore:divide by zero")


def density_of(log_likelihood):
    return Unconstrained(cpm.Model({"x": stats.norm(np.zeros(2), 100)}, log_likelihood).posterior)


def alone(component):
    return Fitted(Reference(np.ones(1), (component,)), -np.inf, np.zeros(2))


def normal(sd):
    return alone(Component(from_covariance(np.zeros(2), sd**2 * np.eye(2))))


def test_a_light_region_that_only_a_broad_law_visits_gets_a_component():
    def log_likelihood(p):
        near, far = (-np.square(p["x"] - centre).sum(axis=1) / 2 for centre in (0, 8))
        return np.logaddexp(near, far + np.log(2e-4))

    density, rng, broad = (
        density_of(log_likelihood),
        np.random.default_rng(1),
        [normal(8).reference],
    )
    is_light, patched = patches.patch(rng, density, normal(1), broad, 20_000)
    assert is_light
    assert patched.log_density(np.full((1, 2), 8.0)) > np.log(2e-4 / (2 * np.pi))
    again = patches.patch(rng, density, normal(1)._replace(reference=patched), broad, 20_000)
    assert again == (False, None)


def test_the_wide_law_follows_a_ridge_beyond_the_points_that_were_fitted():
    density = density_of(
        lambda p: -(p["x"][:, 0] ** 2) / 2 - 8 * (p["x"][:, 1] - p["x"][:, 0] ** 2) ** 2
    )
    rng = np.random.default_rng(1)
    a = stats.truncnorm(-2, 2).rvs(2000, rng)
    fitted = alone(fit_on_drivers(np.column_stack([a, rng.normal(a**2, 0.25)]), [0], 2000))
    far_out = np.array([[4.0, 16.0], [-4.0, 16.0]])
    with np.errstate(all="ignore"):
        wide = patches.wide_law(rng, density, fitted, 8192)
    assert (fitted.reference.widened(2).log_density(far_out) < -10).all()
    assert (wide.log_density(far_out) > -6).all()


def test_a_tempered_particle_in_a_narrow_peak_is_out_of_reach():
    def log_likelihood(p):
        squares = np.square(p["x"]).sum(axis=1)
        return np.logaddexp(-squares / 2, 14 - 1e6 * squares)

    density = density_of(log_likelihood)
    x = np.random.default_rng(1).standard_normal((50, 2))
    assert not witnesses.is_out_of_reach(density, normal(1), density.posterior.rows(x))
    x[0] = 0
    assert witnesses.is_out_of_reach(density, normal(1), density.posterior.rows(x))
