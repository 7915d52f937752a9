"""A direct coupling: the target's own move at temperature 1, on one state in each chain.

The chains start independently from draws that the adaptation left near the posterior. Any initial
law gives an unbiased estimate; this one spares the walk in from the prior, and chains that begin in
modes that the kernel cannot cross never meet, so that the run says so.
"""

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.cancellation import poll
from cpm_dask.sampling.coupling.kernel import Average, ChainState, CoupledKernel, StatePair
from cpm_dask.sampling.coupling.thinning import Points
from cpm_dask.sampling.smc.summaries import add_cells, add_moments
from cpm_dask.sampling.smc.sweep_report import SweepReport
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import Particles

_WHOLE_WEIGHT = np.ones((1, 1))


class DirectKernel(CoupledKernel):
    """The target's `move` and `coupled_move` as an outer kernel."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    def start(self, rng: Generator) -> ChainState:
        draws = self._spec.posterior_draws
        return self._state(draws[[rng.integers(len(draws))]])

    def step(self, rng: Generator, state: ChainState) -> tuple[ChainState, Average]:
        poll()
        particle = np.array(state.path)
        self._spec.target.move(rng, particle, self._spec.final_stage)
        moved = self._state(particle)
        return moved, moved.average

    def start_lagging(self, rng: Generator, state: ChainState, first: ChainState) -> StatePair:
        return _as_one_if_equal(self.step(rng, state)[0], self.start(rng))

    def coupled_step(self, rng: Generator, first: ChainState, second: ChainState) -> StatePair:
        poll()
        target, stage = self._spec.target, self._spec.final_stage
        left, right = np.array(first.path), np.array(second.path)
        for done in range(stage.steps):
            if np.array_equal(left, right):  # From here on they stay together.
                target.move(rng, left, stage._replace(steps=stage.steps - done))
                return (self._state(left),) * 2
            target.coupled_move(rng, left, right, stage._replace(steps=1))
        return _as_one_if_equal(self._state(left), self._state(right))

    def report(self) -> SweepReport:
        return SweepReport.empty(len(self._spec.statistics.names))

    def _state(self, particle: Particles) -> ChainState:
        statistics = self._spec.statistics
        summary = statistics.zeros(1)
        values = np.ascontiguousarray(self._spec.target.statistics(particle), dtype=np.float64)
        add_moments(statistics, summary, values, _WHOLE_WEIGHT, 1.0)
        add_cells(statistics, summary, values, _WHOLE_WEIGHT, 1.0)
        return ChainState(particle, 0.0, summary[0], Points(values))


def _as_one_if_equal(first: ChainState, second: ChainState) -> StatePair:
    assert first.path is not None
    assert second.path is not None
    return first, first if np.array_equal(first.path, second.path) else second
