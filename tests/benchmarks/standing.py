"""A cluster that stands: its memory after many runs and under large models, and distant hosts."""

import gc
import json
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import numpy as np
import psutil
from scipy import stats

import cpm_dask as cpm
from tests.benchmarks import comparison, report
from tests.hosts import network
from tests.hosts.bed import HOSTS, WEED, Bed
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


def _on_one_worker(title, models, seconds):
    """Each model in turn, with the worker's peak of memory and how late it is free again."""
    report.heading(title, "Model", "Pairs", "Warnings", "Largest z", "MB", "Seconds late")
    comparison.compile_kernels()
    for name, make in models.items():
        with tempfile.TemporaryDirectory() as folder, StockCluster(Path(folder)) as cluster:
            (model, truth), store = make(), Path(folder) / "run.zarr"
            cpm.submit(_holding(1), client=cluster.client, **_SHORT).result()
            run = cpm.submit(model, client=cluster.client, store=store, budget=seconds, seed=1)
            end, found = time.monotonic() + seconds, run.result().to_dict()
            cluster.client.submit(int).result()
            late = time.monotonic() - end
            (peak,) = cluster.client.run(lambda: getrusage(RUSAGE_SELF).ru_maxrss).values()
        rows = zip(found["estimates"].values(), truth, strict=False)
        z = max(
            (abs(row["mean"] - mean) / (row["mcse"] or np.nan) for row, mean in rows), default=None
        )
        report.row(name, found["pairs"]["finished"], report.codes(found), z, peak // 1000, late)


def _regression():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10**6, 20))
    y = x @ rng.standard_normal(20) + rng.standard_normal(len(x))
    return x, y, np.linalg.solve(x.T @ x + np.eye(20), x.T @ y)


def _in_numpy():
    x, y, truth = _regression()
    return cpm.Model(
        {"b": stats.norm(np.zeros(20))},
        lambda p: -0.5 * np.square(y - p["b"] @ x.T).sum(axis=1),
        gradient=lambda p: {"b": (y - p["b"] @ x.T) @ x},
    ), truth


def _in_pymc():
    import pymc as pm

    x, y, truth = _regression()
    with pm.Model() as model:
        pm.Normal("y", pm.math.dot(x, pm.Normal("b", shape=20)), observed=y)
    return cpm.from_pymc(model), truth


def many_rows(options):
    models = {"numpy": _in_numpy} | ({"pymc": _in_pymc} if find_spec("pymc") else {})
    title = f"A million rows and 20 parameters, for {options.seconds:g} s"
    _on_one_worker(title, models, options.seconds)


def _wide(size, *, has_gradient):
    gradient = (lambda p: {"x": -2 * p["x"]}) if has_gradient else None
    prior = {"x": stats.norm(np.zeros(size))}
    return cpm.Model(prior, lambda p: -np.square(p["x"]).sum(1), gradient=gradient), np.zeros(size)


def _many_statistics():
    factors = np.linspace(1, 2, 19_000)
    statistics = {"s": lambda p: p["x"][:, None] * factors}
    return cpm.Model({"x": stats.norm()}, lambda p: -(p["x"] ** 2), statistics), [0]


def many_values(options):
    models = {
        "8,000 parameters": partial(_wide, 8000, has_gradient=True),
        "8,000, with no gradient": partial(_wide, 8000, has_gradient=False),
        "20,000 parameters": partial(_wide, 20_000, has_gradient=True),
        "19,000 statistics": _many_statistics,
    }
    _on_one_worker(f"Wide models, for {options.seconds / 3:g} s", models, options.seconds / 3)


def distant(options):
    """The same run on the hosts of `tests/hosts`, with and without a delay between them."""
    if not (network.can_be_made() and WEED.exists()):
        print("<!-- distant is left out: it needs network namespaces, and `make seaweedfs` -->")
        return
    seconds, counts = 2 * options.seconds, []
    report.heading(
        f"Pairs of 1.6 s on three hosts, for {seconds:g} s", "Delay each way, ms", "Pairs",
        "Share", "Seconds to the result",
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as name, network.Network(Path(name), HOSTS) as hosts:
        bed = Bed(hosts, PAUSE="0.4")

        def run(store, goal):
            command = bed.run_model(f"s3://bucket/{store}", goal, "--json")
            return json.loads(command.finish())["pairs"]["finished"]

        run("first", "--pairs=3")
        for delay in (0, 50):
            with hosts.delayed(delay / 1000) if delay else nullcontext():
                began = time.monotonic()
                counts.append(run(delay, f"--budget={seconds}"))
            report.row(delay, counts[-1], f"{counts[-1] / counts[0]:.0%}", time.monotonic() - began)
