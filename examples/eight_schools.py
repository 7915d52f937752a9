"""Rubin's (1981) eight schools: a hierarchical model with nothing tuned by hand.

Run it as `python examples/eight_schools.py`, or as
`cpm-dask run examples/eight_schools.py:model --budget 30s`.
"""

import numpy as np
from scipy import stats

import cpm_dask as cpm

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])


def theta(draws: dict[str, np.ndarray]) -> np.ndarray:
    """Each school's true effect: shape (n, 8), for n draws."""
    return draws["mu"][:, None] + draws["tau"][:, None] * draws["z"]


def log_likelihood(draws: dict[str, np.ndarray]) -> np.ndarray:
    """One value for each draw."""
    return stats.norm.logpdf(EFFECTS, theta(draws), ERRORS).sum(axis=1)


model = cpm.Model(
    prior={"mu": stats.norm(0, 5), "tau": stats.halfcauchy(scale=5), "z": stats.norm(np.zeros(8))},
    log_likelihood=log_likelihood,
    statistics={"theta": theta},
)

if __name__ == "__main__":
    result = cpm.estimate(model, pairs=40, seed=1)
    print(result)
    print(result.credible_intervals().loc[["mu", "tau"]])
