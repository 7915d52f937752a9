"""The benchmarks that start clusters."""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import cpm_dask as cpm
from tests import problems
from tests.statistical import ROOT

BARE = """
from distributed import LocalCluster
if __name__ == "__main__":
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback):
        print("ready", flush=True)
"""


def start_up():
    """Seconds from a new process to a bare cluster, and to a run whose clock has started."""

    def bare(folder):
        (folder / "bare.py").write_text(BARE)
        began = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, folder / "bare.py"], stdout=subprocess.PIPE
        ) as process:
            process.stdout.readline()
            return time.perf_counter() - began

    def run(folder):
        command = [
            sys.executable,
            "-m",
            "cpm_dask",
            "run",
            "mixture",
            ROOT / "examples/data/mixture.csv",
        ]
        command += ["--budget", "1s", "--workers", "2", "--dashboard-address", "127.0.0.1:0"]
        began = time.time()
        subprocess.run([*command, "--store", folder / "run.zarr"], capture_output=True, check=True)
        # The adaptation's own result marks its end, and it takes under a tenth of a second.
        return (folder / "run.zarr/run/spec.bin").stat().st_mtime - began

    times = {bare: [], run: []}
    for _ in range(4):
        for measure, values in times.items():
            with tempfile.TemporaryDirectory() as folder:
                values.append(measure(Path(folder)))
    cluster, ours = (np.median(values[1:]) for values in times.values())
    print(
        f"Start-up: {ours:.1f} s, {ours / cluster:.1f}× a bare cluster's {cluster:.1f} s (target 2)"
    )


def pairs_a_second(seconds):
    """With no cluster and no store."""
    spec = cpm.adapt(problems.mixture()[0], seed=1)
    cpm.run_pair(spec, 0)
    count, began = 0, time.perf_counter()
    while time.perf_counter() - began < seconds:
        cpm.run_pair(spec, count := count + 1)
    return count / (time.perf_counter() - began)


def pairs_within(budget, workers):
    with tempfile.TemporaryDirectory() as folder:
        return cpm.estimate(
            problems.mixture()[0], budget=budget, seed=1, workers=workers, store=folder,
            dashboard_address="127.0.0.1:0", progress=False,
        ).pairs()  # fmt: skip


def workers():
    share = pairs_within(120, 2)["seconds"].sum() / (2 * 120)
    print(f"2 workers for two minutes: {share:.1%} of their time in pairs (target 90%)")
    # A shared machine's speed drifts over minutes, so each side's two minutes are interleaved.
    moves = [[pairs_within(20, count)["moves"].sum() for count in (2, 1)] for _ in range(6)]
    print(f"Throughput: {np.divide(*np.sum(moves, axis=0)):.2f}× one worker's (target 1.8×)")
    with ProcessPoolExecutor(2) as pool:
        rounds = [[sum(pool.map(pairs_a_second, [3] * n)) for n in (2, 1)] for _ in range(5)]
    print(f"This machine's own limit, with no Dask: {np.divide(*np.sum(rounds, axis=0)):.2f}×")
