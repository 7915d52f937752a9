"""The paper's horseshoe study: coupled particle MCMC beside the direct two-scale coupling."""

import comparison
import pandas as pd

import cpm_dask as cpm

#: Pairs, their length, and the particles of the adaptation.
SIZES = {"quick": (8, 20, 256), "moderate": (96, 300, 2000), "paper": (128, 1000, 10_000)}


def main() -> None:
    arguments = comparison.parse_arguments(__doc__, "horseshoe")
    pairs, length, adapt_particles = SIZES[arguments.size]
    model = cpm.models.Horseshoe(pd.read_csv(comparison.DATA / "horseshoe.csv"), transform="none")
    shared = {"pairs": pairs, "burn_in": 0, "length": length, "max_steps": 10 * length}
    shared |= {"adapt_particles": adapt_particles, "adapt_ess": 0.8, "adapt_correlation": 0.95}
    couplings = {
        "two-scale": {"method": "two-scale"},
        "ρ = 1": {"particles": 25, "pimh_probability": 1.0},
        "ρ = 0.9": {"particles": 25, "pimh_probability": 0.9},
    }
    with comparison.cluster(arguments):
        measures = {
            label: comparison.measure(
                comparison.run(model, arguments, label, **shared, **own), "beta[w11]"
            )
            for label, own in couplings.items()
        }
    comparison.save(
        [comparison.panel("Horseshoe, n = 100, p = 20: β₁₁", measures)], arguments.output
    )


if __name__ == "__main__":
    main()
