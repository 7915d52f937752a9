"""Gaussian processes and an ODE, with no gradient. Their answers come from long runs."""

import numpy as np
from scipy import special, stats

from tests.benchmarks.suite.problem import normal_log_density, problem, stored

JITTER = 1e-8
YEARS, STEPS_A_YEAR = 20, 3


def hilbert_basis(x, count, boundary=0.75):
    """The Laplacian's eigenfunctions on (-boundary, boundary) at x, and their frequencies."""
    frequencies = np.arange(1, count + 1) * np.pi / (2 * boundary)
    return np.sin(frequencies[:, None] * (x + boundary)) / np.sqrt(boundary), frequencies


def spectral_sd(scale, length, frequencies):
    """The prior sd of each basis function's weight, under a squared exponential kernel."""
    height = scale * np.sqrt(np.sqrt(2 * np.pi) * length)
    return height[:, None] * np.exp(-0.25 * (length[:, None] * frequencies) ** 2)


def gp_pair():
    """A crash's acceleration over time, with one GP for the mean and one for the log noise.

    Both are non-centred sums of Hilbert-space basis functions: 66 parameters.
    """
    rng = np.random.default_rng(66)
    x = np.sort(np.concatenate([[-0.5, 0.5], rng.beta(1.4, 1.9, 131) - 0.5]))
    curve = -120 * np.exp(-0.5 * ((x + 0.16) / 0.06) ** 2)
    curve += 40 * np.exp(-0.5 * ((x - 0.03) / 0.06) ** 2)
    noise = 1.5 + special.expit((x + 0.27) / 0.02) * (8 + 20 * np.exp(-0.5 * (x / 0.2) ** 2))
    y = curve + noise * rng.standard_normal(len(x))
    bases = {"mean": hilbert_basis(x, 40), "noise": hilbert_basis(x, 20)}

    def process(p, part):
        basis, frequencies = bases[part]
        weights = p[f"{part}_z"] * spectral_sd(p[f"{part}_scale"], p[f"{part}_length"], frequencies)
        return p[f"{part}_level"][:, None] + weights @ basis

    def log_likelihood(p):
        log_sd = process(p, "noise")
        with np.errstate(over="ignore"):
            squares = np.square((y - process(p, "mean")) * np.exp(-log_sd))
        return -(0.5 * squares + log_sd).sum(axis=1) - len(y) * np.log(2 * np.pi) / 2

    prior = {}
    for part, level in [("mean", stats.t(3, -13, 36)), ("noise", stats.t(3, 0, 10))]:
        prior[f"{part}_level"] = level
        prior[f"{part}_scale"] = stats.lomax(3, scale=100)  # The median and tail of a half t₃.
        prior[f"{part}_length"] = stats.invgamma(1.125, scale=0.0177)
        prior[f"{part}_z"] = stats.norm(np.zeros(len(bases[part][1])))
    return problem("gp_pair", prior, log_likelihood, stored("gp_pair"), {"y": y, "bases": bases})


def latent_gp():
    """Poisson counts at 11 points. Each draw factors its own covariance: 13 parameters."""
    rng = np.random.default_rng(13)
    x = np.linspace(-10, 10, 11)
    distances = (x[:, None] - x) ** 2
    counts = rng.poisson(np.exp(3 + 1.3 * np.sin(x / 2.7)))
    constant = special.gammaln(counts + 1).sum()

    def log_likelihood(p):
        correlation = np.exp(-0.5 * distances / p["length"][:, None, None] ** 2)
        factor = np.linalg.cholesky(correlation + JITTER * np.eye(len(x)))
        f = p["scale"][:, None] * np.einsum("nij,nj->ni", factor, p["z"])
        with np.errstate(over="ignore"):
            return f @ counts - np.exp(f).sum(axis=1) - constant

    prior = {
        "length": stats.gamma(25, scale=1 / 4),
        "scale": stats.halfnorm(0, 2),
        "z": stats.norm(np.zeros(len(x))),
    }
    data = {"distances": distances, "counts": counts}
    return problem("latent_gp", prior, log_likelihood, stored("latent_gp"), data)


def log_populations(rates, start):
    """Lotka and Volterra's prey and predators, by Runge-Kutta steps: shape (years + 1, 2, n)."""
    growth, loss = np.array([rates[:, 0], -rates[:, 2]]), np.array([-rates[:, 1], rates[:, 3]])
    h, u = 1 / STEPS_A_YEAR, np.log(start.T)

    def slope(u):
        return growth + loss * np.exp(u[::-1])

    path = [u]
    for _ in range(YEARS * STEPS_A_YEAR):
        a = slope(u)
        b = slope(u + h / 2 * a)
        c = slope(u + h / 2 * b)
        u = u + h / 6 * (a + 2 * (b + c) + slope(u + h * c))
        path.append(u)
    return np.array(path[::STEPS_A_YEAR])


def ode():
    """Four rates, two initial populations and two noises, from 21 yearly counts of each."""
    rng = np.random.default_rng(8)
    source = {"rates": [0.55, 0.028, 0.8, 0.024], "start": [34.0, 5.9], "sigma": [0.25, 0.25]}
    observed = log_populations(np.array([source["rates"]]), np.array([source["start"]]))
    observed += 0.25 * rng.standard_normal(observed.shape)

    def log_likelihood(p):
        with np.errstate(all="ignore"):
            path = log_populations(p["rates"], p["start"])
            values = normal_log_density(observed, path, p["sigma"].T).sum(axis=(0, 1))
        return np.where(np.isnan(values), -np.inf, values)  # The solver has overflowed.

    centre, spread = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    prior = {
        "rates": stats.truncnorm(-centre / spread, np.inf, centre, spread),
        "start": stats.lognorm(np.ones(2), scale=10),
        "sigma": stats.lognorm(np.ones(2), scale=np.exp(-1)),
    }
    return problem("ode", prior, log_likelihood, stored("ode"), {"source": source})
