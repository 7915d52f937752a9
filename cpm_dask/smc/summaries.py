"""F: the weighted averages of the statistics over one population of particles.

F is one vector: the mean of each statistic about a frozen centre, its mean square about that
centre, the share in each cell of its frozen histogram, and two moments of its tail. All are plain
expectations, so the coupled estimator makes every one of them unbiased.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpm_dask.errors import ModelError
from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.compiler import compiled, compiled_fast
from cpm_dask.selection import chosen_columns
from cpm_dask.smc.statistics import CELLS, Statistics, tail_starts

MOST_HISTOGRAMS = 256
_MOST_ATOMS = 12  # In one histogram. Each takes two of its edges.


def add_moments(
    statistics: Statistics, summaries: Floats, values: Floats, weights: Floats, share: float
) -> None:
    """Add the weighted means and mean squares of each sweep's values, times `share`."""
    _add_moments(summaries, statistics.among(values), weights, statistics.centre, share)
    # A statistic must be finite wherever the posterior has mass.
    if (column := _first_not_finite(summaries, 2 * len(statistics.names))) >= 0:
        _refuse(statistics.names[column % len(statistics.names)])


def add_cells(
    statistics: Statistics, summaries: Floats, values: Floats, weights: Floats, share: float
) -> None:
    """Add each sweep's weighted histograms and tails, times `share`."""
    values = statistics.among(values)
    _add_cells(summaries, values, weights, statistics.binned, statistics.edges, share)
    if statistics.tail_starts is not None:
        _add_tails(summaries, values, weights, statistics.centre, statistics.tail_starts, share)


