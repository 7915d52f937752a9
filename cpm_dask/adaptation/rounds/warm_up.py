"""The warm-up: chains run in windows, and their kernel is fitted again after each.

With a cheap gradient they are a few chains of NUTS, on every worker. Otherwise they are a
population that takes Metropolis steps, whose calls go to every worker.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted
from cpm_dask.adaptation.tempering import next_temperature
from cpm_dask.budget import Budget, Stopwatch
from cpm_dask.density.chart import Chart, charted
from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity
from cpm_dask.moves.default import MCMC_WIDENING
from cpm_dask.moves.grouping import choose_groups
from cpm_dask.moves.metropolis import fit_chances
from cpm_dask.moves.nuts import DEEPEST, HALVINGS
from cpm_dask.moves.runs import Kernel, Stretch, run
from cpm_dask.moves.walker import Tempered
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.log_weights import resample, weigh
from cpm_dask.reference.fitting.component import Sample
from cpm_dask.reference.fitting.metric import fit_metric, fit_warped_metric
from cpm_dask.reference.fitting.mixture import fit_reference
from cpm_dask.reference.linear import LARGEST_DENSE
from cpm_dask.reference.mixture import Component, Reference
from cpm_dask.target import POTENTIAL, Particles
from cpm_dask.thresholds import THRESHOLDS

#: NUTS's transitions in each window. The first find the posterior's bulk, with shallow trees
#: and whole leaps.
_EARLY_WINDOWS, _WINDOWS = (6, 6, 8, 12, 16), (32, 64, 96)
_ACCEPTANCE, _EARLY_RATE, _RATE = 0.8, 1.5, 0.4
_SNAPSHOTS = 8
_MOST_VALUES = 2**21


class WarmUp(NamedTuple):
    """The chains, and what their last window showed."""

    kernel: Kernel
    #: By transition and then by chain.
    draws: Floats
    #: Of one transition of one chain: its calls, its seconds, and its chance of diverging.
    calls: float = 1.0
    seconds: float = 0.0
    divergences: float = 0.0
    #: Those that are done, after the early ones.
    windows: int = 0
    #: The least `cost` of any of those, and the kernel that had it.
    best: tuple[float, Kernel] | None = None

    @property
    def particles(self) -> Particles:
        """All the draws."""
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def is_done(self) -> bool:
        """Whether NUTS has had all its windows. Metropolis steps go on while q gains by them."""
        return self.kernel.step > 0 and self.windows >= len(_WINDOWS)


def begin(
    rng: Generator, density: LogDensity, fitted: Fitted, start: Particles, count: int, modes: int
) -> WarmUp:
    """`count` chains from these equally weighted particles, in q's coordinates."""
    kernel = Kernel(fitted.reference, fitted.floor)
    if density.has_cheap_gradient:
        kernel = kernel._replace(step=density.size**-0.25)
    if density.has_cheap_gradient and modes < 2 and not len(density.bounds):
        kernel = kernel._replace(metric=Reference(np.ones(1), (fitted.reference.main,)))
    else:
        kernel = _proposing_from(rng, density, kernel, fitted.reference, start)
    return WarmUp(kernel, start[None, rng.permutation(max(count, len(start)))[:count] % len(start)])


