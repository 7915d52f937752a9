"""A regression's predictions for new rows, from its store.

The mean response μ + x'β is linear in the statistics, so every pair's own estimates give it without
bias. Its quantiles, and those of a new observation, come from the ordinary draws.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cpm_dask.analysis.draws import USUAL_DRAWS, ordinary_draws
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.lane_rule import LaneMeans
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import RunWarning
from cpm_dask.errors import InputError
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.settings import real_number
from cpm_dask.tables.categories import with_indicators
from cpm_dask.tables.names import find_column, quote
from cpm_dask.tables.table import as_frame, as_table

COLUMNS = (
    "mean", "mcse", "credible_lower", "credible_upper", "predictive_lower", "predictive_upper",
)  # fmt: skip
_ROWS_AT_ONCE = 1024
#: With fewer distinct draws beyond a bound, it is too rough.
_FEWEST_IN_A_TAIL = 10


def inputs_of(model: Mapping[str, Any]) -> list[str]:
    """The columns that new rows must have."""
    if model["kind"] != "horseshoe":
        raise InputError(
            "Only a Horseshoe run predicts for new rows. For any other model, write the prediction "
            "as a function for expect."
        )
    if model["transform"] == "quantile":
        raise InputError(
            'With transform "quantile" the store lacks the ranks that would place a new row. Run '
            'it again with "standardize".'
        )
    return list(model.get("columns", model["predictors"]))


def predict(run: FinishedRun, table: Any, level: float) -> tuple[pd.DataFrame, list[RunWarning]]:
    """`Result.predict`, and the warnings that the run does not have itself."""
    model = run.state.model
    frame = _new_rows(table, inputs_of(model))
    run.require_whole("Predictions")
    if not 0 < real_number("level", level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, not {level}.")
    design = as_table(with_indicators(frame, model.get("categories", {}))).values
    variance = design.shape[1]  # The statistics are β, σ² and any intercept.
    design = np.hstack([design, np.tile([0.0, 1.0][: 1 + model["intercept"]], (len(design), 1))])

    points = StoredPoints(run)
    draws = ordinary_draws(points, USUAL_DRAWS)
    estimates = run.source.estimates(list(range(design.shape[1])))
    estimates = estimates[run.pairs.index.get_indexer(list(run.strata))]
    # Evenly spread normal errors add next to no noise of their own.
    order = generator(points.schedule.seed, Purpose.DRAWS).permutation(USUAL_DRAWS)
    errors = np.sqrt(draws.values[:, variance]) * ndtri((order + 0.5) / USUAL_DRAWS)
    bounds, parts = [(1 - level) / 2, (1 + level) / 2], []
    for start in range(0, len(design), _ROWS_AT_ONCE):
        rows = design[start : start + _ROWS_AT_ONCE]
        means, fitted = LaneMeans(len(rows)), rows @ draws.values.T
        for stratum, values in zip(run.strata.values(), estimates @ rows.T, strict=True):
            means.add(stratum, values)
        intervals = [np.quantile(each, bounds, axis=1).T for each in (fitted, fitted + errors)]
        parts.append(np.column_stack([*means.average(run.weights)[:2], *intervals]))
    warnings = [warning for warning in draws.warnings if warning.code != "repeated_draws"]
    if bounds[0] * draws.distinct < _FEWEST_IN_A_TAIL:
        message = (
            f"{draws.distinct:,} distinct draws are too few for intervals at the level {level:g}, "
            "which may be too short. Ask for a lower level."
        )
        warnings.append(RunWarning("few_draws", message))
    return pd.DataFrame(np.concatenate(parts), frame.index, list(COLUMNS)), warnings


def _new_rows(table: Any, inputs: list[str]) -> pd.DataFrame:
    """The inputs, by name if the table has names, and else by position."""
    if isinstance(table, Mapping) and all(map(np.isscalar, table.values())):
        table = [table]
    frame = as_frame(table)
    if frame.shape[1] == 1 < len(inputs) and np.ndim(table) == 1:
        frame = frame.T.infer_objects()  # One row.
    if isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] == len(inputs):
        return frame.set_axis(inputs, axis=1)
    if not hasattr(table, "columns") and isinstance(frame.columns, pd.RangeIndex):
        raise InputError(
            f"Without names, each new row must have the fit's {len(inputs):,} predictors in order, "
            f"but it has {frame.shape[1]:,} values."
        )
    names = list(map(str, frame.columns))
    positions = [find_column(names, name) for name in inputs]
    uses, copies = Counter(positions), Counter(names)
    for name, position in zip(inputs, positions, strict=True):
        if uses[position] > 1 or copies[names[position]] > 1:
            raise InputError(f"The new rows need exactly one column named {quote(name)}.")
    return frame.iloc[:, positions].set_axis(inputs, axis=1)
