"""What each method of a `Result` gives, as JSON values that any release can be held to."""

import csv
import json

import numpy as np
import pandas as pd
import xarray as xr


def _plain(value):
    if isinstance(value, xr.Dataset):
        return {name: array.values.tolist() for name, array in value.variables.items()}
    if isinstance(value, pd.Series):
        value = value.to_frame("values")
    columns = {str(name): column.tolist() for name, column in value.items()}
    return {"index": [str(label) for label in value.index], "columns": columns}


def answers(result, folder):
    """`folder` takes the files that are exported."""
    first, last = result.summary().index[0], int(result.pairs().index[-1])
    binned = result.credible_intervals().dropna().index[0]
    window = {"burn_in": 2, "length": 5}
    result.to_csv(folder / "summary.csv")
    result.to_netcdf(folder / "result.nc")
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        exported = pd.DataFrame(csv.DictReader(file)).set_index("statistic")
    tables = {
        "summary": result.summary(),
        "credible_intervals": result.credible_intervals(0.9),
        "histogram": result.histogram(binned),
        "pairs": result.pairs(),
        "meeting_times": result.meeting_times(),
        "total_variation_bound": result.total_variation_bound(),
        "autocorrelation_time": result.autocorrelation_time(),
        "reestimate": result.reestimate(**window),
        "variance_time": result.variance_time(first),
        "pair_estimates": result.pair_estimates(),
        "pair_estimates in a window": result.pair_estimates(**window),
        "convergence": result.convergence(first),
        "trace": result.trace(last),
        "to_xarray": result.to_xarray(),
        "to_netcdf": xr.load_dataset(folder / "result.nc"),
        "to_csv": exported[list(result.summary())].astype(float),
    }
    if result.settings.get("draws_mb"):
        tables["expect"] = result.expect({"cube": lambda p: next(iter(p.values())) ** 3})
    if first.startswith("edge"):
        for name in ("edge_probabilities", "edge_errors", "precision", "median_graph"):
            tables[f"graph.{name}"] = getattr(result.graph, name)()
    summary = result.to_dict()
    del summary["warnings"]
    found = {name: _plain(table) for name, table in tables.items()} | {
        "name": result.name,
        "unbiased": result.unbiased,
        "warnings": {warning.code: True for warning in result.warnings},
        "log_evidence": [result.log_evidence.mean, result.log_evidence.mcse],
        "settings": result.settings,
        "to_dict": summary,
    }
    return json.loads(json.dumps(found))


def assert_includes(found, pinned, where="answers"):
    """Every pinned value is there, to rounding. A later release may add keys and columns."""
    if isinstance(pinned, dict):
        assert set(pinned) <= set(found), where
        for key, value in pinned.items():
            assert_includes(found[key], value, f"{where} > {key}")
    elif np.asarray(pinned).dtype.kind == "f":
        if "credible_intervals" in where:  # A bound that was NaN may since have got a value.
            pinned = np.where(np.isnan(pinned), found, pinned)
        np.testing.assert_allclose(found, pinned, rtol=1e-9, atol=1e-12, err_msg=where, strict=True)
    else:
        assert found == pinned, where
