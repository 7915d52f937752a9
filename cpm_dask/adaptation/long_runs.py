"""Planning long runs: freeze the kernel, choose P and L, and build the bridge to their starts.

All are fixed before any pair sees its weights or its points, and L is a count of transitions.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.bridge import with_bridge
from cpm_dask.adaptation.fitted_path import particles_at
from cpm_dask.adaptation.prior_path import PriorPath
from cpm_dask.adaptation.rounds import warm_up
from cpm_dask.adaptation.tempering import TemperedRun, first_spec
from cpm_dask.budget import Budget, Stopwatch, accounting
from cpm_dask.density.chart import charted
from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity
from cpm_dask.moves.runs import run
from cpm_dask.numerics.simd.vector import LANES
from cpm_dask.settings import Settings
from cpm_dask.smc.initial_particles import Start
from cpm_dask.smc.spec import Spec
from cpm_dask.target import ReferenceFit, Stage, Target
from cpm_dask.thresholds import THRESHOLDS
from cpm_dask.tuning.confirmation import Candidate
from cpm_dask.tuning.cost import Cost, pair_seconds

#: A run has this many blocks, of which the first is its burn-in.
_BLOCKS = 9
#: L, in units of the slowest coordinate's memory; and the least and the most that it may be.
_MEMORIES, _SHORTEST, _LONGEST = 20, 54, 4096
#: Past this many batches, more runs save little, and longer ones show more of a slow drift.
_MOST_BATCHES, _BLOCK_VALUES = 6, 2**21
#: One stray chain can spoil a metric. An earlier one that did this much better takes its place.
_CLEARLY_CHEAPER = 1.5
#: A pair that needs more sweeps than this to meet gives up its correction. At 12 it has about four
#: times the variance of another pair, and at 30 it would rule a short run.
_MOST_SWEEPS = 12


def plan_long_runs(
    rng: Generator, model: Target, fit: ReferenceFit, given: Settings, budget: Budget
) -> Candidate:
    """The whole schedule, from the warm-up that the fit left."""
    assert isinstance(model, PriorPath)
    with np.errstate(all="ignore"):
        density = charted(model.density, fit.reference.chart)
        chains = _settle(rng, density, fit, budget)
        fitted = fit.reference._replace(kernel=chains.kernel)
        draws = rng.permutation(chains.particles)[:2048]
        draws = particles_at(density, fitted, draws[:, VALUES], draws[:, LIKELIHOOD])
        memory = float(warm_up.memory(density, chains.draws).max())
    target = model.with_reference(fitted)
    budget.offer(lambda: target.statistics(draws))
    start = TemperedRun(Start(), [Stage(1.0, 1)], draws, math.nan, 0.0, 0.0, True)
    spec = first_spec(rng, target, given, target.defaults(), start, fitted).but(
        final_moves=0, burn_in=1, length=_BLOCKS - 1, pool_size=1,
        max_steps=max(given.max_steps or 0, _MOST_SWEEPS), no_evidence=fit.no_evidence,
        needs_mixing=fit.needs_mixing and len(fitted.reference.components) == 1,
        lacks_gradient=density.size > 0 and not density.has_gradient,
    )  # fmt: skip
    spec = spec.but(doubts=model.doubts(rng, spec.posterior_draws))
    length = float(np.clip(_MEMORIES * memory, _SHORTEST, _LONGEST))
    spec = _sized(rng, spec, chains, length, density, budget)
    calls = _BLOCKS * spec.schedule.moves_per_step * chains.calls
    spec, level, error = with_bridge(rng, spec, draws, calls, budget)
    cost = Cost(chains.seconds, chains.seconds)
    return Candidate(spec, cost, is_accepted=True, log_evidence=level, log_evidence_error=error)


def _settle(
    rng: Generator, density: LogDensity, fit: ReferenceFit, budget: Budget
) -> warm_up.WarmUp:
    """Finish the warm-up, and find the step for its last metric, or for a better earlier one."""
    chains: warm_up.WarmUp = fit.warm_up
    while chains.kernel.step and not chains.is_done and (budget.used < 1 or not chains.windows):
        chains = warm_up.next_window(rng, density, chains, fit.reference.reference, budget)[0]

    floor = chains.kernel.floor

    def window(chains: warm_up.WarmUp, wanted: int, *rate: float) -> warm_up.WarmUp:
        count = int(np.clip(warm_up.affordable_transitions(chains, budget, 0.1), 6, wanted))
        return warm_up.advance(rng, density, chains, count, budget, *rate)

    if not chains.kernel.step:
        chains = window(chains, 8)
        most = warm_up.affordable_transitions(chains, budget, 0.1)
        return window(warm_up.lengthened(density, chains, most), 16)
    chains = window(chains, 32)
    if chains.best and _CLEARLY_CHEAPER * chains.best[0] < warm_up.cost(density, chains):
        chains = chains._replace(kernel=chains.best[1]._replace(floor=floor))
    return window(chains, 128, 0.0)


def _sized(
    rng: Generator, spec: Spec, chains: warm_up.WarmUp, length: float, density: LogDensity,
    budget: Budget,
) -> Spec:  # fmt: skip
    """With P and L. Few runs waste a batch of calls, and short ones do not forget their start."""
    batch = 1 if density.batch_size is None else 8 if chains.kernel.step else 64
    room = _BLOCKS * _BLOCK_VALUES // max(len(spec.target.names), density.width)
    if not budget.is_timed:
        most = budget.affordable(0.1) / chains.calls
        runs = int(np.clip(most / length, 1, batch))
        return _with(spec, runs, min(length, max(most, _SHORTEST)), room, chains.seconds)
    # A transition of P runs takes shared + P × own seconds.
    shared, own = 0.0, chains.seconds
    if batch > 1:
        batch = 2 if density.is_costly else batch
        alone, together = (_call_seconds(rng, spec, density, runs) for runs in (1, batch))
        own = chains.calls * max((together - alone) / (batch - 1), 0.5 * together / batch**2)
        shared = max(chains.calls * alone - own, 0.0)
    seconds = pair_seconds(budget.executor, len(spec.target.names))
    wanted, longest = (0.7 * each for each in (min(seconds), seconds[1]))
    fewest = np.clip((longest / length - shared) / own, shared / (2 * own), 2 * shared / own)
    runs = int(np.clip(max((wanted / length - shared) / own, fewest), 1, _MOST_BATCHES * batch))
    runs = runs if runs < LANES or density.is_costly else LANES * round(runs / LANES)
    step = shared + runs * own
    return _with(spec, runs, min(max(length, wanted / step), longest / step), room, step / runs)


def _with(spec: Spec, runs: int, length: float, room: int, each: float) -> Spec:
    steps = max(1, round(min(length, room / runs) / _BLOCKS))
    seconds = _BLOCKS * steps * runs * each / (1 - THRESHOLDS.bridge_share)
    return spec.but(runs=runs, final_steps=steps, pair_seconds=seconds)


def _call_seconds(rng: Generator, spec: Spec, density: LogDensity, runs: int) -> float:
    """Of one batch of calls for so many runs, with all that the kernel does around it."""
    kernel = spec.reference.kernel
    # Such short steps make trees of equal depth.
    kernel = kernel._replace(step=kernel.step / 100, depth=4, stride=min(kernel.stride, 2))
    times = []
    for _ in range(3):
        starts, clock = rng.choice(spec.posterior_draws, runs), Stopwatch()
        with accounting(None):
            stretch = run(rng, density, kernel, starts, 1)
        spec.target.statistics(stretch.particles[0])
        times.append(clock.seconds / stretch.calls.mean())
    return float(np.median(times))
