"""One model and many data sets: speed, scale, cross-validation and the average."""

import logging
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from scipy import integrate, stats

import cpm_dask as cpm
from cpm_dask.service.client.local_cluster import start_cluster, stop_cluster
from tests.benchmarks import comparison, report
from tests.frontends.imported.other_data import data_set, exact_elpd, folds_of, posterior
from tests.processes import StockCluster, wait_until

_ESS = 1000
#: A small, fixed cost for each fit.
_BRIEF = {
    "reference": "prior", "adapt_particles": 64, "particles": 32, "burn_in": 1, "length": 2,
    "lag": 1,
}  # fmt: skip
#: So that the service, and not the sampler, takes the time.
_BRIEFEST = _BRIEF | {"adapt_ess": 0.02, "adapt_correlation": 0.99, "final_moves": 0}


@contextmanager
def _on_two_workers():
    """`estimate`'s options."""
    client = start_cluster(comparison.WORKERS, "127.0.0.1:0")
    try:
        with warnings.catch_warnings(action="ignore", category=cpm.TrustWarning):
            yield {"client": client, "progress": False}
    finally:
        stop_cluster(client)


def _timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def _regression():
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    first = data_set(0, 20)
    with pm.Model() as model:
        x, beta = pm.Data("X", first["X"]), pm.Normal("beta", 0, 2, shape=2)
        pm.Normal("seen", x @ beta, observed=pm.Data("y", first["y"]), shape=x.shape[0])
    return model


def _nutpie_loop(compiled, sets, name, **options):
    """Each fit's draws."""
    import nutpie

    options |= {"cores": comparison.WORKERS, "progress_bar": False}
    return [
        nutpie.sample(compiled.with_data(**data), seed=seed, **options)["posterior"][name].values
        for seed, data in enumerate(sets, 1)
    ]


def small_fits(options):
    import nutpie

    report.heading(
        "300 regressions of 20 to 79 rows", "Sampler", "Seconds", "Flagged",
        "Intervals that cover", "Median effective draws", f"Fits with {_ESS:,}",
    )  # fmt: skip
    sets = [data_set(seed, 20 + seed % 60) for seed in range(300)]
    truth, source = np.array([posterior(**data)[0] for data in sets]), _regression()
    model = cpm.from_pymc(source)

    def fit(some, goal):
        models = {number: model.with_data(**data) for number, data in enumerate(some)}
        return cpm.estimate(models, seed=options.seed, **goal, **common)

    for name, goal in {f"ess={_ESS}": {"ess": _ESS}, "budget=20": {"budget": 20}}.items():
        with _on_two_workers() as common:
            fit(sets[:4], {"pairs": 2})
            results, seconds = _timed(fit, sets, goal)
        table = results.summary().loc[list(results)]
        covers = (table["ci_lower"] < truth.ravel()) & (truth.ravel() < table["ci_upper"])
        least = table["ess"].groupby("name").min()
        shares = f"{covers.mean():.1%}", least.median(), f"{(least >= _ESS).mean():.1%}"
        report.row(f"cpm_dask, {name}", seconds, len(results.doubtful), *shares)
    compiled = nutpie.compile_pymc_model(source)
    for name, given in {"nutpie, 2 chains": {"chains": 2}, "nutpie's defaults": {}}.items():
        import arviz

        draws, seconds = _timed(_nutpie_loop, compiled, sets, "beta", **given)
        least = np.array([min(arviz.ess(d[..., j], method="mean") for j in (0, 1)) for d in draws])
        report.row(name, seconds, None, None, np.median(least), f"{(least >= _ESS).mean():.1%}")


def cross_validation(options):
    report.heading(
        "Ten folds of a regression with 100 rows, at ess=2000", "Seconds", "Sum", "Its mcse",
        "Exact", "Largest z of a point", "Points within 1.96 mcse",
    )  # fmt: skip
    model, folds = cpm.from_pymc(_regression()), folds_of(data_set(1, 100), 10)
    with _on_two_workers() as common:
        cpm.cross_validate(model, folds[:2], ess=100, **common)
        table, seconds = _timed(
            cpm.cross_validate, model, folds, ess=2000, seed=options.seed, **common
        )
    z = np.abs(table["elpd"] - exact_elpd(folds)) / table["mcse"]
    sums = f"{table.attrs['elpd']:.3f}", table.attrs["mcse"], f"{exact_elpd(folds).sum():.3f}"
    report.row(seconds, *sums, z.max(), f"{(z < 1.96).mean():.0%}")


