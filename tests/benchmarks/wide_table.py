"""What does horseshoe regression give on a wide table, with no settings?

    python -m tests.benchmarks.wide_table --predictors 2000 --budget 5min --workers 2

The table is simulated as by Biswas, Bhattacharya, Jacob and Johndrow: ten coefficients fall from 4
to 0.84, the rest are zero, and the errors have an sd of 0.5.
"""

import argparse

import numpy as np

import cpm_dask as cpm


def sparse_regression(rows, predictors):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, predictors))
    signal = design[:, :10] @ 2 ** (2 - np.arange(10) / 4)
    return design, signal + 0.5 * rng.standard_normal(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"rows": 100, "predictors": 2000, "workers": 2, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--budget", default="5min")
    flags = parser.parse_args()

    model = cpm.models.Horseshoe(*sparse_regression(flags.rows, flags.predictors))
    result = cpm.submit(model, budget=flags.budget, workers=flags.workers, seed=flags.seed).result()
    pairs, summary = result.pairs(), result.summary()
    print(model, result.settings, *result.warnings, sep="\n")
    print(f"{len(pairs)} pairs of {pairs['seconds'].mean():.1f} s; trusted: {result.trusted}")
    print(f"Largest mcse: {summary['mcse'].max():.2g}")
    print(f"Largest mcse / sd: {(summary['mcse'] / summary['sd']).max():.2g}")


if __name__ == "__main__":
    main()
