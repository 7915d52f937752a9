"""Circles and labels as PyMC and NumPyro write them."""

import numpy as np
from scipy import special

import cpm_dask as cpm
from tests.benchmarks.suite.hard_modes import clusters, mixture_truth
from tests.benchmarks.suite.problem import by_row, imported

_ANGLES = np.pi * ((np.arange(20_000) + 0.5) / 10_000 - 1)


def directions(count, spread):
    """Five bearings for each of `count` directions that lie near ±π, and the truth."""
    y = np.random.default_rng(count).vonmises(np.pi, spread, (5, count))

    def log_density(x, centre, concentration):
        return concentration * (np.cos(x - centre) - 1) - np.log(
            2 * np.pi * special.i0e(concentration)
        )

    levels = log_density(y[..., None], _ANGLES, spread).sum(axis=0) + log_density(_ANGLES, 0, 0.5)
    evidence = (special.logsumexp(levels, axis=1) + np.log(2 * np.pi / len(_ANGLES))).sum()
    means = by_row(angle=special.softmax(levels, axis=1) @ _ANGLES)
    return y, {"means": means, "sds": {}, "log_evidence": evidence}


def circular_reparam(name="circular_reparam", count=2, spread=8.0, is_reparameterised=True):
    import numpyro
    from numpyro import distributions
    from numpyro.infer.reparam import CircularReparam

    y, truth = directions(count, spread)

    def model():
        with numpyro.plate("directions", count):
            angle = numpyro.sample("angle", distributions.VonMises(0.0, 0.5))
        numpyro.sample("y", distributions.VonMises(angle, spread), obs=y)

    if is_reparameterised:
        model = numpyro.handlers.reparam(model, {"angle": CircularReparam()})
    return imported(name, cpm.from_numpyro(model), truth)


def numpyro_angles():
    return circular_reparam("numpyro_angles", 25, 3.0, is_reparameterised=False)


def pymc_angles():
    import pymc as pm

    y, truth = directions(6, 60.0)
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 0.5, shape=6), 60.0, observed=y)
    return imported("pymc_angles", cpm.from_pymc(model), truth)


def pymc_labels():
    import pymc as pm

    y = clusters((-3, 0, 5), 150, 1)
    with pm.Model() as model:
        mu, z = pm.Normal("mu", 0, 6, shape=3), pm.Categorical("z", np.ones(3) / 3, shape=len(y))
        pm.Normal("y", mu[z], 1, observed=y)
    truth = mixture_truth(y, 3, 6, 130)
    truth["means"] |= by_row(z=np.ones(len(y)))
    return imported("pymc_labels", cpm.from_pymc(model), truth)
