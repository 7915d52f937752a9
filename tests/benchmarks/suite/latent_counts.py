"""Hundreds of discrete latents, which sum out for the truth. Some need PyMC or NumPyro."""

import itertools

import numpy as np
from scipy import special, stats

import cpm_dask as cpm
from tests.benchmarks.suite.problem import by_row, imported, mixed, normal_log_density, problem

_UNIT = (np.arange(150) + 0.5) / 150


def detections(sites=150, visits=3, share=0.6, chance=0.45):
    rng = np.random.default_rng(sites)
    return rng.binomial(visits, chance * (rng.random(sites) < share))


def occupancy_truth(y, visits):
    psi, p = (grid.reshape(-1, 1) for grid in np.meshgrid(_UNIT, _UNIT))
    present = psi * stats.binom.pmf(np.arange(visits + 1), visits, p)
    either = present + (1 - psi) * (np.arange(visits + 1) == 0)
    levels = np.log(either)[:, y].sum(axis=1) - np.log(len(psi))
    z = (present / either)[:, y]
    return mixed(levels, psi=(psi[:, 0], 0.0), p=(p[:, 0], 0.0), z=(z, z * (1 - z)))


def occupancy(name="occupancy", sites=150, visits=3, **rates):
    """A `Model` with no gradient. Its priors are independent, so z's own is in the likelihood."""
    y = detections(sites, visits, **rates)
    constant = np.log(special.comb(visits, y)).sum() + sites * np.log(2)

    def log_likelihood(p):
        count, psi, chance = p["z"].sum(axis=1), p["psi"], p["p"]
        level = count * np.log(psi) + (sites - count) * np.log1p(-psi) + constant
        level += y.sum() * np.log(chance) + (visits * count - y.sum()) * np.log1p(-chance)
        return np.where(p["z"][:, y > 0].all(axis=1), level, -np.inf)

    prior = {
        "psi": stats.uniform(),
        "p": stats.uniform(),
        "z": stats.bernoulli(np.full(sites, 0.5)),
    }
    return problem(name, prior, log_likelihood, exact(occupancy_truth(y, visits)))


def exact(truth):
    """With the certain values rounded, for they are estimated exactly."""
    return truth | {"means": {name: round(mean, 13) for name, mean in truth["means"].items()}}


def occupancy_in_pymc(sites=150, visits=3):
    import pymc as pm

    with pm.Model() as model:
        psi, p = pm.Uniform("psi"), pm.Uniform("p")
        z = pm.Bernoulli("z", psi, shape=sites)
        pm.Binomial("y", visits, z * p, observed=detections(sites, visits))
    return model, exact(occupancy_truth(detections(sites, visits), visits))


def abundance_in_pymc(sites=100, visits=4, rate=5.0, chance=0.5):
    """Royle's N-mixture."""
    import pymc as pm

    rng = np.random.default_rng(sites)
    y = rng.binomial(rng.poisson(rate, sites), chance, (visits, sites))
    with pm.Model() as model:
        lam, p = pm.Gamma("lam", 2, 0.3), pm.Uniform("p")
        count = pm.Poisson("N", lam, shape=sites, initval=y.max(axis=0) + 1)
        pm.Binomial("y", count, p, observed=y)

    values, rates, chances = np.arange(70.0), np.linspace(0.4, 3, 200) * rate, _UNIT
    seen = np.array([stats.binom.pmf(y[..., None], values, p).prod(axis=0) for p in chances])
    prior = stats.poisson.pmf(values[:, None], rates)
    mass, first, second = (np.hstack(seen * values**k @ prior).T + 1e-300 for k in range(3))
    lam, p = np.tile(rates, len(chances)), np.repeat(chances, len(rates))
    levels = np.log(mass).sum(axis=1) + stats.gamma(2, scale=1 / 0.3).logpdf(lam)
    levels += np.log((rates[1] - rates[0]) / len(chances))
    counts = first / mass, second / mass - (first / mass) ** 2
    return model, mixed(levels, lam=(lam, 0.0), p=(p, 0.0), N=counts)


def pymc_occupancy():
    model, truth = occupancy_in_pymc()
    return imported("pymc_occupancy", cpm.from_pymc(model), truth)


def pymc_abundance():
    model, truth = abundance_in_pymc()
    return imported("pymc_abundance", cpm.from_pymc(model), truth)


def inclusion(name="inclusion", pairs=50):
    """Spike and slab. The predictors come in correlated pairs, orthogonal to each other."""
    rng, count = np.random.default_rng(pairs), 4 * pairs
    design = np.linalg.qr(rng.standard_normal((count, 2 * pairs)))[0] * 4
    design[:, 1::2] = 0.6 * design[:, ::2] + 0.8 * design[:, 1::2]
    y = design @ (rng.standard_normal(2 * pairs) * (rng.random(2 * pairs) < 0.15))
    y += rng.standard_normal(count)

    def residuals(p):
        return y - (p["b"] * p["on"]) @ design.T

    def log_likelihood(p):
        return normal_log_density(residuals(p), 0, 1).sum(axis=1)

    level, on, b = normal_log_density(y, 0, 1).sum(), [], []
    for x in np.split(design, pairs, axis=1):
        states, levels, means = np.array(list(itertools.product([0, 1], repeat=2))), [], []
        for state in states:
            precision, pull = (x * state).T @ (x * state) + np.eye(2), y @ (x * state)
            means.append(np.linalg.solve(precision, pull))
            levels.append((means[-1] @ pull - np.linalg.slogdet(precision)[1]) / 2)
        levels += np.log(np.where(states, 0.15, 0.85)).sum(axis=1)
        level, weights = level + special.logsumexp(levels), special.softmax(levels)
        on, b = [*on, *weights @ states], [*b, *weights @ means]
    prior = {"b": stats.norm(np.zeros(2 * pairs)), "on": stats.bernoulli(np.full(2 * pairs, 0.15))}
    truth = {"means": by_row(b=b, on=on), "sds": {}, "log_evidence": level}
    return problem(
        name, prior, log_likelihood, truth,
        gradient=lambda p: {"b": residuals(p) @ design * p["on"]},
    )  # fmt: skip


def regimes(name="regimes", length=200):
    """A hidden chain of two states, whose every switch is a change point. It needs PyMC."""
    import pymc as pm

    rng, stay = np.random.default_rng(length), 0.9
    y = 2.0 * (np.cumsum(rng.random(length) > stay) % 2) + rng.standard_normal(length)
    with pm.Model() as model:
        shift, state = pm.Normal("shift", 2, 1), pm.Bernoulli("state", 0.5, shape=length)
        is_same = pm.math.eq(state[1:], state[:-1])
        pm.Potential("chain", pm.math.switch(is_same, np.log(2 * stay), np.log(2 - 2 * stay)))
        pm.Normal("y", shift * state, 1, observed=y)

    grid, step = np.linspace(0.5, 3.5, 301), np.array([[stay, 1 - stay], [1 - stay, stay]])
    seen = np.exp(normal_log_density(y[:, None, None], grid[:, None] * [0, 1], 1))
    forward, backward = [seen[0] / 2], [np.ones((len(grid), 2))]
    for ahead, behind in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ step * ahead)
        backward.append((backward[-1] * behind) @ step)
    both = np.array(forward) * backward[::-1]
    levels = np.log(both[0].sum(axis=1)) + normal_log_density(grid, 2, 1) + np.log(0.01)
    on = (both[..., 1] / both.sum(axis=2)).T
    return imported(
        name, cpm.from_pymc(model), mixed(levels, shift=(grid, 0.0), state=(on, on * (1 - on)))
    )
