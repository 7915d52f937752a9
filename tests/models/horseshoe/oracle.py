"""The posterior of a small horseshoe regression, with no Markov chain and no centring.

Given the prior precisions, everything is conjugate. They are drawn from the prior and weighted.
"""

import numpy as np
from scipy.special import gammaln


def small_problem(rows=12, predictors=3, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, predictors))
    return design, 1.5 * design[:, 0] - 0.5 * design[:, 1] + rng.normal(size=rows)


def posterior(design, response, transform="none", temperature=1.0, draws=100_000):
    """{name: {"mean", "se"}} for the statistics, their squares ("name^2") and "log_evidence"."""
    rng = np.random.default_rng(2024)
    rows, p = design.shape
    names = [f"beta[{j}]" for j in range(p)]
    precisions = (rng.standard_cauchy((draws, 1)) * rng.standard_cauchy((draws, p))) ** 2
    b0, flat = 2.0, int(transform != "none")
    if transform == "standardize":
        precisions, b0 = precisions * design.var(axis=0, ddof=1), b0 * response.var(ddof=1)
    log_prior = 0.5 * np.log(precisions).sum(axis=1)
    if flat:  # The intercept is one more coefficient, with no prior precision.
        assert temperature == 1
        names.append("intercept")
        design = np.column_stack([design, np.ones(rows)])
        precisions = np.column_stack([precisions, np.zeros(draws)])

    x, y, n = (
        np.sqrt(temperature) * design,
        np.sqrt(temperature) * response,
        temperature * rows - flat,
    )
    a = x.T @ x + precisions[:, :, None] * np.eye(p + flat)
    covariance = np.linalg.inv(a)
    mean = covariance @ (x.T @ y)
    r = b0 + np.square(y - mean @ x.T).sum(axis=1) + (precisions * mean**2).sum(axis=1)
    log_weights = log_prior - 0.5 * np.linalg.slogdet(a)[1] - (1 + n / 2) * np.log(r / 2)
    # The evidence is the density of n − 1 orthonormal contrasts: √n times that under a flat prior.
    log_weights += gammaln(1 + n / 2) + np.log(b0 / 2) - n / 2 * np.log(2 * np.pi)
    log_weights += flat * 0.5 * np.log(rows)
    weights = np.exp(log_weights - log_weights.max())

    def average(values):
        centre = np.average(values, weights=weights)
        return {"mean": centre, "se": np.linalg.norm(weights * (values - centre)) / weights.sum()}

    truth = {"sigma2": average(r / n)}
    for j, name in enumerate(names):
        truth[name] = average(mean[:, j])
        truth[f"{name}^2"] = average(mean[:, j] ** 2 + r / n * covariance[:, j, j])
    truth["log_evidence"] = {
        "mean": log_weights.max() + np.log(weights.mean()),
        "se": weights.std() / weights.mean() / np.sqrt(draws),
    }
    return truth
