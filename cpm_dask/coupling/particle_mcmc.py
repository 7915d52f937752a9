"""The outer kernel: PIMH with probability ρ, else conditional SMC (Algorithms 3, 4 and 6)."""

import itertools
import math
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from cpm_dask.coupling.kernel import (
    Average,
    ChainState,
    CoupledKernel,
    Estimate,
    StatePair,
    SweepCache,
)
from cpm_dask.coupling.pimh import accept, expected_average
from cpm_dask.coupling.pooled import add_to_pool, pooled_estimate
from cpm_dask.coupling.thinning import (
    NO_POINTS,
    Points,
    SignedPoints,
    picks_from_a_state,
    pool_points,
)
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.cancellation import poll
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.smc.conditional_sweep import Sweep, TargetMover, conditional_sweep
from cpm_dask.smc.initial_particles import draw_start
from cpm_dask.smc.picks import Picks
from cpm_dask.smc.spec import Spec
from cpm_dask.smc.sweep import batch_size, run_sweeps, summarise
from cpm_dask.smc.sweep_report import SweepReport
from cpm_dask.target import Particles


class ParticleKernel(CoupledKernel):
    """Particle MCMC for one pair, which reads its unconditional sweeps from a stream.

    If the pair keeps points, `thinning` is the generator that picks them from conditional sweeps.
    """

    def __init__(
        self,
        spec: Spec,
        key: tuple[int, ...],
        cache: SweepCache | None = None,
        thinning: Generator | None = None,
    ) -> None:
        schedule = spec.schedule
        self._thinning, self._picks = thinning, picks_from_a_state(spec, schedule.points)
        self._spec, self._key, self._cache = spec, key, cache or SweepCache()
        self._keep_paths = schedule.pimh_probability < 1
        # The sweeps that the first l steps are expected to use: a count that no value influences.
        self._evidence_sweeps = 1 + int(
            schedule.pimh_probability * max(schedule.length, schedule.lag)
        )
        self._size = batch_size(spec, self._evidence_sweeps, keep_paths=self._keep_paths)
        compiled = None
        if self._keep_paths:
            compiled = spec.target.compiled_sweep(spec.stages, schedule.particles)
        self._sweep: Sweep = compiled or partial(
            conditional_sweep, TargetMover(spec.target, spec.stages)
        )

    def start(self, rng: Generator) -> ChainState:
        return self._next_sweep()

    def step(self, rng: Generator, state: ChainState) -> tuple[ChainState, Average]:
        if not self._uses_pimh(rng):
            (moved,) = self._conditional_step(rng, [state])
            return moved, moved.average
        log_u, proposal = -rng.standard_exponential(), self._next_sweep()
        moved = accept(log_u, proposal, state)
        if self._spec.schedule.final_moves == 0 and self._spec.reference is None:  # The paper's F.
            return moved, moved.average
        return moved, expected_average(proposal, state)

    def start_lagging(self, rng: Generator, state: ChainState, first: ChainState) -> StatePair:
        if self._uses_pimh(rng):
            # Y starts at X's proposal, so they have met at once if X accepts it.
            proposal = self._next_sweep()
            return accept(-rng.standard_exponential(), proposal, state), proposal
        return self._conditional_step(rng, [state])[0], first

    def coupled_step(self, rng: Generator, first: ChainState, second: ChainState) -> StatePair:
        if self._uses_pimh(rng):
            # One uniform serves both, so they meet as soon as the chain with the larger Z accepts.
            log_u, proposal = -rng.standard_exponential(), self._next_sweep()
            return accept(log_u, proposal, first), accept(log_u, proposal, second)
        first, second = self._conditional_step(rng, [first, second])
        return first, second

    def estimate(self, rng: Generator, summary: Floats, points: SignedPoints) -> Estimate:
        if not self._spec.schedule.pool_size:
            return summary, points
        points = SignedPoints(points.count)
        return pooled_estimate(rng, map(self._pool, itertools.count()), points), points

    def _pool(self, number: int) -> ChainState:
        while len(self._cache.reports) * self._size < (number + 1) * self._spec.schedule.pool_size:
            self._run_batch(len(self._cache.reports))
        return self._cache.pools[number]

    def report(self) -> SweepReport:
        numbers = range(math.ceil(self._evidence_sweeps / self._size))
        for number in numbers:
            if number not in self._cache.reports:
                self._run_batch(number)
        return SweepReport.merge([self._cache.reports[number] for number in numbers])

    def _uses_pimh(self, rng: Generator) -> bool:
        return not self._keep_paths or rng.random() < self._spec.schedule.pimh_probability

    def _next_sweep(self) -> ChainState:
        number, place = divmod(self._cache.cursor, self._size)
        if number != self._cache.number:
            self._run_batch(number)
        self._cache.cursor += 1
        return self._cache.batch[place]

    def _run_batch(self, number: int) -> None:
        seed, key = self._spec.schedule.seed, (*self._key, 1 + number)
        rng, thinning = (
            generator(seed, *key),
            self._thinning and generator(seed, Purpose.THINNING, *key),
        )
        sweeps = run_sweeps(rng, self._spec, self._size, keep_paths=self._keep_paths)
        summaries, points = self._summarise(rng, thinning, sweeps.particles, sweeps.weights)
        self._cache.batch = [
            ChainState(
                None if sweeps.paths is None or log_z == -math.inf else sweeps.paths[place],
                log_z,
                summaries[place],
                points[place],
            )
            for place, log_z in enumerate(sweeps.log_z.tolist())
        ]
        self._cache.number = number
        if self._spec.schedule.pool_size and number not in self._cache.reports:
            for sweep in self._cache.batch:
                self._add_to_pools(sweep)
        means = summaries[:, : len(self._spec.statistics.names)]
        self._cache.reports[number] = SweepReport.of(
            sweeps.log_evidence, sweeps.drift, sweeps.weights, means
        )

    def _add_to_pools(self, sweep: ChainState) -> None:
        pools, members = self._cache.pools, self._cache.members
        pools.append(add_to_pool(pools.pop(), sweep) if members else sweep)
        members.append((sweep.log_z, sweep.points))
        if len(members) == self._spec.schedule.pool_size:
            pools[-1] = pools[-1]._replace(points=pool_points(members))
            members.clear()

    def _summarise(
        self, rng: Generator, thinning: Generator | None, particles: Particles, weights: Floats
    ) -> tuple[Floats, list[Points]]:
        """Each sweep's F and points."""
        spec = self._spec
        if thinning is None:
            summaries = summarise(rng, spec, particles, weights)
            return summaries, [Points(NO_POINTS.values) for _ in weights]
        picks = Picks(thinning, len(weights), self._picks, len(spec.statistics.drawn.names))
        summaries = summarise(rng, spec, particles, weights, picks)
        if not weights.all():  # For a sweep with Z = 0, any fixed point will do.
            picks.values[~weights.any(axis=1)] = self._fixed_point
        return summaries, list(map(Points, picks.values))

    @cached_property
    def _fixed_point(self) -> Floats:
        return self._spec.target.statistics(self._spec.posterior_draws[:1])

    def _conditional_step(self, rng: Generator, states: list[ChainState]) -> list[ChainState]:
        """A conditional sweep for each chain. One with Z = 0 has no path, and starts afresh."""
        paths = [state.path for state in states if state.path is not None]
        moved = iter(self._sweep_around(rng, np.array(paths)) if paths else ())
        if len(paths) == len(states):
            return list(moved)
        fresh = self._next_sweep()
        return [fresh if state.path is None else next(moved) for state in states]

    def _sweep_around(self, rng: Generator, paths: Floats) -> list[ChainState]:
        spec, schedule = self._spec, self._spec.schedule
        poll()
        fresh, _ = draw_start(rng, spec.target, spec.start, 1, schedule.particles - 1)
        is_systematic = schedule.resampling == "systematic"
        paths, particles, weights, log_z = self._sweep(
            rng, paths, fresh, spec.increments, schedule.resample_threshold, is_systematic
        )
        if log_z[0] == log_z[-1] and (
            len(paths) == 1
            or (np.array_equal(particles[0], particles[1]) and np.array_equal(*weights))
        ):  # Equal populations must give equal F, so its random numbers are drawn once.
            (summary,), (shared,) = self._summarise(rng, self._thinning, particles[0], weights[:1])
            return [ChainState(path, float(log_z[0]), summary, shared) for path in paths]
        population = particles.reshape(-1, paths.shape[2])
        summaries, points = self._summarise(rng, self._thinning, population, weights)
        return list(map(ChainState, paths, log_z.tolist(), summaries, points))
