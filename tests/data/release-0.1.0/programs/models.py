import numpy as np
from scipy import stats

import cpm_dask as cpm

x = np.linspace(-2, 2, 30)
y = 1 + 2 * x + np.sin(9 * x)


def log_likelihood(p):  # p["beta"]: (n, 2), p["sigma"]: (n,)
    residuals = y - p["beta"][:, :1] - p["beta"][:, 1:] * x
    return stats.norm.logpdf(residuals, scale=p["sigma"][:, None]).sum(axis=1)


prior = {"beta": stats.norm(np.zeros(2), 10), "sigma": stats.halfnorm(scale=5)}
model = cpm.Model(prior, log_likelihood, statistics={"steep": lambda p: p["beta"][:, 1] > 2})
print(cpm.estimate(model, pairs=12, seed=1).summary())

def sample(rng, n):
    tau = rng.exponential(size=n)
    return {"tau": tau, "theta": rng.normal(0, tau[:, None], (n, 3))}


def log_density(p):
    return -p["tau"] + stats.norm.logpdf(p["theta"], 0, p["tau"][:, None]).sum(axis=1)


hierarchy = cpm.Model(
    cpm.Prior(sample, log_density, support={"tau": "positive"}),
    lambda p: -0.5 * ((p["theta"] - [1, 2, 3]) ** 2).sum(axis=1),
)

smooth = cpm.Model(
    {"z": stats.norm(np.zeros(4))},
    lambda p: -np.cosh(p["z"] - 1).sum(axis=1),
    gradient=lambda p: {"z": -np.sinh(p["z"] - 1)},
)

field = np.array([[2.0, -1.0], [0.5, 0.0]])


def gibbs(rng, p, temperature):
    return {"spin": rng.random(p["spin"].shape) < 1 / (1 + np.exp(-temperature * field))}


spins = cpm.Model(
    cpm.Prior(lambda rng, n: {"spin": rng.random((n, 2, 2)) < 0.5}),
    lambda p: (p["spin"] * field).sum(axis=(1, 2)),
    move=gibbs,
)
cpm.check_move(spins)
