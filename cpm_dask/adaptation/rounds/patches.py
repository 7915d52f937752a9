"""The last rounds of fitting: find where the reference is underdispersed, and cover that.

A fit by likelihood neglects a region that holds a thousandth of the mass. The reference then draws
from it so seldom that a run's error bars know nothing of it. So draw from the reference mixed with
broad laws, which do visit such regions, and give a component to the draws that it undercovers.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cpm_dask.adaptation.fitted_path import Fitted, draw_reference
from cpm_dask.density.log_density import VALUES, LogDensity
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.log_weights import resample, weigh
from cpm_dask.reference.fitting.component import Sample, fit_on_parents
from cpm_dask.reference.fitting.mixture import fit_reference
from cpm_dask.reference.fitting.tails import fit_tails
from cpm_dask.reference.linear import fit_linear
from cpm_dask.reference.mixture import Reference
from cpm_dask.reference.warps import Tails, parents_of
from cpm_dask.target import POTENTIAL, Particles
from cpm_dask.thresholds import THRESHOLDS

MOST_PATCHES = 4
#: The broad laws' share of the draws while searching.
_SEARCH_SHARE = 0.4
#: With this much undercovered, a new fit may do better than a patch.
_SUBSTANTIAL = 5e-4
_STRETCHES, _FEWEST_FOR_A_WARP = 5, 400
_LARGEST_STRETCHED = 256
#: The points at which the score is taken for the defensive component.
_SCORED = 1024
#: A fit to scores holds a little past its points, so its parents can be spread this much wider.
REACH = 1.4
#: So many of the largest weights are levelled, or one draw would stand for a whole patch.
_CAPPED = 12
#: Of `Tails`. It leaves the bulk nearly as it is, and takes a draw of 4 sd out to 7.
_TAIL_WEIGHT = 0.5


def is_fitted_to_scores(density: LogDensity) -> bool:
    """Whether `fit_defensive` fits to scores: in many dimensions, points alone are too noisy."""
    return density.size > THRESHOLDS.few_dimensions and density.has_cheap_gradient


def fit_defensive(
    rng: Generator, density: LogDensity, fitted: Fitted, count: int
) -> Reference | None:
    """The main component with its parents twice as wide; None if it has none.

    Its warp was fitted to the bulk, and strays from a ridge further out. So it is fitted again,
    to the posterior tilted towards the parents' tails.
    """
    main = Reference(np.ones(1), (fitted.reference.main,))
    if not (parents := parents_of(main.main.warps)):
        return None
    defensive = main.widened(2.0)
    if density.size > _LARGEST_STRETCHED or len(main.main.counts) or len(parents) == density.size:
        return defensive
    bulk = main.sample(rng, 1024)[0][:, parents]
    low, middle, high = np.quantile(bulk, [0.16, 0.5, 0.84], axis=0)
    has_scores = is_fitted_to_scores(density)
    for turn in range(_STRETCHES if count > 4 * _FEWEST_FOR_A_WARP else 0):
        reaching = defensive.widened(REACH) if has_scores and turn else defensive
        draws = draw_reference(rng, density, fitted, count, reaching)
        points = density.points(draws[:, VALUES])
        squares = np.square(2 * (points[:, parents] - middle) / (high - low))
        # This takes a normal parent's mass at 4 sd from a 3,000th of that at 0 to a tenth of it.
        tilted = draws[:, POTENTIAL] + 3 * np.log1p(np.minimum(squares, 20) / 3).sum(axis=1)
        weights, effective = weigh(np.minimum(tilted, np.quantile(tilted, 0.998, method="higher")))
        if not effective > _FEWEST_FOR_A_WARP:
            break
        points = points[rng.permutation(resample(rng, weights, min(3072, int(2 * effective))))]
        scores = density.gradient(points[:_SCORED], fitted.floor - 20) if has_scores else None
        component = fit_on_parents(points, parents, len(points) / 2, scores)
        refitted = Reference(np.ones(1), (component,))
        gain = float((refitted.log_density(points) - defensive.log_density(points)).mean())
        # The first fit gives up some likelihood for its parents' heavy tails.
        if not gain > (0.01 if turn else -0.25 * len(parents)):
            return refitted if gain > 0 else defensive
        defensive = refitted
    return defensive


def fit_heavy_tailed(density: LogDensity, fitted: Fitted, draws: Particles) -> Reference | None:
    """A law whose coordinates each have heavy tails, with no parents; None if q is normal.

    Student's law seldom takes one of many coordinates far out alone. And far out in a parent, a
    warp is a guess, which the other broad laws share. With many coordinates and parents, this law
    would miss the posterior altogether, so there is none.
    """
    component = fitted.reference.main
    has_parents = bool(parents_of(component.warps))
    if not component.warps or (has_parents and density.size > THRESHOLDS.few_dimensions):
        return None
    if has_parents:
        z = density.points(draws[:, VALUES])[:, : density.size]
        own = fit_tails(z, len(z) / 2, [])
        linear = fit_linear(z if own is None else own.inverse(z)[0], len(z) / 2)
        shifts = None if component.shifts is None else 0 * component.shifts
        component = component._replace(linear=linear, warps=(own,) if own else (), shifts=shifts)
    linear, ones = component.linear, np.ones(component.size)
    scales, weights = linear.scales / _TAIL_WEIGHT, _TAIL_WEIGHT * ones
    tails = Tails(np.arange(component.size), linear.centre, scales, 0 * ones, weights)
    standard = linear._replace(centre=0 * ones, scales=ones)
    heavier = component._replace(linear=standard, warps=(*component.warps, tails))
    return Reference(np.ones(1), (heavier,))


class Search(NamedTuple):
    """What one look for light places found."""

    is_underdispersed: bool
    #: The reference with a patch, if one fits.
    reference: Reference | None = None


def patch(
    rng: Generator, density: LogDensity, fitted: Fitted, broad: list[Reference], count: int
) -> Search:
    """Look for mass that the reference undercovers, and cover it."""
    reference = fitted.reference
    searching = reference.with_defensive(broad, _SEARCH_SHARE)
    draws = draw_reference(rng, density, fitted, count, searching)
    weights, effective = weigh(draws[:, POTENTIAL])
    mean, possible = effective / count, weights > 0
    points, weights = density.points(draws[possible, VALUES]), weights[possible]
    if not len(points):
        return Search(is_underdispersed=False)
    log_posterior = np.log(weights / mean) + searching.log_density(points)
    ratios = np.exp(log_posterior - reference.log_density(points))
    if not weights[ratios > THRESHOLDS.tame].sum() / effective > THRESHOLDS.negligible_mass:
        return Search(is_underdispersed=False)
    return Search(True, _cover(rng, density, reference, points, weights, ratios))


def _cover(
    rng: Generator,
    density: LogDensity,
    reference: Reference,
    points: Floats,
    weights: Floats,
    ratios: Floats,
) -> Reference | None:
    """The reference refitted or with a further component; None if the points are too few."""
    effective = weights.sum()
    mass = weights[ratios > THRESHOLDS.tame].sum() / effective
    if mass > _SUBSTANTIAL and effective > 4 * _FEWEST_FOR_A_WARP:
        refitted = _refit(rng, density, reference, points, weights, ratios)
        if refitted is not None:
            return refitted
    # The fit takes in the edges of the region too, and leans towards where it is worst.
    weights = weights * np.clip(1 - THRESHOLDS.tame / 3 / ratios, 0, 1)
    cap = np.sort(weights)[-min(_CAPPED, int(np.count_nonzero(weights)))]
    weights, effective = weigh(np.log(np.minimum(weights, cap)))
    if density.size > THRESHOLDS.few_dimensions or effective < 2 * points.shape[1] + 8:
        return None
    chosen = rng.permutation(resample(rng, weights, min(4096, 4 * int(effective))))
    cover = fit_reference(rng, Sample(points[chosen], min(effective, 2048), density.bounds))
    return reference.with_defensive([cover], float(np.clip(5 * mass, 0.03, 0.2)))


def _refit(
    rng: Generator,
    density: LogDensity,
    reference: Reference,
    points: Floats,
    weights: Floats,
    ratios: Floats,
) -> Reference | None:
    """One component in place of the main one, if that lowers the variance of the weights by much.

    `ratios` are the posterior's density over the reference's, at the weighted points.
    """
    if len(reference.components) > 1 or density.size > THRESHOLDS.few_dimensions:
        return None
    tilted, effective = weigh(np.log(weights * np.clip(ratios, 1, THRESHOLDS.tame)))
    chosen = rng.permutation(resample(rng, tilted, min(8192, 2 * int(effective))))
    refitted = fit_reference(
        rng, Sample(points[chosen], len(chosen) / 2, density.bounds), may_split=False
    )
    changed = ratios * np.exp(reference.log_density(points) - refitted.log_density(points))
    return refitted if weights @ changed < 0.9 * weights @ ratios else None
