"""Which baseline measurements predict the progress of diabetes? A horseshoe regression.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004), with every column
standardised, so the coefficients can be compared with each other.
"""

from pathlib import Path

import pandas as pd

import cpm_dask as cpm


def main() -> None:
    table = pd.read_csv(Path(__file__).parent / "data" / "diabetes.csv")
    result = cpm.estimate(cpm.models.Horseshoe(table, response="y"), pairs=40, seed=1)

    # sd is the posterior's spread; mcse is only the Monte Carlo error of the mean.
    coefficients = result.summary().filter(like="beta[", axis=0)[["mean", "sd", "mcse"]]
    coefficients["mean / sd"] = coefficients["mean"] / coefficients["sd"]
    print(coefficients.sort_values("mean / sd", key=abs, ascending=False).round(4))


if __name__ == "__main__":
    main()
