"""Posterior means of new functions, from the pairs' thinned particles.

A pair's estimate is Σ w f(x) over its signed points, which is unbiased. Those estimates become
records, and go through the very sums, lane rule and marks that the run's own statistics do.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpm_dask.analysis.estimates import compute_estimates
from cpm_dask.analysis.functions import StoredFunction
from cpm_dask.analysis.marks import FOR_A_HEAVY_TAIL, MARKS, is_quiet
from cpm_dask.analysis.records import COLUMN, record_width, vector_columns
from cpm_dask.analysis.running_sums import RunningSums
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import FEWEST_PAIRS, RunWarning
from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.settings import whole_number
from cpm_dask.smc.statistics import CELLS, MOST_STATISTICS, Statistics, element_names, tail_starts

_PROBE_DRAWS = 101
#: Statistics of the run that are estimated again beside the new ones. They show what one draw
#: weighs, which bounds an event that was never seen.
_YARDSTICKS = 16
_OUTPUTS_AT_ONCE = 2**23


class Expectations(NamedTuple):
    """Like `Estimates`, with only those warnings that the run does not have itself."""

    names: tuple[str, ...]
    table: Floats
    doubtful: dict[str, str]
    warnings: list[RunWarning]


def expectations(
    points: StoredPoints, functions: Mapping[str, Callable[..., Any]], seed: int, vectorized: bool
) -> Expectations:
    """`Result.expect`."""
    if not isinstance(functions, Mapping) or not functions:
        raise InputError('Give a name to each function, like {"square": lambda p: p["x"] ** 2}.')
    key = (points.schedule.seed, Purpose.EXPECTATIONS, whole_number("seed", seed, 0, 2**63))
    calls = [StoredFunction(*each, points.variables, vectorized) for each in functions.items()]
    probe, names = _probe(points), list[str]()
    for name, function in zip(functions, calls, strict=True):
        function(generator(*key, 0), probe)
        assert function.shape is not None
        if len(names) + math.prod(function.shape) > MOST_STATISTICS:
            raise InputError(
                f"The functions have more values than the {MOST_STATISTICS:,} allowed."
            )
        names += element_names(str(name), function.shape)
        function.require_draws_apart(generator(*key, 0), probe)
    if len(set(names)) < len(names):
        raise InputError("An element of one function has the name of another. Rename it.")
    yardsticks = np.flatnonzero(np.array(points.statistics.kinds) == "continuous")[:_YARDSTICKS]

    def evaluate(values: Floats, *place: int) -> Floats:
        outputs = [function(generator(*key, *place), values) for function in calls]
        return np.hstack([*outputs, values[:, yardsticks]])

    centre = np.sort(probed := evaluate(probe, 0), axis=0)[len(probe) // 2]
    table, doubtful, is_constant = _estimate(points, evaluate, centre, tail_starts(probed, centre))
    doubtful |= dict.fromkeys(np.flatnonzero(is_constant).tolist(), "rare_event")
    table[is_constant, 2:4] = np.nan  # Nothing says how far it would move, if it ever did.
    marks = {
        names[column]: code for column, code in sorted(doubtful.items()) if column < len(names)
    }
    return Expectations(tuple(names), table[: len(names)], marks, _warnings(points, marks))


def _probe(points: StoredPoints) -> Floats:
    """Some typical points, from the first pairs."""
    found: list[Floats] = []
    for _, weights, values in points:
        found.append(values[weights > 0])
        if sum(map(len, found)) >= 4 * _PROBE_DRAWS:
            break
    rows = np.concatenate(found)
    return rows[np.linspace(0, len(rows) - 1, _PROBE_DRAWS).astype(np.int64)]


def _estimate(
    points: StoredPoints, evaluate: Callable[..., Floats], centre: Floats, starts: Floats
) -> tuple[Floats, dict[int, str], np.typing.NDArray[np.bool_]]:
    """The table, the marks by column, and which columns are a constant other than 0 and 1."""
    run, width = points.run, len(centre)
    labels, none = tuple(map(str, range(width))), np.empty(0, np.int64)
    statistics = Statistics(labels, (), centre, none, np.empty((0, CELLS - 1)))
    sums, columns = RunningSums(statistics), vector_columns(width)
    seen, tallies = 0, np.zeros((3, width))
    size = max(2, _OUTPUTS_AT_ONCE // width)
    for pair, weights, values in points:
        record = np.zeros(record_width(width))
        record[COLUMN["marker"]], record[COLUMN["lane"]] = pair + 1, run.pairs.at[pair, "lane"]
        for start in range(0, len(values), size):
            # Each pair has its own random numbers, so a random function's error shows among them.
            outputs = evaluate(values[start : start + size], 1, pair, start)
            offsets, part = outputs - centre, weights[start : start + size]
            record[columns["estimate"]] += part @ offsets
            record[columns["mean_square"]] += part @ offsets**2
            excess = np.log(np.maximum(np.abs(offsets) / starts, 1))
            record[columns["tail"]] += part @ excess
            record[columns["tail_square"]] += part @ excess**2
            tests = (outputs == 0) | (outputs == 1), outputs == outputs.round(), offsets == 0
            tallies += [test.sum(axis=0) for test in tests]
        seen += len(values)
        record[columns["estimate"]] += centre
        sums.add(record, run.state.roster)
    binary, whole, central = tallies / seen
    kinds = np.select(
        [binary == 1, whole == 1, central > 0.5], ["indicator", "integer", "spike"], "continuous"
    )
    state = replace(run.state, statistics=replace(statistics, kinds=tuple(kinds.tolist())))
    found = compute_estimates(state, sums)
    marks = {int(label): code for label, code in found.doubtful.items()}
    return found.table, marks, (central == 1) & (binary < 1)


def _warnings(points: StoredPoints, marks: dict[str, str]) -> list[RunWarning]:
    found = []
    if len(points.shares) < FEWEST_PAIRS <= points.run.counted:
        message = (
            f"Only {len(points.shares)} pairs kept draws, of the {FEWEST_PAIRS} that a dependable "
            f"error bar needs. {points.remedy}"
        )
        found.append(RunWarning("few_pairs", message))
    for code, meaning in MARKS.items():
        marked = [name for name, mark in marks.items() if mark == code]
        if marked and not is_quiet(code, is_parameter=False):
            shown = f'"{marked[0]}"' + f" and {len(marked) - 1:,} more" * (len(marked) > 1)
            remedy = FOR_A_HEAVY_TAIL if code == "heavy_tail" else points.remedy
            message = f"The estimate of {shown} is not to be trusted: {meaning}. {remedy}"
            found.append(RunWarning(code, message))
    return found
