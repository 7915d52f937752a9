"""Memory on a cluster that stands: after many runs, and under a large model."""

import gc
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

import cpm_dask as cpm
from tests.benchmarks import comparison, report
from tests.processes import StockCluster

_SHORT = {"pairs": 2, "particles": 16, "adapt_particles": 64, "reference": "prior"}


def _holding(megabytes):
    table = np.random.default_rng(0).normal(size=megabytes * 125_000)
    return cpm.Model({"x": stats.norm()}, lambda p: -((p["x"] - table[0]) ** 2))


def many_runs(options):
    report.heading(
        f"Resident MB after {options.runs} runs of a 40 MB model, over those after two", "Client",
        "Scheduler", "Worker",
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as folder, StockCluster(Path(folder)) as cluster:
        processes = [
            psutil.Process(p and p.pid) for p in (None, cluster.scheduler, *cluster.workers)
        ]

        def after(runs):
            for _ in range(runs):
                with tempfile.TemporaryDirectory() as store:
                    cpm.submit(_holding(40), client=cluster.client, store=store, **_SHORT).result()
            time.sleep(3)
            gc.collect()
            return np.array([process.memory_info().rss for process in processes])

        first = after(2)
        report.row(*((after(options.runs - 2) - first) // 10**6).tolist())


def many_rows(options):
    report.heading(
        f"A regression of a million rows and 20 parameters, for {options.seconds:g} s", "Pairs",
        "Warnings", "Largest z of a mean", "MB a worker",
    )  # fmt: skip
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10**6, 20))
    y = x @ rng.standard_normal(20) + rng.standard_normal(len(x))
    model = cpm.Model(
        {"b": stats.norm(np.zeros(20))},
        lambda p: -0.5 * np.square(y - p["b"] @ x.T).sum(axis=1),
        gradient=lambda p: {"b": (y - p["b"] @ x.T) @ x},
    )
    truth = np.linalg.solve(x.T @ x + np.eye(20), x.T @ y)
    with warnings.catch_warnings(action="ignore"):
        found, _, peak = comparison.run(model, options.seconds, options.seed)
    rows = found["estimates"].values()
    z = [abs(row["mean"] - each) / row["mcse"] for row, each in zip(rows, truth, strict=False)]
    report.row(found["pairs"]["finished"], report.codes(found), max(z, default=None), peak // 10**6)
