"""The paper's graph study: unbiased edge probabilities beside those of one large SMC run."""

import comparison
import numpy as np
import pandas as pd
from bokeh.plotting import figure

import cpm_dask as cpm

#: The table; pairs, particles, burn-in and length; and the particles of the one SMC run.
SIZES = {
    "quick": ("virginica.csv", 12, 50, 1, 10, 2000),
    "moderate": ("wine.csv", 24, 100, 2, 24, 10_000),
    "paper": ("graph35.csv", 30, 1000, 7, 40, 100_000),
}


def main() -> None:
    arguments = comparison.parse_arguments(__doc__, "graph")
    table, pairs, particles, burn_in, length, many = SIZES[arguments.size]
    model = cpm.models.GaussianGraph(pd.read_csv(comparison.DATA / table), transform="quantile")
    settings = {"pairs": pairs, "particles": particles, "burn_in": burn_in, "length": length}
    with comparison.cluster(arguments):
        result = comparison.run(model, arguments, "graph", reference="prior", **settings)
        edges = result.summary().filter(regex=r"^edge\[", axis=0)
        hardest = edges["mcse"].idxmax()
        measures = comparison.measure(result, hardest)
    smc = pd.Series(cpm.plain_smc(model, seed=1, particles=many).biased_estimate)[edges.index]

    panel = comparison.panel(f"{table}: the edge with the largest error", {"ρ = 1": measures})
    print(f"  Largest standard error {edges['mcse'].max():.4f}, for {hardest}")
    print(f"  Largest gap to SMC with {many:,} particles: {np.abs(smc - edges['mean']).max():.4f}")
    for warning in result.warnings:
        print(f"  Warning: {warning.message}")
    beside = figure(
        title="Edge probabilities, with 95% Monte Carlo intervals",
        x_axis_label=f"one SMC run of {many:,} particles (biased)",
        y_axis_label="coupled particle MCMC",
        width=480,
        height=480,
        toolbar_location=None,
    )
    beside.line([0, 1], [0, 1], color="lightgray")
    beside.segment(smc, edges["ci_lower"], smc, edges["ci_upper"])
    beside.scatter(smc, edges["mean"])
    comparison.save([panel, beside, result.plot("edges"), result.plot("graph")], arguments.output)


if __name__ == "__main__":
    main()
