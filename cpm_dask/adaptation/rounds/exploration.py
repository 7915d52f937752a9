"""The first round of fitting the reference, which explores from the prior.

It climbs from many starts, and chooses a chart. With few dimensions it also tempers, which finds
broad mass that has no mode of its own. With many, tempering is slow and lags, so the warm-up begins
at the mode, or in the middle of the prior. Without a gradient a variational fit gives it a nearer
start.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted, draw_reference
from cpm_dask.adaptation.modes.charts import choose_chart, find_structure
from cpm_dask.adaptation.modes.climber import Climber
from cpm_dask.adaptation.modes.laplace import Mode
from cpm_dask.adaptation.modes.latents import Latents
from cpm_dask.adaptation.modes.optimiser import PriorRange, Summits
from cpm_dask.adaptation.modes.scan import Scan, described, scan_prior, with_possible_latents
from cpm_dask.adaptation.modes.search import Starts, first_summits, hinted, search
from cpm_dask.adaptation.modes.sums import choose_sum
from cpm_dask.adaptation.modes.variational import approximate, is_within_reach
from cpm_dask.adaptation.tempering import TemperedRun, next_temperature, temper
from cpm_dask.budget import Budget
from cpm_dask.density.chart import Chart, charted
from cpm_dask.density.log_density import LIKELIHOOD, VALUES, LogDensity
from cpm_dask.moves.default import fit_to_particles
from cpm_dask.moves.grouping import choose_groups
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.log_weights import resample, weigh
from cpm_dask.reference.discrete import fit_counts
from cpm_dask.reference.fitting.component import Sample
from cpm_dask.reference.fitting.mixture import fit_reference, mixture_of
from cpm_dask.reference.linear import Linear
from cpm_dask.reference.mixture import Component, Reference
from cpm_dask.target import POTENTIAL, Defaults, Particles, Target
from cpm_dask.thresholds import THRESHOLDS

#: The path from the prior, on a chart; None for a model whose own move knows of no chart.
Paths = Callable[[Chart | None], Target | None]

AT_THE_EDGE = (
    "the posterior has mass so close to a bound of the prior that floating point cannot tell it "
    "from the bound"
)
_TRIAL_DRAWS = 128
#: With a larger sd of the log weights than this, Laplace's approximation is a poor start.
_POOR_START = 3.0
#: A law that is tempered further than this hardly ever draws near the posterior.
_LEAST_TEMPERATURE = 0.02


class Exploration(NamedTuple):
    """A first reference, and what else was found."""

    fitted: Fitted
    prior: PriorRange
    modes: list[Mode]
    #: The effective share of the prior's own draws.
    prior_efficiency: float
    #: Fits to tempered populations.
    tempered: tuple[Reference, ...] = ()
    #: If it tempered all the way: the last population, and the log evidence.
    population: Particles | None = None
    log_evidence: float | None = None
    #: `Search.doubt`.
    doubt: tuple[str, str] | None = None
    chart: Chart | None = None


def explore(rng: Generator, paths: Paths, density: LogDensity, budget: Budget) -> Exploration | str:
    """The exploration, or why there can be no reference."""
    budget.report("searching for modes")
    scan = scan_prior(rng, density, budget)
    if not len(scan.x) or not density.size + len(density.bounds):
        return "no parameter is free to move"
    efficiency = weigh(scan.log_likelihood)[1] / len(scan.x)
    climber, scan, starts, summits = _first_climbs(rng, paths, density, scan, budget)
    density, run = climber.density, None
    size, width = density.size, density.size + len(density.bounds)
    count = min(1024, budget.affordable(0.25) // (60 + 12 * size))
    if width <= THRESHOLDS.few_dimensions and count >= 128:
        run = _temper(rng, paths, density, count, budget)
        budget.report("searching for modes")
    tempered = None if run is None else density.points(run.particles[:, VALUES])
    modes, doubt = search(climber, scan, starts, summits, tempered)
    if len(modes) > 1:  # Their search must not take the time that their fit needs.
        budget.extension = float(np.clip(budget.used - 0.8, 0, 1))
    fitted = _around(rng, density, modes) if modes else None
    can_warm_up = density.has_cheap_gradient or width > size
    if run is None and (can_warm_up or not is_within_reach(density, budget)):
        fitted = fitted or _anywhere(rng, density, scan)
    elif run is None and len(modes) < 2:
        level, spread = _log_weights(rng, density, fitted)
        # With few dimensions the mode is a fair start, whatever the spread.
        is_poor = spread > _POOR_START and (fitted is None or size > THRESHOLDS.few_dimensions)
        if is_poor and (linear := approximate(rng, density, scan.prior, budget, 0.35)):
            other = _around(rng, density, [Mode(linear, 0.0)])
            if _log_weights(rng, density, other)[0] > level:
                fitted, modes = other, []
    if fitted is not None and run is None:
        broad = _tempered_scan(rng, density, scan) if width <= THRESHOLDS.few_dimensions else ()
        found = Exploration(fitted, scan.prior, modes, efficiency, broad)
        return found._replace(doubt=doubt, chart=density.chart)

    run = run or _temper(rng, paths, density, count, budget)
    x, start = run.particles[:, VALUES], fit_to_particles(rng, density, run.particles)
    if start is None or not density.is_inside(x).all():
        return AT_THE_EDGE
    points = density.points(x)
    potentials = density.prior(points)[1] + run.particles[:, LIKELIHOOD]
    level = float(np.median(potentials - start[0].log_density(points)))
    missed = missed_modes(start[0], level, modes)
    # The second option suits many modes, which one population cannot tell apart.
    options = [with_modes(start[0], level, missed)]
    if len(modes) > 1:
        options.append(with_modes(start[0], level - 2, modes))
    reference = max(options, key=lambda option: option.log_density(points).mean())
    floor = start[1] if fitted is None else min(start[1], fitted.floor)
    stages = (run.stages[number] for number in sorted({0, 2 * (len(run.stages) - 1) // 3}))
    broad = tuple(stage.proposal.reference for stage in stages if stage.proposal is not None)
    if fitted is not None and len(modes) > 1:
        broad += (fitted.reference.widened(1.5, everywhere=True),)
    is_rough = density.chart is not None and not density.has_own_prior
    return Exploration(
        Fitted(reference, floor, x[0].copy()), scan.prior, modes, efficiency, broad, run.particles,
        None if is_rough else run.log_evidence, doubt, density.chart,
    )  # fmt: skip


def _first_climbs(
    rng: Generator, paths: Paths, density: LogDensity, scan: Scan, budget: Budget
) -> tuple[Climber, Scan, Starts, Summits]:
    """Their summits, and all that the search goes on with, on the chart that they call for."""
    scan = with_possible_latents(density, scan)
    best = np.vstack([hinted(density), density.points(scan.most_likely(16))])
    latents = Latents(density)
    if len(density.bounds) and len(best):
        spreads = density.points(scan.x[:1024])[:, density.size :].std(axis=0)
        latents = Latents(density, choose_groups(rng, density, best), spreads)
    climber = Climber(rng, density, scan.prior, budget, latents)
    starts, structure = Starts(climber, scan), find_structure(density, best, scan.prior, budget)
    if not (climber.can_find_modes or structure.symmetries or len(structure.periodic)):
        return climber, scan, starts, climber.summits(best[:0])
    summits = first_summits(climber, scan, starts)
    if paths(Chart(latents=density.chart and density.chart.latents)) is None:
        return climber, scan, starts, summits
    if density.chart is None and (found := choose_sum(climber, summits, scan.possible()[0])):
        density = charted(density, Chart(latents=found[0]))
        budget.set_price(found[1])
        return _first_climbs(rng, paths, density, scan_prior(rng, density, budget), budget)
    if (chart := choose_chart(rng, density, structure, summits, scan.prior)) is None:
        return climber, scan, starts, summits
    chart = chart._replace(latents=density.chart and density.chart.latents)
    x = density.values(summits.points)[0]
    density = charted(density.plain, chart).recorded_in(density.archive)
    scan = described(density, density.in_order(scan.x[: 2**14]), scan.log_likelihood[: 2**14])
    climber = replace(
        climber, density=density, prior=scan.prior, latents=latents._replace(density=density)
    )
    return climber, scan, starts, climber.summits(density.points(density.in_order(x)))


def _temper(
    rng: Generator, paths: Paths, density: LogDensity, count: int, budget: Budget
) -> TemperedRun:
    budget.report("tempering from the prior")
    choices = Defaults(adapt_particles=max(count, 64), adapt_ess=0.5, adapt_correlation=0.6)
    path = paths(density.chart)
    assert path is not None
    return temper(rng, path, choices, budget.seconds(0.4), most_steps=16)


def _tempered_scan(rng: Generator, density: LogDensity, scan: Scan) -> tuple[Reference, ...]:
    """A fit to the scan at the highest temperature that it can stand for, which takes no call."""
    is_possible, wanted = scan.log_likelihood > -np.inf, 16 * density.size + 80
    x, values = scan.x[is_possible], scan.log_likelihood[is_possible]
    if len(x) < wanted:
        return ()
    temperature = next_temperature(values, 0.0, max(wanted / len(x), 0.05))
    if temperature < _LEAST_TEMPERATURE:
        return ()
    weights, effective = weigh(temperature * values)
    rows = rng.permutation(resample(rng, weights, min(2048, 2 * int(effective))))
    sample = Sample(density.points(x[rows]), len(rows) / 2, density.bounds)
    return (fit_reference(rng, sample, may_split=False),)


def _around(rng: Generator, density: LogDensity, modes: list[Mode]) -> Fitted:
    """A component for each mode's normal approximation."""
    masses = np.array([mode.log_mass for mode in modes])
    components, centres = [mode.component for mode in modes], np.array([m.point for m in modes])
    near = [
        each.forward(rng.standard_normal((32, density.size)), each.sample_discrete(rng, 32))[0]
        for each in components
    ]
    floor, example = density.floor(np.vstack([centres, *near])), density.values(centres)[0][0]
    return Fitted(mixture_of(np.exp(masses - masses.max()), components), floor, example)


