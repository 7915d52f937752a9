"""A result and its draws as xarray datasets, with attributes that netCDF can hold."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpm_dask.analysis.draws import DRAWS_NOTE, Draws
from cpm_dask.analysis.estimates import INTERVAL_NOTE, SUMMARY, with_ess
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.records import FIELDS
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.analysis.warnings import verdict_of
from cpm_dask.errors import InputError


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
            "grounds": " ".join(estimates.grounds),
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
    for (name, description), values in zip(
        SUMMARY.items(), with_ess(estimates.table).T, strict=True
    ):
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


def draws_dataset(points: StoredPoints, draws: Draws, *, in_chains: bool = False) -> xr.Dataset:
    """`Result.draws`. With `in_chains`, they are cut into `draws.chains` runs, as ArviZ needs."""
    variables, count = points.variables, len(draws.values)
    lead = {"chain": draws.chains, "draw": count // draws.chains} if in_chains else {"draw": count}
    dims = {dim for variable in variables.by_name.values() for dim in variable.dims}
    if clashes := lead.keys() & {*variables.by_name, *dims} | dims & variables.by_name.keys():
        raise InputError(
            f'"{min(clashes)}" names both a dimension of the draws and something in the model. '
            "Rename it there, or export the draws as CSV."
        )
    warnings = [*points.run.estimates.warnings, *draws.warnings]
    return xr.Dataset(
        {
            name: (
                (*lead, *variable.dims),
                variable.read(draws.values).reshape(*lead.values(), *variable.columns.shape),
            )
            for name, variable in variables.by_name.items()
        },
        {dim: np.arange(size) for dim, size in lead.items()}
        | {
            dim: (dim, _labels(variables.coords.get(dim, range(size))))
            for variable in variables.by_name.values()
            for dim, size in zip(variable.dims, variable.columns.shape, strict=True)
        },
        {
            "name": points.run.state.name,
            "note": DRAWS_NOTE,
            "inference_library": "cpm_dask",
            "trusted": int(not warnings),
            "verdict": verdict_of(warnings),
            "unbiased": 0,
            "distinct": draws.distinct,
            "warnings": json.dumps([warning._asdict() for warning in warnings]),
        },
    )


def _labels(given: Any) -> Any:
    return given if isinstance(given, pd.Index) else list(given)
