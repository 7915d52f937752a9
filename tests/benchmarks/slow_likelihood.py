"""A black box of one draw at a time. It sleeps, so that two cores can stand for many."""

import os
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from scipy import stats

import cpm_dask as cpm
from cpm_dask.adaptation.adapt import tune
from cpm_dask.executor import LocalExecutor
from cpm_dask.settings import Goal, Settings
from tests.benchmarks import nested, report
from tests.benchmarks.calibration.runs import Pairs
from tests.benchmarks.suite.problem import by_row, normal_log_density, problem
from tests.processes import StockCluster

CALL_SECONDS = 0.05
THREADS = (8, 32, 128)
EFFECTIVE_DRAWS = 1000
ERRORS_AS_DRAWS = (1000, 25_000)
#: Every parameter has a posterior sd of 1.
TARGET_MCSE = EFFECTIVE_DRAWS**-0.5


def in_a_box(name, log_likelihood, means):
    size = len(means)
    truth = {
        "means": by_row(x=means),
        "sds": by_row(x=np.ones(size)),
        "log_evidence": -size * np.log(50),
    }
    return problem(name, {"x": stats.uniform(np.full(size, -25), 50)}, log_likelihood, truth)


def elliptical(size):
    """Neighbouring parameters correlate at 0.9."""
    means = np.linspace(-3, 3, size)

    def log_likelihood(p):
        x = p["x"] - means
        steps = normal_log_density(x[:, 1:], 0.9 * x[:, :-1], np.sqrt(0.19))
        return normal_log_density(x[:, 0], 0, 1) + steps.sum(axis=1)

    return in_a_box(f"elliptical, {size}", log_likelihood, means)