def _anywhere(rng: Generator, density: LogDensity, scan: Scan) -> Fitted | None:
    """A start for chains: the first that works, of the user's, the prior's middle and a draw."""
    size, widths = density.size, np.minimum(scan.prior.spreads, 1.0) / 2
    if not len(best := density.points(scan.most_likely(64))):
        best = density.points(scan.x[:1])
    counts = fit_counts(best[:, size:], len(best) * len(density.bounds) + 1, density.bounds)
    linear = Linear(scan.prior.centre, widths, np.empty((0, size)), np.empty(0))
    shifts = np.zeros((len(density.bounds), size)) if len(density.bounds) else None
    component = Component(linear, counts=counts, shifts=shifts)
    hints = hinted(density)
    hints = hints[np.argsort(-density.log_density(hints, -np.inf))] if len(hints) else hints
    for centre in (*hints[:, :size], scan.prior.centre, best[0, :size].copy()):
        component = component._replace(linear=linear._replace(centre=centre))
        reference = Reference(np.ones(1), (component,))
        floor = density.floor(reference.sample(rng, _TRIAL_DRAWS)[0])
        fitted = Fitted(reference, floor, density.values(best[:1])[0][0])
        if _log_weights(rng, density, fitted)[0] > -np.inf:
            return fitted
    return None


