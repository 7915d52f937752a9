"""bambi models of five kinds, on one simulated table."""

import bambi
import numpy as np
import pandas as pd
from scipy import special


def table():
    rng, rows = np.random.default_rng(5), 120
    x, group, kind = rng.normal(10, 2, rows), rng.integers(8, size=rows), rng.integers(3, size=rows)
    level = 0.4 * (x - 10) + rng.normal(0, 0.7, 8)[group] + 0.5 * kind
    rating = np.digitize(level + rng.logistic(size=rows), [-0.5, 0.7, 2])
    return pd.DataFrame(
        {
            "x": x,
            "group": [f"g{number}" for number in group],
            "kind": np.array(["a", "b", "c"])[kind],
            "y": 50 + level + rng.standard_normal(rows),
            "trials": 12,
            "wins": rng.binomial(12, special.expit(level)),
            "rating": pd.Categorical(rating, ordered=True),
        }
    )


FORMULAS = {
    "group terms": ("y ~ x + (1 + kind | group)", "gaussian"),
    "interaction": ("y ~ x * kind", "gaussian"),
    "spline": ("y ~ bs(x, df=5)", "gaussian"),
    "binomial": ("p(wins, trials) ~ x + (1 | group)", "binomial"),
    "ordinal": ("rating ~ x + kind", "cumulative"),
}


def model(name):
    formula, family = FORMULAS[name]
    return bambi.Model(formula, table(), family=family)