def curved(size):
    """Each odd parameter lies within an sd of 0.3 of a parabola in the one before it."""
    bend = np.sqrt((1 - 0.3**2) / 2)

    def log_likelihood(p):
        even, odd = p["x"][:, ::2], p["x"][:, 1::2]
        ridges = normal_log_density(odd, bend * (even[:, : size // 2] ** 2 - 1), 0.3)
        return normal_log_density(even, 0, 1).sum(axis=1) + ridges.sum(axis=1)

    return in_a_box(f"curved, {size}", log_likelihood, np.zeros(size))


COUNTED = [(shape, size) for size in (5, 15) for shape in (elliptical, curved)]


@contextmanager
def cluster_of(threads, workers=2):
    """Gives a function that runs a problem, and returns its answer, its calls and its seconds."""
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", cpm.TrustWarning)
        with StockCluster(Path(name), workers, threads=threads // workers) as cluster:
            scheduler = psutil.Process(cluster.scheduler.pid)

            def run(case, call_seconds, **goal):
                folder, vectorized = Path(tempfile.mkdtemp(dir=name)), case.log_likelihood
                calls, files = folder / "calls", {}

                def log_likelihood(p):
                    time.sleep(call_seconds)
                    if (own := os.getpid()) not in files:
                        files[own] = os.open(calls, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
                    os.write(files[own], b".")
                    return vectorized({"x": p["x"][None]})[0]

                model = cpm.Model(case.prior, log_likelihood, vectorized=False)
                began, _ = time.monotonic(), scheduler.cpu_percent()
                handle = cpm.submit(model, client=cluster.client, store=folder / "run.zarr", **goal)
                while handle.status()["phase"] in ("adapting", "tuning"):
                    time.sleep(0.1)
                to_adapt, result = calls.stat().st_size, handle.result()
                seconds, answer = time.monotonic() - began, result.to_dict()
                answer["adapting"] = result.pairs()["started"].min()
                answer |= {"calls to adapt": to_adapt, "scheduler": scheduler.cpu_percent() / 100}
                return answer, calls.stat().st_size, seconds

            run(elliptical(2), 0, pairs=2, seed=0)  # Loads and compiles.
            yield run


def accuracy(case, answer):
    if not answer["estimates"]:
        return None, None, report.codes(answer)
    z = np.abs([*case.z_scores(answer).values(), case.evidence_z_score(answer)]).max()
    return case.effective_draws(answer), f"{z:.1f}", report.codes(answer)


ACCURACY = ("Least effective draws", "Largest z", "Warnings")


def busy(options):
    case, seconds, before = elliptical(5), 2 * options.seconds, np.nan
    report.heading(
        f"5 parameters at 50 ms a call, for {seconds:g} s",
        "Threads", "Adapting, s", "Calls", "Threads' time in the likelihood", "Calls grow by",
        *ACCURACY,
    )  # fmt: skip
    for lanes in THREADS:
        with cluster_of(lanes) as run:
            answer, count, _ = run(case, CALL_SECONDS, budget=seconds, seed=options.seed)
        share = f"{count * CALL_SECONDS / (lanes * seconds):.0%}"
        report.row(
            lanes, answer["adapting"], f"{count:,}", share, count / before, *accuracy(case, answer)
        )
        before = count


def crowd(options):
    case, seconds, lanes, call_seconds = elliptical(5), 3 * options.seconds, 1000, 0.25
    report.heading(
        f"{lanes:,} threads at {1000 * call_seconds:g} ms a call, for {seconds:g} s",
        "Adapting, s", "Threads' time in the likelihood", "Once pairs have begun",
        "Scheduler's share of a core", *ACCURACY,
    )  # fmt: skip
    with cluster_of(lanes, workers=4) as run:
        answer, count, _ = run(case, call_seconds, budget=seconds, seed=options.seed)
    sampled = (count - answer["calls to adapt"]) / (seconds - answer["adapting"])
    shares = count / seconds * call_seconds / lanes, sampled * call_seconds / lanes
    shown = (f"{share:.0%}" for share in (*shares, answer["scheduler"]))
    report.row(answer["adapting"], *shown, *accuracy(case, answer))


def threads(options):
    case = elliptical(5)
    report.heading(
        "Time to a given error, for 5 parameters at 50 ms a call",
        "Error, as draws", "Threads", "Seconds", "Faster by", "Adapting, s", "Calls",
        "Threads' time in the likelihood", *ACCURACY,
    )  # fmt: skip
    before = dict.fromkeys(ERRORS_AS_DRAWS, np.nan)
    for lanes in THREADS:
        with cluster_of(lanes) as run:
            for draws in ERRORS_AS_DRAWS:
                goal = {"target_mcse": draws**-0.5, "seed": options.seed}
                answer, count, took = run(case, CALL_SECONDS, **goal)
                report.row(
                    f"{draws:,}", lanes, took, before[draws] / took, answer["adapting"],
                    f"{count:,}", f"{count * CALL_SECONDS / (lanes * took):.0%}",
                    *accuracy(case, answer),
                )  # fmt: skip
                before[draws] = took


def nautilus(case, saved):
    return saved.get(
        f"nautilus's calls on {case.name}", lambda: nested.nautilus_calls(case, EFFECTIVE_DRAWS)
    )


def count_calls(case, seed):
    """What `estimate(target_mcse=...)` does, in this process: the answer, and the calls of its
    adaptation and in all. The size of a cluster changes neither."""
    made = []

    def log_likelihood(p):
        made.append(None)
        return case.log_likelihood({"x": p["x"][None]})[0]

    model, given = (
        cpm.Model(case.prior, log_likelihood, vectorized=False),
        Settings.parse({"seed": seed}),
    )
    model.check()
    spec = tune(model, given, Goal(target_mcse=TARGET_MCSE), LocalExecutor(model))
    adapting, pairs = len(made), [cpm.run_pair(spec, j) for j in range(spec.schedule.pairs)]
    return Pairs(spec, given, pairs).found.to_json(), adapting, len(made)


def calls(options):
    report.heading(
        f"Likelihood calls for {EFFECTIVE_DRAWS:,} effective draws",
        "Posterior", "Adapting", "In all", *ACCURACY, "nautilus's calls", "Its effective draws",
    )  # fmt: skip
    for case in (shape(size) for shape, size in COUNTED):
        peer = nautilus(case, options.saved) or dict.fromkeys(["calls", "effective_draws"])
        answer, adapting, count = count_calls(case, options.seed)
        report.row(
            case.name, f"{adapting:,}", f"{count:,}", *accuracy(case, answer),
            peer["calls"] and f"{peer['calls']:,}", peer["effective_draws"],
        )  # fmt: skip