def count_chains(density: LogDensity, budget: Budget) -> int:
    """As many as the allowance bears: they share each call, and check each other."""
    if not density.has_cheap_gradient:
        most = min(max(384, density.size), _MOST_VALUES // density.width)
        return int(np.clip(budget.affordable(0.03) // 60, 64, most))
    calls = budget.affordable(1.0)
    count = max(int(np.clip(calls // 8000, 4, 8)), min(calls // 40_000, 16))
    return max(count, min(budget.executor.lanes(), 64)) if budget.is_timed else count


def spread_out(rng: Generator, draws: Particles, count: int) -> Particles:
    """Starts from the draws of a q whose weights may be wild."""
    potentials = draws[:, POTENTIAL]
    power = next_temperature(potentials[potentials > -np.inf], 0.0, 0.2)
    return draws[resample(rng, weigh(power * potentials)[0], count)]


def advance(
    rng: Generator, density: LogDensity, chains: WarmUp, count: int, budget: Budget,
    rate: float = _RATE,
) -> WarmUp:  # fmt: skip
    """A window of `count` transitions, in which the step of NUTS adapts at this rate."""
    kernel, ends, lanes = chains.kernel, chains.draws[-1], max(budget.executor.lanes(), 1)
    job = partial(_run, kernel, count, (_ACCEPTANCE, rate))
    if kernel.step:
        groups = min(len(ends), lanes if budget.is_timed else 16 if density.is_costly else 2)
        jobs = list(
            zip(rng.integers(2**63, size=groups), np.array_split(ends, groups), strict=True)
        )
        done = budget.map(partial(_on_worker, job, density.chart), jobs)
    else:
        done = [job(density, (int(rng.integers(2**63)), ends))]
    parts, seconds = zip(*done, strict=True)
    stretch = Stretch(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))
    each = sum(seconds) / stretch.calls.size
    if kernel.step:
        budget.calls += int(stretch.calls.sum())
        steps = np.exp(np.log(stretch.steps[count // 2 :]).mean(axis=0))
        kernel = kernel._replace(step=float(np.median(steps)))
    else:  # Its calls may have been spread over the lanes.
        each = max(each, float(stretch.calls.mean()) * budget.call_seconds)
    return WarmUp(
        kernel, stretch.particles[count // 4 :], float(stretch.calls.mean()), each,
        float(stretch.diverged[count // 4 :].mean()), chains.windows, chains.best,
    )  # fmt: skip


def _run(
    kernel: Kernel, count: int, adaptation: tuple[float, float], density: LogDensity,
    job: tuple[int, Particles],
) -> tuple[Stretch, float]:  # fmt: skip
    rng, clock = np.random.default_rng(job[0]), Stopwatch()
    return run(rng, density, kernel, job[1], count, adaptation=adaptation), clock.seconds


def _on_worker(
    function: Callable[[LogDensity, Any], Any], chart: Chart | None, model: Any, job: Any
) -> Any:
    return function(charted(model.density, chart), job)


def affordable_transitions(chains: WarmUp, budget: Budget, share: float) -> float:
    """How many of them a share of the allowance buys, for every chain."""
    count = len(chains.draws[0])
    if budget.is_timed and chains.seconds:
        lanes = min(max(budget.executor.lanes(), 1), count)
        lanes = lanes if chains.kernel.step or budget.has_few_calls else 1
        return budget.seconds(share) * lanes / (count * chains.seconds)
    return budget.affordable(share) / (count * chains.calls)


def memory(density: LogDensity, draws: Floats) -> Floats:
    """For each coordinate, roughly the transitions that are worth one independent draw."""
    return np.asarray(_memories(density, draws).max(axis=0))


def _memories(density: LogDensity, draws: Floats) -> Floats:
    """By the size of the jumps; and by the spread of the chains' means, which is far noisier."""
    z = density.points(draws[..., VALUES].reshape(-1, density.width)).reshape(*draws.shape[:2], -1)
    z -= z.mean(axis=(0, 1))
    variances, half = np.square(z).mean(axis=(0, 1)) + 1e-300, len(z) // 2
    kept = np.clip(1 - np.square(np.diff(z, axis=0)).mean(axis=(0, 1)) / (2 * variances), 0, 0.998)
    halves = np.vstack([z[:half].mean(axis=0), z[half:].mean(axis=0)])
    by_means = half * halves.var(axis=0) / variances
    return np.where(variances > 1e-299, [(1 + kept) / (1 - kept), by_means], 1.0)


def cost(density: LogDensity, chains: WarmUp) -> float:
    """The calls for an effective draw of the slowest coordinate, in the last window."""
    return chains.calls * float(_memories(density, chains.draws)[0].max())


def next_window(
    rng: Generator, density: LogDensity, chains: WarmUp, reference: Reference, budget: Budget
) -> tuple[WarmUp, Reference]:
    """Run on, and fit both the kernel and q to the draws."""
    budget.report("warming up")
    if chains.kernel.step:
        chains = chains if chains.windows else _find_the_bulk(rng, density, chains, budget)
        wanted = _WINDOWS[min(chains.windows, len(_WINDOWS) - 1)]
        most = affordable_transitions(chains, budget, (THRESHOLDS.warm_up_share - budget.used) / 2)
        chains = advance(rng, density, chains, int(np.clip(most, 12, wanted)), budget)
        if (spent := cost(density, chains)) < (chains.best or (math.inf,))[0]:
            chains = chains._replace(best=(spent, chains.kernel))
    else:
        share = min(0.03 * 1.2**chains.windows, 0.15)
        chains = lengthened(density, chains, affordable_transitions(chains, budget, share))
        most = affordable_transitions(chains, budget, share)
        chains = advance(rng, density, chains, int(np.clip(most, 3, _SNAPSHOTS)), budget)
    kernel, (count, width) = chains.kernel, chains.draws.shape[:2]
    points = density.points(chains.particles[:, VALUES])
    order = rng.permutation(len(points))[: max(_MOST_VALUES // points.shape[1], 512)]
    points, typical = points[order], np.quantile(memory(density, chains.draws), 0.9)
    sample = Sample(points, min(width * (1 + (count - 1) / typical), len(points)), density.bounds)
    kernel = kernel._replace(floor=density.floor(points))
    is_small = density.size <= THRESHOLDS.few_dimensions
    if kernel.chances is not None:
        sample = sample._replace(
            scores=scores_for(density, sample, reference, kernel.floor, budget)
        )
        reference = fit_reference(rng, sample, reference, may_split=is_small).widened(MCMC_WIDENING)
        kernel = _proposing_from(rng, density, kernel, reference, chains.particles)
    else:
        scores, is_held_out = density.gradient(points, kernel.floor), order % width % 4 == 0
        metric, fitted = fit_warped_metric(points, scores, is_held_out)
        kernel = kernel._replace(metric=Reference(np.ones(1), (metric,)))
        if is_small:
            reference = fit_reference(rng, sample._replace(scores=None), reference)
        else:
            reference = Reference(np.ones(1), (fitted,))
        reference = reference.widened(MCMC_WIDENING)
    return chains._replace(kernel=kernel, windows=chains.windows + 1), reference


def _find_the_bulk(rng: Generator, density: LogDensity, chains: WarmUp, budget: Budget) -> WarmUp:
    """The early windows, with a diagonal metric on top of the first."""
    first = chains.kernel.metric.main
    for number, count in enumerate(_EARLY_WINDOWS):
        ends = density.points(chains.draws[-1][:, VALUES])
        lowest = float(density.prior(ends)[1].min())
        # Data can lead far from a prior, by stages.
        floor = min(chains.kernel.floor, lowest - 30 - density.size - abs(lowest) / 2)
        kernel = chains.kernel._replace(floor=floor, depth=4 + number, halvings=0)
        chains = advance(rng, density, chains._replace(kernel=kernel), count, budget, _EARLY_RATE)
        chains = chains._replace(draws=_without_stragglers(rng, density, chains.draws))
        if kernel.chances is None:
            points = density.points(
                chains.draws[count // 4 :, :, VALUES].reshape(-1, density.width)
            )
            linear = fit_metric(
                points, density.gradient(points, floor), math.inf if number < 3 else 2.0
            )
            # Laplace's approximation may know of correlations that so few draws cannot show.
            options = [Component(linear), first]
            best = min(options, key=lambda c: c.misfit(points, density.gradient(points, floor)))
            metric = Reference(np.ones(1), (best,))
            chains = chains._replace(kernel=chains.kernel._replace(metric=metric))
        if budget.is_timed and budget.used > 1:
            break
    return chains._replace(kernel=chains.kernel._replace(depth=DEEPEST, halvings=HALVINGS))


def _without_stragglers(rng: Generator, density: LogDensity, draws: Floats) -> Floats:
    """A chain that is stuck far below all the others is replaced by a copy of one of them."""
    ends = draws[-1]
    levels = ends[:, LIKELIHOOD] + density.prior(density.points(ends[:, VALUES]))[1]
    middle, high = np.quantile(levels, [0.5, 0.85])
    is_kept = levels >= middle - 5 * (high - middle) - 20 - 3 * math.sqrt(density.size)
    copies = rng.choice(np.flatnonzero(is_kept), len(ends))
    return draws[:, np.where(is_kept, np.arange(len(ends)), copies)]


def lengthened(density: LogDensity, chains: WarmUp, affordable: float) -> WarmUp:
    """With more Metropolis steps in a transition, if the last window's draws were much alike."""
    if len(chains.draws) < 2:
        return chains
    wanted = np.quantile(memory(density, chains.draws), 0.9) / 3
    factor = int(np.clip(min(wanted, affordable / _SNAPSHOTS), 1, 4))
    kernel = chains.kernel._replace(stride=factor * chains.kernel.stride)
    return chains._replace(
        kernel=kernel, calls=factor * chains.calls, seconds=factor * chains.seconds
    )


def _proposing_from(
    rng: Generator, density: LogDensity, kernel: Kernel, reference: Reference, particles: Particles
) -> Kernel:
    law = Tempered(density, reference, kernel.floor, 1.0, False)
    trial = particles[rng.permutation(len(particles))[:384]]
    groups = choose_groups(rng, density, density.points(trial[:, VALUES]))
    return kernel._replace(metric=reference, chances=fit_chances(rng, law, trial), groups=groups)


def _needs_scores(sample: Sample) -> bool:
    return 4 <= sample.size <= LARGEST_DENSE and sample.effective < 12 * sample.size**2


def scores_for(
    density: LogDensity, sample: Sample, reference: Reference, floor: float, budget: Budget
) -> Floats | None:
    """The gradients at the first few points, where the points alone would leave much noise."""
    size, calls = density.size, 2 if density.has_cheap_gradient else density.size + 1
    count = min(budget.affordable(0.06) // calls, max(1024, 3 * size), 24 * size)
    count, is_small = max(count, 2 * size + 16), size <= THRESHOLDS.few_dimensions
    most = budget.affordable(0.15 if budget.has_few_calls and is_small else 1.0)
    if not _needs_scores(sample) or count * calls > most:
        return None
    widths = 1 / np.linalg.norm(reference.main.linear.inverse_factor(), axis=1)
    return density.scores(sample.points[:count], widths, floor - 20)
