"""What the adaptation found, as plain numbers: all that tuning and readers of results need.

The model itself stays opaque to the scheduler and to `load`, and nothing here needs a compiler.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.settings import Plan

#: Cells of a histogram, of which the first and the last are open-ended. A power of two.
CELLS = 64


@dataclass(frozen=True, eq=False)
class Layout:
    """The statistics, and how the vector F is laid out over them."""

    names: tuple[str, ...]
    #: "continuous", "integer", "indicator" (0 or 1) or "spike" (mostly one value).
    kinds: tuple[str, ...]
    centre: Floats
    #: The statistics that have a histogram, and a row of CELLS − 1 edges for each.
    binned: Integers
    edges: Floats

    def to_json(self) -> dict[str, Any]:
        """The layout as JSON values."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Layout":
        """The inverse of `to_json`."""
        return cls(
            names=tuple(data["names"]),
            kinds=tuple(data["kinds"]),
            centre=np.array(data["centre"], dtype=float),
            binned=np.array(data["binned"], dtype=np.int64),
            edges=np.array(data["edges"], dtype=float).reshape(-1, CELLS - 1),
        )


@dataclass(frozen=True)
class Outline:
    """The adaptation's choices, and the size of the work that they imply."""

    start_temperature: float
    temperatures: tuple[float, ...]
    steps: tuple[int, ...]
    #: The steps that decorrelate the particles at α = 1.
    final_steps: int
    adapt_particles: int
    adapt_ess: float
    adapt_correlation: float
    #: Values in one particle, and the range of N that the model advises.
    width: int
    particle_range: tuple[int, int]
    #: Σ α_s × the rise of the mean log-likelihood that reweighting to α_s brings.
    climb: float
    #: Measured, so that only a run under a time budget may be tuned by it.
    seconds_per_move: float

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Outline":
        """The inverse of `dataclasses.asdict`."""
        values: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in data.items()}
        return cls(**values)


def describe_choices(plan: Plan, outline: Outline) -> dict[str, Any]:
    """Every setting as it was used, by its public name."""
    names = ("adapt_particles", "adapt_ess", "adapt_correlation")
    return asdict(plan) | {name: getattr(outline, name) for name in names}


def evidence_shortfall(drift: float, plan: Plan, outline: Outline) -> float:
    """A rough guess at how far lagging sweeps leave log Z short. Past 1, they are not trusted.

    N particles in equilibrium drift a little too. Where the evidence was known, the shortfall
    was a tenth to a third of the drift beyond that.
    """
    return 0.2 * (drift - outline.climb * (0.02 + 2 / plan.particles))


def moves_per_step(plan: Plan, outline: Outline) -> int:
    """Inner moves of single particles in one outer step of one chain."""
    if plan.method != "particle":
        return plan.step_factor * outline.final_steps
    return plan.particles * (1 + plan.step_factor * sum(outline.steps) + plan.final_moves)