def fit_statistics(
    names: tuple[str, ...], values: Floats, var_names: Sequence[str] | None = None
) -> Statistics:
    """Freeze the centres and histogram cells, from draws of the statistics near the posterior."""
    if len(columns := np.array(chosen_columns(names, var_names))) < len(names):
        ordered, none = np.sort(values, axis=0), np.empty(0, np.int64)
        centre = np.nan_to_num(ordered[len(ordered) // 2])
        whole = Statistics(names, tuple(map(_kind, ordered.T)), centre, none, np.empty((0, 0)))
        chosen = fit_statistics(tuple(names[column] for column in columns), values[:, columns])
        return replace(chosen, whole=whole, columns=columns)
    for name, column in zip(names, values.T, strict=True):
        if not np.isfinite(column).all():
            _refuse(name)
    ordered = np.sort(values, axis=0)
    centre = ordered[len(ordered) // 2].copy()
    kinds = tuple(_kind(column) for column in ordered.T)
    binned = [index for index, kind in enumerate(kinds) if kind in ("continuous", "integer")]
    varies = ordered[0] < ordered[-1]
    binned += [index for index, kind in enumerate(kinds) if kind == "spike" and varies[index]]
    binned = sorted(binned[:MOST_HISTOGRAMS])
    # Copies of one particle, which resampling made, are no evidence of an atom.
    distinct = values[list({row.tobytes(): place for place, row in enumerate(values)}.values())]
    edges = [
        _edges(ordered[:, i], _atoms(values[:, i], distinct[:, i]), kinds[i] == "integer")
        for i in binned
    ]
    return Statistics(
        names=names,
        kinds=kinds,
        centre=centre,
        binned=np.array(binned, dtype=np.int64),
        edges=np.array(edges).reshape(len(binned), CELLS - 1),
        tail_starts=tail_starts(values, centre),
    )


def _refuse(name: str) -> None:
    raise ModelError(
        f'The statistic "{name}" is NaN, infinite or too large to square at a point where the '
        "posterior has mass. Make it finite wherever the likelihood is positive, or leave it out "
        "with var_names."
    )


def _kind(ordered: Floats) -> str:
    if np.isin(ordered, (0.0, 1.0)).all():
        return "indicator"
    if (ordered == np.round(ordered)).all() and np.abs(ordered).max() < 2**50:
        return "integer"
    is_mostly_one_value = (ordered == ordered[len(ordered) // 2]).mean() > 0.5
    return "spike" if is_mostly_one_value else "continuous"


def _atoms(draws: Floats, distinct: Floats) -> Floats:
    """Values that many `distinct` particles share, or a twentieth of all the draws."""
    found = []
    for sample, least in [
        (draws, max(8, len(draws) / 20)),
        (distinct, max(4, len(distinct) / 200)),
    ]:
        values, counts = np.unique(sample, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
        found += values[commonest[counts[commonest] >= least]].tolist()
    return np.array(list(dict.fromkeys(found))[:_MOST_ATOMS])


def _edges(ordered: Floats, atoms: Floats, is_integer: bool) -> Floats:
    """A cell for each whole number if they are few; else one for each atom, and the rest spread."""
    low, high = np.quantile(ordered, [0.001, 0.999])
    if is_integer and high - low < CELLS - 4:
        return np.arange(CELLS - 1.0) + (round(float(low + high) / 2) - CELLS // 2 + 0.5)
    rest = ordered[~np.isin(ordered, atoms)]
    edges = _spread_edges(rest if len(rest) > 2 else ordered, CELLS - 1 - 2 * len(atoms))
    if is_integer:
        return np.sort(np.concatenate([np.floor(edges) + 0.5, atoms - 0.5, atoms + 0.5]))
    return np.sort(np.concatenate([edges, atoms, np.nextafter(atoms, np.inf)]))


def _spread_edges(ordered: Floats, count: int) -> Floats:
    """Edges between equal widths, counts and logits of counts, for peaks and for heavy tails."""
    low, high = np.quantile(ordered, [0.001, 0.999])
    margin = 0.05 * (high - low)
    inner = ordered[(ordered >= low) & (ordered <= high)]
    # Stop short of a bound such as zero, which the draws crowd against.
    low = max(low - margin, low - 4 * (np.quantile(inner, 0.01) - low))
    high = min(high + margin, high + 4 * (high - np.quantile(inner, 0.99)))
    logits = np.linspace(0, 1, 41)
    levels = 1 / (1 + np.exp(5.5 * (1 - 2 * logits)))
    knots = np.concatenate([[low], np.quantile(inner, levels[1:-1]), [high]])
    blend = levels + logits + (knots - low) / ((high - low) or 1.0)
    edges: Floats = np.interp(np.linspace(blend[0], blend[-1], count), blend, knots)
    return edges


@compiled
def _first_not_finite(summaries: Floats, columns: int) -> int:
    for summary in summaries:
        for column in range(columns):
            if not np.isfinite(summary[column]):
                return column
    return -1


@compiled_fast
def _add_moments(
    summaries: Floats, values: Floats, weights: Floats, centre: Floats, share: float
) -> None:
    sweeps, count = weights.shape
    width = len(centre)
    for sweep in range(sweeps):
        summary = summaries[sweep]
        for index in range(count):
            weight = share * weights[sweep, index]
            if weight > 0.0:
                row = values[sweep * count + index]
                for column in range(width):
                    offset = row[column] - centre[column]
                    summary[column] += weight * offset
                    summary[width + column] += weight * offset * offset


@compiled
def _add_tails(
    summaries: Floats, values: Floats, weights: Floats, centre: Floats, starts: Floats, share: float
) -> None:
    (sweeps, count), width = weights.shape, len(centre)
    for sweep in range(sweeps):
        tails = summaries[sweep, summaries.shape[1] - 2 * width :]
        for index in range(count):
            row, weight = values[sweep * count + index], share * weights[sweep, index]
            for column in range(width if weight > 0.0 else 0):
                if abs(row[column] - centre[column]) > starts[column]:
                    excess = np.log(abs(row[column] - centre[column]) / starts[column])
                    tails[column] += weight * excess
                    tails[width + column] += weight * excess * excess


@compiled
def _add_cells(
    summaries: Floats,
    values: Floats,
    weights: Floats,
    binned: Integers,
    edges: Floats,
    share: float,
) -> None:
    sweeps, count = weights.shape
    for sweep in range(sweeps):
        for number in range(len(binned)):
            cells = summaries[sweep, 2 * values.shape[1] + CELLS * number :]
            bounds, column = edges[number], binned[number]
            for index in range(count):
                value = values[sweep * count + index, column]
                cell, stride = np.uint64(0), np.uint64(CELLS // 2)
                while stride:  # A binary search with no branch to mispredict.
                    cell += stride * np.uint64(value >= bounds[cell + stride - np.uint64(1)])
                    stride >>= np.uint64(1)
                cells[cell] += share * weights[sweep, index]
