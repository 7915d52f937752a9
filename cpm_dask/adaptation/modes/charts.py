"""Choosing a chart, from the summits of the first climbs: see `density.chart`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, log_expit, logit

from cpm_dask.adaptation.modes.optimiser import PriorRange, Summits
from cpm_dask.budget import Budget
from cpm_dask.density.chart import Chart, Fold, features
from cpm_dask.density.layout import names_of
from cpm_dask.density.log_density import LogDensity
from cpm_dask.density.symmetry import Symmetry, find_symmetries, holds
from cpm_dask.errors import quoted
from cpm_dask.numerics.arrays import Floats, Integers

_TESTED_POINTS, _TRIED_KEYS = 6, 256
#: Logits that close in on both ends of a range, by a factor of e each.
_ENDS = np.array([-14.0, 14, -15, 15, -16, 16])
_AROUND = (np.arange(32) + 0.5) / 32
#: A wall costs a wrong order this much log density at the most, and this much for each sd.
_TALLEST_WALL, _STEEPEST_WALL = 16.0, 2.0


class Structure(NamedTuple):
    """The symmetries of a density, and the columns whose range has ends that meet."""

    symmetries: list[Symmetry]
    periodic: Integers


def find_structure(
    density: LogDensity, points: Floats, prior: PriorRange, budget: Budget
) -> Structure:
    """By tests at the first few of these points, at which the density is positive."""
    points = points[: 2 if budget.has_few_calls else _TESTED_POINTS]
    floor = float(prior.floor(density.prior(points)[1].min())) if len(points) else 0.0
    symmetries = find_symmetries(
        lambda moved: density.log_density(moved, floor), density.layout, density.bounds, points,
        8 if budget.has_few_calls else 256,
    )  # fmt: skip
    columns = density.logits if len(points) else density.logits[:0]
    for point in points[:2]:
        # If the ends meet, the gap between them closes, and their level comes to rest.
        levels = _along(density, point, columns, _ENDS, floor).reshape(-1, 3, 2)
        gaps, rises = np.diff(levels, axis=2)[:, 1:, 0], np.diff(levels.mean(axis=2), axis=1)
        earlier, later = np.abs([gaps, rises]).T
        columns = columns[(later < earlier / 2 + 1e-3).all(axis=1)]
    return Structure(symmetries, columns)


def _along(
    density: LogDensity, point: Floats, columns: Integers, z: Floats, floor: float = -np.inf
) -> Floats:
    """For each column, the log density of its place in its range, at these logits."""
    values = np.empty((len(columns), len(z)))
    for rows in np.array_split(np.arange(len(columns)), len(columns) // 64 + 1):
        moved = np.tile(point, (len(rows), len(z), 1))
        moved[np.arange(len(rows)), :, columns[rows]] = z
        if len(rows):
            values[rows] = density.log_density(np.concatenate(moved), floor).reshape(len(rows), -1)
    return np.asarray(values - log_expit(z) - log_expit(-z))


def choose_chart(
    rng: Generator, density: LogDensity, structure: Structure, summits: Summits, prior: PriorRange
) -> Chart | None:
    """None, if neither a symmetry nor a seam splits the heaviest summit's mass."""
    if not np.isfinite(masses := summits.log_masses).any():
        return None
    point, level, widths, _ = (field[np.nanargmax(masses)] for field in summits)
    near = np.tile(point, (64, 1))
    near[:, : density.size] += np.minimum(widths, prior.spreads) * rng.standard_normal(
        (64, len(widths))
    )
    folds = tuple(
        _fold(rng, symmetry, near)
        for symmetry in structure.symmetries
        if _splits(density, symmetry, point, level)
    )
    seams = _seams(density, point, level, structure.periodic)
    chart = Chart(folds, structure.periodic[seams > 0], seams[seams > 0])
    return chart if folds or len(chart.turned) else None


