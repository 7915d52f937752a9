"""A result as an xarray dataset, with attributes that netCDF can hold."""

import json

import numpy as np
import xarray as xr

from cpm_dask.analysis.estimates import COLUMNS, INTERVAL_NOTE
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.records import FIELDS


def to_dataset(study: FinishedRun) -> xr.Dataset:
    """`Result.to_xarray`."""
    facts, findings = study.facts, study.findings
    dataset = xr.Dataset(
        coords={
            "statistic": np.array(findings.names, dtype=str),
            "pair": study.pairs.index.to_numpy(),
        },
        attrs={
            "name": facts.name,
            "note": INTERVAL_NOTE,
            "created": facts.created,
            "trusted": int(findings.trusted),
            "doubtful": json.dumps(findings.doubtful),
            "unbiased": int(findings.unbiased),
            "log_evidence": findings.log_evidence.mean,
            "log_evidence_mcse": findings.log_evidence.mcse,
            "warnings": json.dumps([warning._asdict() for warning in findings.warnings]),
            "settings": json.dumps(facts.settings),
            "model": json.dumps(facts.model),
            "versions": json.dumps(facts.versions),
        },
    )
    for (name, description), values in zip(COLUMNS.items(), findings.table.T, strict=True):
        dataset[name] = ("statistic", values.copy(), {"description": description})
    dataset["estimate"] = (
        ("pair", "statistic"),
        study.source.estimates(list(range(len(findings.names)))),
        {"description": "each pair's own estimate; after a budget their plain mean is biased"},
    )
    for name in ("lane", "meeting_time", "moves", "seconds"):
        values = study.pairs[name].to_numpy(
            dtype=float if name in ("moves", "seconds") else np.int32
        )
        dataset[name] = ("pair", values, {"description": FIELDS[name]})
    return dataset
