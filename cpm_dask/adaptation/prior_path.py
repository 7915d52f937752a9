"""The paper's path, π_α ∝ prior × likelihood^α, for any `LogDensity`."""

import copy
from typing import Any

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import FittedPath
from cpm_dask.adaptation.rounds.loop import improve_reference
from cpm_dask.budget import current_budget
from cpm_dask.density.chart import Chart, charted
from cpm_dask.density.log_density import VALUES, LogDensity
from cpm_dask.errors import InputError
from cpm_dask.moves.coupled_hmc import CoupledHamiltonian
from cpm_dask.moves.default import DefaultMove, InnerMove
from cpm_dask.numerics.arrays import Floats
from cpm_dask.target import Defaults, Particles, ReferenceFit, Stage, Target


class PriorPath(Target):
    """A density with its moves. The front end names and describes it."""

    fits_reference = calls_user = True

    def __init__(self, density: LogDensity, own_move: InnerMove | None = None) -> None:
        self.density, self._own_move = density, own_move
        self._inner = own_move or DefaultMove(density)

    def defaults(self) -> Defaults:
        density = self.density
        usual = Defaults(
            # A covariance takes many particles for each dimension.
            adapt_particles=int(np.clip(256 * density.size, 2048, 16_384)),
            # Independent proposals cut a correlation at once, while particles in the tails stand
            # still. At 0.5, sweeps through a funnel of 40 groups lost half of the evidence.
            adapt_correlation=0.5 if self._own_move else 0.2,
            batch_particles=4 * density.batch_size if density.batch_size else 1,
            import_calls=density.import_calls,
        )
        if density.is_costly:
            return usual._replace(adapt_calls=1500 * (2 + density.width) + 130 * density.width**2)
        return usual

    def improve_reference(self, rng: Generator, state: Any, *, is_required: bool) -> ReferenceFit:
        if self._own_move and not is_required:
            return ReferenceFit()  # Whoever wrote a move means it to do the work.
        self.density.require_prior_density()
        budget = current_budget()
        assert budget is not None
        fit = improve_reference(rng, self._on, self.density, state, budget)
        return fit._replace(warm_up=None) if self._own_move else fit

    def _on(self, chart: Chart | None) -> Target | None:
        if chart is None:
            return self
        twin = copy.copy(self)
        PriorPath.__init__(twin, charted(self.density, chart))
        return None if self._own_move else twin

    def with_reference(self, reference: Any) -> Target:
        return FittedPath(self, charted(self.density, reference.chart), reference, self._own_move)

    def draw_prior(self, rng: Generator, count: int) -> Particles:
        return self.density.draw_prior(rng, count)

    def fit_proposal(self, rng: Generator, particles: Particles, temperature: float) -> Any:
        with np.errstate(all="ignore"):
            return self._inner.fit(rng, particles, temperature)

    def move(self, rng: Generator, particles: Particles, stage: Stage) -> None:
        with np.errstate(all="ignore"):
            self._inner.move(rng, particles, stage)

    def coupled_move(
        self, rng: Generator, first: Particles, second: Particles, stage: Stage
    ) -> None:
        with np.errstate(all="ignore"):
            if not self._inner.couple(rng, first, second, stage):
                super().coupled_move(rng, first, second, stage)

    def statistics(self, particles: Particles) -> Floats:
        return self.density.statistics(particles[:, VALUES])

    def mixing_statistics(self, particles: Particles) -> Floats:
        return particles[:, VALUES]

    def direct_coupling(self, method: str) -> Target | None:
        if method == "custom":
            if not self._inner.has_coupling:
                raise InputError('method "custom" needs a Model with a move and a coupled_move.')
            return self
        if method != "hmc":
            return None
        if not self.density.has_gradient or len(self.density.bounds):
            raise InputError(
                'method "hmc" needs a Model with a gradient and no discrete parameter.'
            )
        twin = copy.copy(self)
        twin._inner = CoupledHamiltonian(self.density)
        return twin