def _splits(density: LogDensity, symmetry: Symmetry, point: Floats, level: float) -> bool:
    """Whether it holds here too, and a valley lies between the summit and a mirror image."""

    def log_density(points: Floats) -> Floats:
        return density.log_density(points, -np.inf)

    here, order = point[None], np.roll(np.arange(symmetry.components), 1)
    between = (here + symmetry.relabelled(here, order)) / 2
    between[:, density.size :] = here[:, density.size :]
    is_split = log_density(between)[0] < level - 0.5
    return bool(is_split and holds(symmetry, log_density, here, np.array([level])))


def _fold(rng: Generator, symmetry: Symmetry, near: Floats) -> Fold:
    """By the key that best tells the components apart, in these points around a summit."""
    members = [
        m
        for m in symmetry.members
        if len(m.axes) == 1 and near[:, m.part.columns].std(axis=0).any()
    ]
    parts = [features(member, near) for member in members]
    values = np.concatenate(parts, axis=2)
    centres, sds = np.median(values, axis=0), values.std(axis=0) + 1e-300
    units = 1 / np.median(sds, axis=0)
    spreads = centres.std(axis=0) * units
    singles = np.diag(units)[np.argsort(-spreads)[:16]]
    noise = rng.standard_normal((_TRIED_KEYS, len(centres)))
    mixed = (noise @ (centres - centres.mean(axis=0))) * units**2

    def gaps(weights: Floats) -> tuple[Floats, Floats]:
        """Between neighbours in the key's order; and their sds."""
        order = np.argsort(centres @ weights)
        variances = (sds**2 @ weights**2)[order]
        return np.diff((centres @ weights)[order]), np.sqrt(variances[1:] + variances[:-1])

    def score(weights: Floats) -> float:
        return float(np.log(np.clip(np.nan_to_num(np.divide(*gaps(weights))), 0.01, 10)).sum())

    best = max([*singles, *mixed], key=score)  # Of equals, the first is the simplest.
    gap, sd = gaps(best)
    best = best * np.minimum(_STEEPEST_WALL / sd, _TALLEST_WALL / gap).max()
    split = np.split(best, np.cumsum([part.shape[2] for part in parts]))
    return Fold(symmetry, tuple((m, w) for m, w in zip(members, split, strict=False) if w.any()))


def _seams(density: LogDensity, point: Floats, level: float, columns: Integers) -> Floats:
    """For each column, the place furthest from its mass; or 0, where the range's own ends do."""
    places = np.append(_AROUND, 0.0)
    levels = _along(density, point, columns, logit(_AROUND))
    levels = np.column_stack(
        [levels, level - log_expit(point[columns]) - log_expit(-point[columns])]
    )
    at = np.column_stack([np.tile(_AROUND, (len(columns), 1)), expit(point[columns])])
    masses = np.exp(levels - levels.max(axis=1, keepdims=True))
    nearness = np.exp(4 * np.cos(2 * math.pi * (at[:, :, None] - places)))
    crowding = np.einsum("cn,cnp->cp", masses, nearness)
    crowding[:, -1] /= 2
    return np.asarray(places[crowding.argmin(axis=1)])


def notices_of(density: LogDensity) -> Iterator[str]:
    """What a reader of the result should know, given the density's chart."""
    for symmetry, _ in density.chart.folds if density.chart else ():
        names = names_of(density.layout, symmetry.columns)
        key = next(name for name in names if name in names_of(density.layout, range(density.size)))
        count, orders = symmetry.components, math.factorial(symmetry.components)
        yield (
            f"The {count} components in {quoted(names)} are exchangeable, so their own means are "
            f"equal by symmetry. The draws and the evidence count all {orders:,} labellings. To "
            f'tell the components apart, sort each draw by "{key}", in a statistic or in '
            "result.expect; or give that parameter an ordered prior."
        )
    if density.chart and len(density.chart.turned):
        yield (
            f"The ends of the range of {quoted(names_of(density.layout, density.chart.turned))} "
            "meet, so it is sampled on a circle. A mean across the ends says little: estimate the "
            "cosine and the sine."
        )
