"""The JSON and the records of a format-1 store, in the shape that later formats have."""

from typing import Any

import numpy as np

from cpm_dask.analysis import records
from cpm_dask.analysis.records import FIELDS, HEADER
from cpm_dask.numerics.arrays import Floats

_HEADER = 15
#: The root's arrays that make up a record.
RECORD_ARRAYS = (*list(FIELDS)[:_HEADER], "estimate", "mean_square")


def record_width(statistics: int) -> int:
    """The length of a stored record."""
    return _HEADER + 2 * statistics


def widen(rows: Floats) -> Floats:
    """Records. Format 1 kept no weights, which an effective sample size of 0 stands for."""
    count = (rows.shape[1] - _HEADER) // 2
    moments, ess = rows[:, _HEADER:], np.zeros((len(rows), HEADER - _HEADER))
    tails = np.full((len(rows), records.record_width(0) - HEADER), -np.inf)
    return np.hstack([rows[:, :_HEADER], ess, moments, moments[:, :count], tails])


def upgrade(state: dict[str, Any], adaptation: Any) -> tuple[dict[str, Any], Any]:
    """`state.json` and `adaptation.json`. Format 1 split the schedule between them."""
    state = dict(state)
    plan, pair_seconds = state.pop("plan"), state.pop("pair_seconds")
    if plan is None or adaptation is None:
        return state | {"schedule": plan}, None
    outline, factor = adaptation["outline"], plan["step_factor"]
    same = (
        "start_temperature",
        "temperatures",
        "adapt_particles",
        "adapt_ess",
        "adapt_correlation",
    )
    schedule = {name: outline[name] for name in same} | {
        "steps": [factor * steps for steps in outline["steps"]],
        "final_steps": factor * outline["final_steps"],
        "reweighting_gain": outline["climb"],
        "pair_seconds": pair_seconds,
    }
    return state | {"schedule": plan | schedule}, {"statistics": adaptation["layout"]}
