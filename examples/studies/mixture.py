"""The paper's mixture studies: ρ, particles, dimension, the inner coupling, and coupled HMC."""

import comparison
import numpy as np
from scipy import special, stats

import cpm_dask as cpm

#: Pairs; the length for the main study and for the others; particles; dimensions; their particles.
SIZES = {
    "quick": (8, 40, 20, [50], [3], 50),
    "moderate": (128, 1000, 200, [100], [3, 4], 100),
    "paper": (1024, 10_000, 2000, [100, 500, 1000], [3, 4], 500),
}


def simulate(dimension: int) -> np.ndarray:
    if dimension == 2:
        return np.loadtxt(comparison.DATA / "mixture.csv", skiprows=1)
    rng = np.random.default_rng(dimension)
    return rng.choice([-3.0, 0.0, 3.0, 6.0][:dimension], 100) + rng.standard_normal(100)


def smooth_model(y: np.ndarray) -> cpm.Model:
    """HMC cannot swap the labels, and h does not depend on them, so its means are kept in order."""

    def terms(draws: dict[str, np.ndarray]) -> np.ndarray:
        return -0.5 * (y[:, None] - draws["x"][:, None, :]) ** 2

    def gradient(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        pulls = special.softmax(terms(draws), axis=2) * (y[:, None] - draws["x"][:, None, :])
        return {"x": pulls.sum(axis=1)}

    return cpm.Model(
        {"x": cpm.Ordered(stats.uniform(-10, 20), 2)},
        lambda draws: np.logaddexp.reduce(terms(draws), axis=2).sum(axis=1),
        {"h": lambda draws: (draws["x"] + draws["x"] ** 2).sum(axis=1)},
        gradient=gradient,
    )


def main() -> None:
    arguments = comparison.parse_arguments(__doc__, "mixture")
    pairs, longest, length, counts, dimensions, particles = SIZES[arguments.size]
    panels = []

    def over_rho(dimension: int, count: int, coupling: str = "common") -> None:
        title = f"{dimension} components, N = {count}, {coupling} inner moves"
        model = cpm.models.Mixture(
            simulate(dimension), dimension, proposal="unit", coupling=coupling
        )
        is_main = not panels
        size = {
            "pairs": pairs if is_main else min(pairs, 128),
            "length": longest if is_main else length,
        }
        size |= {"burn_in": 0, "max_steps": max(size["length"], 10 * length if is_main else 0)}
        kernels = {f"ρ = {rho:g}": {"pimh_probability": rho} for rho in (0, 0.5, 1)}
        if dimension == 2 and coupling == "common":
            kernels["ρ = 0, multinomial"] = {"pimh_probability": 0, "resampling": "multinomial"}
        results = {
            label: comparison.run(
                model, arguments, f"{title} {label}", particles=count, adapt_ess=0.8, **size, **own
            )
            for label, own in kernels.items()
        }
        if is_main:
            size |= {"pairs": min(pairs // 2, 128), "length": length, "adapt_particles": 256}
            results["coupled HMC"] = comparison.run(
                smooth_model(simulate(2)), arguments, "hmc", method="hmc", **size
            )
        measures = {label: comparison.measure(result, "h") for label, result in results.items()}
        panels.append(comparison.panel(title, measures))

    with comparison.cluster(arguments):
        for count in [25, *counts]:
            over_rho(2, count)
        over_rho(2, particles, "faithful")
        for dimension in dimensions:
            over_rho(dimension, particles)
    comparison.save(panels, arguments.output)


if __name__ == "__main__":
    main()
