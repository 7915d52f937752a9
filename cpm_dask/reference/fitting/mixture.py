"""Fitting the reference to a population.

Each point is given to one component, at random by its responsibility, and each component is fitted
to its own points. A component is split in two for as long as that clearly improves the fit.
"""

import math

import numpy as np
from numpy.random import Generator

from cpm_dask.numerics.arrays import Floats
from cpm_dask.reference.fitting.component import Sample, fit_component
from cpm_dask.reference.mixture import Component, Reference, choose, log_sum
from cpm_dask.thresholds import THRESHOLDS

_MOST_SPLITS = 7
_SEARCH_POINTS = 2048
_NEEDLESS = 0.02


def fit_reference(
    rng: Generator,
    sample: Sample,
    start: Reference | None = None,
    *,
    may_split: bool = True,
) -> Reference:
    """Fit afresh, or improve on `start`.

    A component that the sample has no need of is dropped, and one that gets too few points is kept
    as it was. A single warped component replaces several if it does as well.
    """
    count, fewest = len(sample.points), 2 * sample.size + 12
    earlier: list[Component | None] = [None] if start is None else list(start.components)
    groups = [np.arange(count)]
    if start is not None and len(earlier) > 1:
        parts = start.log_parts(sample.points)
        kept = _needed(parts, start)
        labels = choose(parts[kept], rng.random(count))
        groups = [np.flatnonzero(labels == number) for number in range(len(kept))]
        earlier = [earlier[number] for number in kept]
    components = []
    for rows, old in zip(groups, earlier, strict=True):
        part = sample.part(rows)
        is_scarce = len(groups) > 1 and part.effective < fewest
        components.append(old if old is not None and is_scarce else fit_component(part))
    waiting = list(range(len(groups))) if may_split else []
    for _ in range(_MOST_SPLITS):
        while waiting:
            number = waiting.pop(0)
            rows = groups[number]
            if halves := _split(rng, sample.part(rows), components[number], len(rows) / count):
                (components[number], second), is_second = halves
                groups[number] = rows[~is_second]
                waiting += [number, len(groups)]
                components.append(second)
                groups.append(rows[is_second])
                break
    fitted = mixture_of(np.array([len(rows) for rows in groups]) / count, components)
    if start is None or len(start.components) == 1 or len(components) == 1:
        return fitted
    whole, search = fit_component(sample), sample.points[:_SEARCH_POINTS]
    width = search.shape[1]
    overfit = (len(components) - 1) * (width + 1) * (width + 2) / (2 * sample.effective)
    gain = float((fitted.log_density(search) - whole.log_density(search)).mean())
    return (
        fitted
        if gain > THRESHOLDS.component_gain + min(overfit, 3.0)
        else mixture_of(np.ones(1), [whole])
    )


def _needed(parts: Floats, start: Reference) -> list[int]:
    """The components without which the points would be clearly less likely."""
    parts = parts[:, : 4 * _SEARCH_POINTS]
    shares = np.exp(parts - log_sum(parts)).mean(axis=1) + 1e-12
    parts = parts + np.log(shares / start.weights)[:, None]
    kept = list(range(len(parts)))

    def mean_log_density(numbers: list[int]) -> float:
        return float(log_sum(parts[numbers]).mean()) - math.log(shares[numbers].sum())

    for number in np.argsort(shares)[:-1].tolist():
        rest = [other for other in kept if other != number]
        if mean_log_density(rest) > mean_log_density(kept) - _NEEDLESS:
            kept = rest
    return kept


def mixture_of(shares: Floats, components: list[Component]) -> Reference:
    """The reference whose components hold these shares of the target."""
    equal = THRESHOLDS.defensive_share
    weights = (1 - equal) * shares / shares.sum() + equal / len(shares)
    return Reference(weights, tuple(components))


def _split(
    rng: Generator, sample: Sample, whole: Component, share: float
) -> tuple[list[Component], np.typing.NDArray[np.bool_]] | None:
    """Two components in place of one, and which points are the second's; if that pays."""
    search = sample._replace(points=sample.points[:_SEARCH_POINTS], scores=None)
    search = search._replace(effective=min(sample.effective, len(search.points)))
    width, count = sample.points.shape[1], len(search.points)
    penalty = THRESHOLDS.component_gain / share + (width + 1) * (width + 2) / search.effective
    fewest = math.ceil((3 * width + 8) * count / search.effective)
    if penalty > 3 or (is_second := _cut(search.points, fewest)) is None:
        return None
    goal = whole.log_density(search.points).mean() + penalty
    for turn in range(4):
        if not fewest <= is_second.sum() <= count - fewest:
            return None
        groups = [np.flatnonzero(~is_second), np.flatnonzero(is_second)]
        halves = [fit_component(search.part(rows), warped=turn == 3) for rows in groups]
        pair = Reference(np.array([len(rows) for rows in groups]) / count, tuple(halves))
        parts = pair.log_parts(search.points)
        reached = log_sum(parts).mean()
        # Warps could make up for some of the shortfall, but they are costly to try.
        if turn == 2 and reached < goal - (0.5 if whole.warps else 0.0):
            return None
        is_second = choose(parts, rng.random(count)) == 1
    if not reached > goal:
        return None
    return halves, choose(pair.log_parts(sample.points), rng.random(len(sample.points))) == 1


def _cut(points: Floats, fewest: int) -> np.typing.NDArray[np.bool_] | None:
    """Cut the points in two, along the coordinate in which they are most clearly two groups."""
    count = len(points)
    if count < 2 * fewest:
        return None
    ordered = np.sort(points, axis=0)
    centred = ordered - ordered[count // 2]
    left = np.arange(fewest, count - fewest + 1)[:, None]
    sums, squares = np.cumsum(centred, axis=0), np.cumsum(centred**2, axis=0)
    whole = squares[-1] / count - (sums[-1] / count) ** 2 + 1e-300
    gains = np.zeros((len(left), points.shape[1]))
    below = (sums[left[:, 0] - 1], squares[left[:, 0] - 1])
    above = (sums[-1] - below[0], squares[-1] - below[1])
    # A discrete parameter's groups count as no narrower than its steps.
    least = np.where((ordered % 1 == 0).all(axis=0), 1 / 12, 1e-12 * whole)
    for size, (first, second) in [(left, below), (count - left, above)]:
        variance = np.maximum(second / size - (first / size) ** 2, least)
        gains += size * (np.log(size / count) - np.log(variance / whole) / 2)
    gains[ordered[left[:, 0]] == ordered[left[:, 0] - 1]] = -np.inf
    place, column = np.unravel_index(np.argmax(gains), gains.shape)
    if gains[place, column] == -np.inf:
        return None
    return np.asarray(points[:, column] >= ordered[left[place, 0], column])
