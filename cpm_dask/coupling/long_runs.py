"""A pair that thins its signed measure to a few points, and runs each for long.

Pooled PIMH gives a signed measure whose expectation is the posterior, with a negative mass m. Draw
P points from its positive part and n from its negative, and let R be the average along a run:

    H = (1 / P) Σ_{i ≤ P} R(x⁺_i) + (m / n) Σ_{i ≤ n} (R(x⁺_i) − R(x⁻_i))

The kernel keeps the posterior, so H is unbiased for runs of any length. The run from x⁻_i is the
twin of that from x⁺_i, and both terms are dropped once the two are equal. A step of the pair is a
block of transitions. Each stretch of blocks has a generator of its own, so a pause changes no bit.

Chains that are still apart after `max_steps` would give a huge m, from weights that prove nothing.
Such a pair gives up the correction, and the result says that it is no longer exactly unbiased.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from cpm_dask.coupling.kernel import ChainState
from cpm_dask.coupling.pair_result import Divergences, Pair
from cpm_dask.coupling.pooled import pooled_estimate
from cpm_dask.coupling.thinning import Points, SignedPoints, picks_from_a_state, thin
from cpm_dask.errors import NeverMet
from cpm_dask.moves.runs import NO_TWINS, Stretch
from cpm_dask.numerics.arrays import Floats, Integers, Mask
from cpm_dask.numerics.log_weights import resample
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.smc.spec import Spec
from cpm_dask.smc.summaries import add_cells, add_moments
from cpm_dask.smc.sweep import run_sweeps, summarise
from cpm_dask.smc.sweep_report import SweepReport
from cpm_dask.target import Particles

#: Sweeps side by side. The first batch alone gives the evidence, for its count is fixed.
SWEEPS = 2
#: Short blocks run as one stretch of up to so many transitions and values, for a batch of gradients
#: thins out as its chains reach the end.
_STRETCH, _STRETCH_VALUES = 96, 2**21
_MOST_DIVERGENT = 64
_THINNING, _SWEEPS, _BLOCKS = range(3)


@dataclass
class Progress:
    """Long runs between two blocks: plain data, which a checkpoint pickles."""

    step: int = -1
    #: That of the pooled PIMH.
    meeting_time: int | None = None
    report: SweepReport | None = None
    gave_up: bool = False
    #: The P runs and then the twins, the leader of each twin, and m / n.
    particles: Particles = field(default_factory=lambda: np.empty((0, 0)))
    leaders: Integers = field(default_factory=lambda: NO_TWINS)
    correction: float = 0.0
    #: H for each block.
    summaries: list[Floats] = field(default_factory=list)
    #: Rows of a run's number, a weight and the statistics.
    points: list[Floats] = field(default_factory=list)
    divergences: int = 0
    #: The statistics where some of the transitions diverged.
    divergent: set[tuple[float, ...]] = field(default_factory=set)


class LongRuns:
    """A pair in progress. If a step is interrupted, `progress` is as it was before that step."""

    def __init__(self, spec: Spec, key: tuple[int, ...], progress: Progress | None = None) -> None:
        self.progress, self._spec, self._key = progress or Progress(), spec, key
        self._points = spec.schedule.points * (key[-1] < spec.schedule.pairs_with_points)

    @property
    def is_done(self) -> bool:
        """Whether the runs have had their last block."""
        return self.progress.step >= self._spec.schedule.length

    def advance(self) -> None:
        """Find the starts, if there are none yet; or else run a stretch of blocks."""
        if self.progress.report is None:
            vars(self.progress).update(vars(self._start()))
        else:
            self._run_stretch()

    def _start(self) -> Progress:
        spec, schedule = self._spec, self._spec.schedule
        rng, reports, count = generator(schedule.seed, *self._key, _THINNING), [], schedule.runs
        guesses = spec.posterior_draws[rng.integers(len(spec.posterior_draws), size=count)]
        if not schedule.is_corrected:
            return Progress(-1, 1, SweepReport.empty(len(spec.statistics.names)), False, guesses)
        used = itertools.count()

        def sweeps() -> Iterator[ChainState]:
            for number in itertools.count():
                own = generator(schedule.seed, *self._key, _SWEEPS, number)
                batch = run_sweeps(own, spec, SWEEPS)
                if not number:
                    means = summarise(own, spec, batch.particles, batch.weights)
                    means = means[:, : len(spec.statistics.names)]
                    reports.append(
                        SweepReport.of(batch.log_evidence, batch.drift, batch.weights, means)
                    )
                for particles, weights, log_z in zip(
                    np.split(batch.particles, SWEEPS), batch.weights, batch.log_z, strict=True
                ):
                    if next(used) > schedule.max_steps:
                        raise NeverMet
                    # For a sweep with Z = 0, any fixed point will do.
                    points = Points(particles[weights > 0], weights[weights > 0])
                    points = points if weights.any() else Points(spec.posterior_draws[:1])
                    yield ChainState(None, float(log_z), np.zeros(0), points)

        try:
            pooled_estimate(rng, sweeps(), measure := SignedPoints(1))
        except NeverMet:
            return Progress(-1, schedule.max_steps, reports[0], True, guesses)
        weights, particles = np.split(measure.thinned(rng, 2**62), [1], axis=1)
        above, below = np.maximum(weights[:, 0], 0), np.maximum(-weights[:, 0], 0)
        rows, mass = rng.permutation(resample(rng, above, count)), float(below.sum())
        if twins := min(math.ceil(mass * count), count):
            rows = np.append(rows, resample(rng, below, twins))
        time, share = next(used) - 1, mass / max(twins, 1)
        return Progress(-1, time, reports[0], False, particles[rows], np.arange(twins), share)

    def _run_stretch(self) -> None:
        now, spec, schedule = self.progress, self._spec, self._spec.schedule
        rng, each = (
            generator(schedule.seed, *self._key, _BLOCKS, now.step + 1),
            schedule.final_steps,
        )
        most = min(_STRETCH, _STRETCH_VALUES // (schedule.runs * now.particles.shape[1]))
        blocks = min(max(most // each, 1), schedule.length - now.step)
        stretch: Stretch = spec.target.run(rng, now.particles, blocks * each, now.leaders)
        ends = stretch.particles[-1]
        values = spec.target.statistics(stretch.particles.reshape(-1, ends.shape[1]))
        values = values.reshape(blocks, each, len(ends), -1)
        counted = max(schedule.burn_in - now.step - 1, 0) * each
        self._add_divergences(stretch.diverged[counted:], stretch.brinks[counted:])
        for block in values:  # From here on, nothing can be interrupted.
            self._add_block(np.ascontiguousarray(block.swapaxes(0, 1), np.float64))
        is_apart = (ends[schedule.runs :] != ends[now.leaders]).any(axis=1)
        now.particles = np.vstack([ends[: schedule.runs], ends[schedule.runs :][is_apart]])
        now.leaders = now.leaders[is_apart]

    def _add_block(self, values: Floats) -> None:
        """The values are by chain, and then by transition."""
        now, spec, (chains, count, _) = self.progress, self._spec, values.shape
        runs, now.step = spec.schedule.runs, now.step + 1
        averages, shares = spec.statistics.zeros(chains), np.full((chains, count), 1 / count)
        for add in (add_moments, add_cells):
            add(spec.statistics, averages, values.reshape(chains * count, -1), shares, 1.0)
        coefficients = np.repeat([1 / runs, -now.correction], [runs, len(now.leaders)])
        coefficients[now.leaders] += now.correction
        now.summaries.append(coefficients @ averages)
        if now.step >= spec.schedule.burn_in:
            self._keep(now.step, values, coefficients)

    def _add_divergences(self, diverged: Mask, brinks: Floats) -> None:
        """One place for each chain, or one that is stuck would outvote the rest."""
        now, chains = self.progress, np.flatnonzero(diverged.any(axis=0))
        if len(chains := chains[: _MOST_DIVERGENT - len(now.divergent)]):
            places = brinks[diverged[:, chains].argmax(axis=0), chains]
            now.divergent.update(map(tuple, self._spec.target.statistics(places)))
        now.divergences += int(diverged[:, : self._spec.schedule.runs].sum())

    def _keep(self, step: int, values: Floats, coefficients: Floats) -> None:
        """Some evenly spaced points of each run."""
        now, schedule, (chains, count, _) = self.progress, self._spec.schedule, values.shape
        if self._points:
            picks = math.ceil(picks_from_a_state(self._spec, self._points) / schedule.runs)
            offset = generator(schedule.seed, Purpose.THINNING, *self._key, 1, step).integers(count)
            picked = values[:, (np.arange(picks) * count + offset) // picks]
            weights = coefficients / (picks * (schedule.length - schedule.burn_in + 1))
            numbers = np.append(np.arange(schedule.runs), now.leaders + 0.5)
            labels = np.repeat(np.column_stack([numbers, weights]), picks, axis=0)
            now.points.append(np.hstack([labels, picked.reshape(chains * picks, -1)]))

    def finish(self) -> Pair:
        """The outcome of a pair that is done."""
        now, spec = self.progress, self._spec
        assert now.meeting_time is not None
        assert now.report is not None
        width, blocks = len(spec.statistics.names), np.array(now.summaries)
        counted, trace = blocks[spec.schedule.burn_in :], np.empty((len(blocks), 2, 1 + width))
        trace[:, :, 1:] = (spec.statistics.centre + blocks[:, :width])[:, None]
        half = max(len(counted) // 2, 1)
        pair = Pair(
            self._key[-1], now.meeting_time, spec.statistics, counted.mean(axis=0), trace,
            now.report, trend=(counted[-half:] - counted[:half]).mean(axis=0)[:width],
            divergences=self._divergences(), gave_up=now.gave_up,
        )  # fmt: skip
        trace[:, :, 0] = pair.log_evidence
        if not now.points:
            return pair
        rows = np.concatenate(now.points)
        rows = rows[np.argsort(rows[:, 0], kind="stable"), 1:]
        thinning = generator(spec.schedule.seed, Purpose.THINNING, *self._key, 0)
        rows[:, 0] = thin(thinning, rows[:, 0], self._points)
        return replace(pair, points=rows[rows[:, 0] != 0])

    def _divergences(self) -> Divergences:
        """With the statistic whose ranks there, among the posterior's draws, are most extreme."""
        if not len(found := np.array(sorted(self.progress.divergent))):
            return Divergences()
        usual = self._spec.target.statistics(self._spec.posterior_draws)
        ranks = [(usual < row).sum(axis=0) + (usual == row).sum(axis=0) / 2 for row in found]
        column = int(np.abs(ndtri((np.array(ranks) + 0.5) / (len(usual) + 1)).sum(axis=0)).argmax())
        value = float(np.median(found[:, column]))
        return Divergences(self.progress.divergences, column, value)