def _log_weights(rng: Generator, density: LogDensity, fitted: Fitted | None) -> Floats:
    """The median of some draws' log weights, and their spread."""
    if fitted is None:
        return np.array([-np.inf, np.inf])
    potentials = draw_reference(rng, density, fitted, _TRIAL_DRAWS)[:, POTENTIAL]
    low, middle, high = np.quantile(potentials, [0.25, 0.5, 0.75], method="nearest")
    return np.array([middle, np.nan_to_num((high - low) / 1.35, nan=np.inf)])


def missed_modes(reference: Reference, log_mass: float, modes: list[Mode]) -> list[Mode]:
    """The modes at which a reference, for a target of this mass, falls well short."""
    return [
        mode
        for mode in modes
        if mode.value - reference.log_density(mode.point[None])[0] > log_mass + 1.5
        and mode.log_mass > log_mass - 20
    ]


def with_modes(reference: Reference, log_mass: float, modes: list[Mode]) -> Reference:
    """The reference, which stands for this much mass, with a further component for each mode."""
    if not modes:
        return reference
    masses = np.append(np.log(reference.weights) + log_mass, [mode.log_mass for mode in modes])
    components = [*reference.components, *(mode.component for mode in modes)]
    return mixture_of(np.exp(masses - masses.max()), components)
