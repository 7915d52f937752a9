"""Ridges and modes, in closed form. No box cuts off more than 1e-9 of the mass."""

import numpy as np
from scipy import special, stats

from tests.benchmarks.suite.problem import by_row, mixed, normal_log_density, problem


def ridges():
    """Five independent ridges, a ~ N(0, 1) and b ~ N(a², 0.1²), in a wide box."""

    def log_likelihood(p):
        a, b = p["a"], p["b"]
        return (normal_log_density(a, 0, 1) + normal_log_density(b, a**2, 0.1)).sum(axis=1)

    ones = np.ones(5)
    prior = {"a": stats.uniform(-10 * ones, 20), "b": stats.uniform(-50 * ones, 100)}
    truth = {
        "means": by_row(a=0 * ones, b=ones),
        "sds": by_row(a=ones, b=np.sqrt(2.01) * ones),
        "log_evidence": -5 * np.log(20 * 100),
    }
    return problem("ridges", prior, log_likelihood, truth)


def modes(name, weights, centres, sds, prior_sd=None, has_gradient=False, **extras):
    """The likelihood is Σ weight N(centre, sd² I); the prior is normal, or flat on (-10, 10)."""
    weights, centres, sds = (np.array(values, dtype=float) for values in (weights, centres, sds))
    size = centres.shape[1]
    heights = np.log(weights) - size * np.log(sds * np.sqrt(2 * np.pi))

    def terms(x):
        offsets = x[:, None, :] - centres
        return heights - 0.5 * np.einsum("nkd,nkd->nk", offsets, offsets) / sds**2

    def log_likelihood(p):
        values = terms(p["x"])
        top = values.max(axis=1)
        return top + np.log(np.exp(values - top[:, None]).sum(axis=1))

    def gradient(p):
        pulls = special.softmax(terms(p["x"]), axis=1) / sds**2
        return {"x": pulls @ centres - pulls.sum(axis=1, keepdims=True) * p["x"]}

    if prior_sd is None:
        prior, shrinkage = stats.uniform(np.full(size, -10), 20), np.ones((len(sds), 1))
        log_masses = np.log(weights) - size * np.log(20)
    else:
        prior, spread = stats.norm(np.zeros(size), prior_sd), np.hypot(prior_sd, sds)[:, None]
        shrinkage = (prior_sd / spread) ** 2
        log_masses = np.log(weights) + normal_log_density(centres, 0, spread).sum(axis=1)
    blocks = {"x": (shrinkage * centres, shrinkage * sds[:, None] ** 2)}
    statistics = {}
    if radius := extras.pop("radius", None):  # For modes at the origin.
        statistics["inside"] = lambda p: np.square(p["x"]).sum(axis=1) < radius**2
        chance = stats.chi2.cdf(radius**2 / blocks["x"][1][:, 0], size)
        blocks["inside"] = (chance, chance * (1 - chance))
    truth = mixed(log_masses, **blocks) | extras
    data = {"heights": heights, "centres": centres, "sds": sds, "prior_sd": prior_sd}
    options = {"gradient": gradient} if has_gradient else {}
    return problem(name, {"x": prior}, log_likelihood, truth, data, statistics, **options)


def two_modes():
    """Weights 0.3 and 0.7 in 16 dimensions, 48 of their sds apart."""
    return modes("two_modes", [0.3, 0.7], [np.full(16, -3), np.full(16, 3)], [0.5, 0.5])


def many_modes():
    """25 modes of sd 0.05 in the plane, the heaviest 25 times the lightest."""
    rng = np.random.default_rng(25)
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 5)] * 2), axis=-1).reshape(25, 2)
    weights = rng.permutation(np.arange(1, 26)) / 325
    return modes("many_modes", weights, grid + rng.uniform(-1, 1, (25, 2)), np.full(25, 0.05))
