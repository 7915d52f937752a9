"""A result as an xarray dataset, with attributes that netCDF can hold."""

import json

import numpy as np
import xarray as xr

from cpm_dask.analysis.estimates import COLUMNS, INTERVAL_NOTE
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.records import FIELDS


def to_dataset(run: FinishedRun) -> xr.Dataset:
    """`Result.to_xarray`."""
    state, estimates = run.state, run.estimates
    dataset = xr.Dataset(
        coords={
            "statistic": np.array(estimates.names, dtype=str),
            "pair": run.pairs.index.to_numpy(),
        },
        attrs={
            "name": state.name,
            "note": INTERVAL_NOTE,
            "created": state.created,
            "trusted": int(estimates.trusted),
            "doubtful": json.dumps(estimates.doubtful),
            "unbiased": int(estimates.unbiased),
            "log_evidence": estimates.log_evidence.mean,
            "log_evidence_mcse": estimates.log_evidence.mcse,
            "warnings": json.dumps([warning._asdict() for warning in estimates.warnings]),
            "settings": json.dumps(state.settings),
            "model": json.dumps(state.model),
            "versions": json.dumps(state.versions),
        },
    )
    for (name, description), values in zip(COLUMNS.items(), estimates.table.T, strict=True):
        dataset[name] = ("statistic", values.copy(), {"description": description})
    dataset["estimate"] = (
        ("pair", "statistic"),
        run.source.estimates(list(range(len(estimates.names)))),
        {"description": "each pair's own estimate; after a budget their plain mean is biased"},
    )
    for name in ("lane", "meeting_time", "moves", "seconds"):
        values = run.pairs[name].to_numpy(dtype=float if name in ("moves", "seconds") else np.int32)
        dataset[name] = ("pair", values, {"description": FIELDS[name]})
    return dataset
