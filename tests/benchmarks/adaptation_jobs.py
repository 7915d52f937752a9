"""What it costs to hand the adaptation's jobs to the workers.

    python -m tests.benchmarks.adaptation_jobs [--workers 2] [--threads 64]

The jobs sleep, so that a few processes can stand for many cores. A row is a series of equal maps.
"""

import argparse
import json
import tempfile
import time
from functools import partial
from pathlib import Path

import psutil

import cpm_dask as cpm
from tests.processes import StockCluster, wait_until
from tests.service.scripted import Scripted

#: Jobs in a map, and the seconds of each.
CASES = [(8, 0.0), (8, 0.005), (8, 0.05), (128, 0.05), (256, 0.05), (1000, 0.05)]
SECONDS_EACH = 3.0


def sleep(seconds, target, job):
    time.sleep(seconds)
    return job


class Sleeper(Scripted):
    def play(self, executor):
        wait_until((self.folder / "go").exists)
        for number, (count, seconds) in enumerate(self.cases):
            began, maps = time.perf_counter(), 0
            while time.perf_counter() < began + SECONDS_EACH:
                executor.map(partial(sleep, seconds), range(count))
                maps += 1
            (self.folder / "row").write_text(json.dumps([maps, time.perf_counter() - began]))
            (self.folder / "row").rename(self.folder / f"row{number}")


def measure(folder, workers, threads):
    model, lanes = Sleeper(folder / "gates"), workers * threads
    model.cases = [case for case in CASES if case[0] * case[1] < SECONDS_EACH * lanes / 2]
    with StockCluster(folder, workers, threads=threads, OMP_NUM_THREADS="1") as cluster:
        processes = [psutil.Process(each.pid) for each in (cluster.scheduler, *cluster.workers)]

        def cpu():
            scheduler, *others = (sum(each.cpu_times()[:2]) for each in processes)
            return scheduler, sum(others)

        run = cpm.submit(model, client=cluster.client, pairs=1, store=folder / "run.zarr")
        wait_until(lambda: (run.status()["adaptation"] or {}).get("threads") == lanes)
        time.sleep(1)
        (model.folder / "go").touch()
        print("jobs  ms each  ms a map  ideal  threads busy  CPU ms a map: scheduler, workers")
        for number, (count, seconds) in enumerate(model.cases):
            before = cpu()
            wait_until((row := model.folder / f"row{number}").exists)
            maps, wall = json.loads(row.read_text())
            costs = (1e3 * (now - then) / maps for now, then in zip(cpu(), before, strict=True))
            print(
                f"{count:4}{1e3 * seconds:9.0f}{1e3 * wall / maps:10.1f}"
                f"{1e3 * seconds * -(-count // lanes):7.0f}"
                f"{maps * count * seconds / wall / lanes:14.0%}",
                "{:24.1f}{:9.1f}".format(*costs),
            )
        run.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--threads", type=int, default=64, help="of each worker")
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), **vars(parser.parse_args()))
