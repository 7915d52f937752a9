"""The fitted path, π_α ∝ (κ q)^(1−α) γ^α, where γ is prior × likelihood.

It is a Feynman-Kac model like the paper's, with the reference q in the prior's place and γ / (κ q)
in the likelihood's. So Z is still unbiased for the evidence, and every algorithm applies as it is.
κ is the chance that a point reaches the likelihood at all: see `LogDensity.floor`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.prior_constant import PriorConstant
from cpm_dask.density.chart import Chart
from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity, log_screen
from cpm_dask.moves.default import DefaultMove, InnerMove
from cpm_dask.moves.runs import Kernel, Stretch, run
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.cancellation import poll
from cpm_dask.reference.mixture import Reference
from cpm_dask.reference.proposal import Proposal
from cpm_dask.target import POTENTIAL, Defaults, Particles, Stage, Target

#: Draws are made in blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 2**15
_FEWEST_IN_A_BLOCK = 512


class Fitted(NamedTuple):
    """All that the adaptation froze about the start of the path."""

    reference: Reference
    floor: float
    #: Sound parameter values, which a draw of weight zero carries in place of its own.
    example: Floats
    #: The effective sample size of q's draws, as a share of their number.
    efficiency: float = 0.0
    #: Whether their weights are tame enough for importance sampling, with no temperatures.
    is_direct: bool = False
    prior_constant: PriorConstant | None = None
    #: That of the long runs, if there are any.
    kernel: Kernel | None = None
    #: The coordinates in which all of this is given.
    chart: Chart | None = None


def draw_reference(
    rng: Generator, density: LogDensity, fitted: Fitted, count: int, law: Proposal | None = None
) -> Particles:
    """Independent particles from q, or from another law in its place."""
    poll()
    points, log_reference = (law or fitted.reference).sample(rng, count)
    x, log_prior = density.prior(points)
    wanted = log_prior > fitted.floor
    doubtful = np.flatnonzero(~wanted)
    screen = log_screen(log_prior[doubtful], fitted.floor)
    wanted[doubtful] = -rng.standard_exponential(len(doubtful)) < screen
    log_prior[doubtful] = fitted.floor  # That is, log (prior / κ).
    wanted &= log_reference > -np.inf
    particles = np.empty((count, VALUES.start + x.shape[1]))
    particles[:, VALUES] = x
    particles[:, LIKELIHOOD] = log_likelihood = density.likelihood(x, wanted)
    particles[:, POTENTIAL] = log_likelihood + log_prior - log_reference
    dropped = np.flatnonzero(~wanted)
    particles[dropped, POTENTIAL], particles[dropped, VALUES] = -np.inf, fitted.example
    return particles


def particles_at(
    density: LogDensity, fitted: Fitted, x: Floats, log_likelihood: Floats
) -> Particles:
    """Particles of the fitted path, at values whose likelihood is known."""
    points = density.points(x)
    log_prior = np.maximum(density.prior(points)[1], fitted.floor)
    potential = log_likelihood + log_prior - fitted.reference.log_density(points)
    return np.column_stack([potential, log_likelihood, x])


class FittedPath(Target):
    """A density, started from its reference.

    A move of the user's own keeps prior × likelihood^α, which is on this path only at α = 1. So it
    makes the final moves, and the default moves serve below that.
    """

    def __init__(
        self, model: Target, density: LogDensity, fitted: Fitted, own_move: InnerMove | None
    ) -> None:
        self.names = model.names
        self._model, self._fitted, self._own_move = model, fitted, own_move
        self._density = density
        self._move = DefaultMove(density, (fitted.reference, fitted.floor))

    def describe(self) -> dict[str, Any]:
        return self._model.describe()

    def defaults(self) -> Defaults:
        usual, is_costly = self._model.defaults(), self._density.is_costly
        is_direct = self._fitted.is_direct
        most = min(2**15, 2**22 // max(len(self.names), 1))
        fewest = min(16 if is_costly else 1024 if is_direct else 128, most)
        return usual._replace(
            adapt_particles=192 if is_costly else 2048 if is_direct else 512,
            adapt_correlation=0.5 if is_direct or is_costly else 0.35,
            adapt_ess=0.01 if is_direct else 0.6 if is_costly else 0.7,
            particles=(fewest, most),
            batch_particles=usual.batch_particles * (4 if is_direct and not is_costly else 1),
            least_final_moves=int(self._own_move is not None),
        )

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        block = max(_FEWEST_IN_A_BLOCK, _BLOCK_VALUES // self._density.width)
        blocks = 1 if self._density.is_costly else max(1, count // block)
        with np.errstate(all="ignore"):
            parts = [
                draw_reference(rng, self._density, self._fitted, (count + number) // blocks)
                for number in range(blocks)
            ]
        return parts[0] if blocks == 1 else np.concatenate(parts)

    def log_evidence_factors(self, rng: Generator, sweeps: int, count: int) -> Floats:
        if (constant := self._fitted.prior_constant) is None:
            return np.zeros(sweeps)
        with np.errstate(all="ignore"):
            return constant.log_inverse(
                rng, self._density.plain, sweeps, max(64, math.ceil(count / 8))
            )

    def fit_proposal(self, rng: Generator, particles: Particles, temperature: float) -> Any:
        with np.errstate(all="ignore"):
            return self._move.fit(rng, particles, temperature)

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        with np.errstate(all="ignore"):
            if self._own_move is None or stage.temperature < 1:
                self._move.move(rng, particles, stage)
            else:
                self._own_move.move(rng, particles, stage)
                x, log_likelihood = particles[:, VALUES], particles[:, POTENTIAL]
                particles[:] = particles_at(self._density, self._fitted, x, log_likelihood)

    def run(self, rng: Generator, particles: Particles, count: int, leaders: Integers) -> Stretch:
        assert self._fitted.kernel is not None
        return run(rng, self._density, self._fitted.kernel, particles, count, leaders)

    def statistics(self, particles: Particles) -> Floats:
        return self._density.statistics(particles[:, VALUES])

    def mixing_statistics(self, particles: Particles) -> Floats:
        return particles[:, LIKELIHOOD:]