def thousands_of_fits(options):
    report.heading(
        "Many fits of two pairs each", "Fits", "Seconds", "Client's MB", "Scheduler's",
        "A worker's", "The store's", "Seconds to open and summarise",
    )  # fmt: skip
    model, common = cpm.from_pymc(_regression()), {"pairs": 2, "seed": options.seed, **_BRIEFEST}

    def models(count):
        return {number: model.with_data(**data_set(number, 5)) for number in range(count)}

    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as name, StockCluster(Path(name), 2) as cluster:
            cpm.submit(models(4), client=cluster.client, **common).result()
            pids, store = (None, cluster.scheduler.pid, cluster.workers[0].pid), Path(name) / "run"
            began, peaks = time.perf_counter(), np.zeros(3, int)
            run = cpm.submit(models(count), client=cluster.client, store=store, **common)
            while run.status()["phase"] != "finished":
                peaks = np.maximum(peaks, [psutil.Process(pid).memory_info().rss for pid in pids])
                time.sleep(0.5)
            seconds, size = (
                time.perf_counter() - began,
                sum(f.stat().st_size for f in store.rglob("*")),
            )
            opening = _timed(lambda store=store: cpm.load(store).summary())[1]
            report.row(count, seconds, *(peaks // 10**6).tolist(), size // 10**6, opening)
    _killed_and_resumed(models(10_000), common)


def _killed_and_resumed(models, common):
    with tempfile.TemporaryDirectory() as name:
        store = Path(name) / "run"

        def committed():
            return {file.name for file in store.glob("fits/*-plan.bin")}

        with StockCluster(Path(name) / "first", 2) as cluster:
            run = cpm.submit(models, client=cluster.client, store=store, **common)
            wait_until(lambda: time.sleep(1) or run.status()["fit_counts"]["waiting"] < 5000, 3600)
            cluster.scheduler.kill()
        before = committed()
        with _on_two_workers() as options:
            results = cpm.resume(store, **options)
        after, answered = committed(), results.summary()["mean"].notna().sum() // 2
        print(
            f"\nKilled with {len(before):,} fits in the store, of which {len(before & after):,} "
            f"were kept. After the resume, {answered:,} fits have an estimate, and "
            f"{len(after) - len(models)} were computed twice."
        )


def _mean_scale(y):
    """The posterior mean of τ, for τ ~ HalfNormal(1) and y ~ N(0, 1 + τ²)."""
    tau = np.linspace(0, 8, 801)
    density = stats.norm.pdf(tau) * stats.norm.pdf(y[:, None], 0, np.hypot(1, tau)).prod(axis=0)
    return integrate.simpson(tau * density) / integrate.simpson(density)


def averages(options):
    import nutpie
    import pymc as pm

    report.heading(
        "The mean of a group scale, over 2,000 data sets", "Sampler", "Seconds", "Error", "mcse",
        "z", "Warnings",
    )  # fmt: skip
    rng = np.random.default_rng(0)
    sets = [{"y": rng.normal(0, np.hypot(1, rng.normal()), 8)} for _ in range(2000)]
    truths = np.array([_mean_scale(**data) for data in sets])
    with pm.Model() as source:
        effects = pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=8)
        pm.Normal("seen", effects, observed=pm.Data("y", sets[0]["y"]))
    model, settings = cpm.from_pymc(source), {"pairs": 2, "seed": options.seed, **_BRIEF}

    def fit(some):
        models = {number: model.with_data(**data) for number, data in enumerate(some)}
        return cpm.estimate(models, var_names=["tau"], **settings, **common).average()

    def row(name, seconds, error, mcse, codes=None):
        report.row(name, seconds, f"{error:.4f}", f"{mcse:.4f}", f"{error / mcse:.1f}", codes)

    with _on_two_workers() as common:
        fit(sets[:4])
        table, seconds = _timed(fit, sets)
    codes = ", ".join(dict(table.attrs["warnings"])) or "none"
    row("cpm_dask", seconds, table["mean"]["tau"] - truths.mean(), table["mcse"]["tau"], codes)
    compiled = nutpie.compile_pymc_model(source)
    for length in (20, 1000):
        given = {"chains": 2, "tune": length, "draws": length}
        draws, seconds = _timed(_nutpie_loop, compiled, sets, "tau", **given)
        errors = np.mean(draws, axis=(1, 2)) - truths
        row(f"nutpie, 2 chains of {length} + {length}", seconds, errors.mean(), stats.sem(errors))
