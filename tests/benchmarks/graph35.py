"""How precise is the graph model within a budget, at the size of the paper's application?

    python -m tests.benchmarks.graph35 --budget 15min
    python -m tests.benchmarks.graph35 --budget 2min --table examples/data/wine.csv
    python -m tests.benchmarks.graph35 --budget 30min --simulate 100

The budget covers adaptation and tuning. CPU time and memory are those of this process and its
workers, so on a busy machine the report shows how much of the budget the run really had.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import cpm_dask as cpm

GRAPH35 = Path(__file__).parents[2] / "examples" / "data" / "graph35.csv"


def sparse_table(nodes, rows=500):
    """Normal rows, from a random graph with 1.2 edges for each node."""
    rng, edges = np.random.default_rng(0), round(1.2 * nodes)
    first, second = np.triu_indices(nodes, 1)
    chosen = rng.choice(len(first), edges, replace=False)
    precision = np.zeros((nodes, nodes))
    precision[first[chosen], second[chosen]] = rng.uniform(0.5, 1, edges) * rng.choice(
        [-1, 1], edges
    )
    precision += precision.T
    precision += np.eye(nodes) * (0.5 - np.linalg.eigvalsh(precision)[0])
    return rng.multivariate_normal(np.zeros(nodes), np.linalg.inv(precision), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", type=Path, default=GRAPH35)
    parser.add_argument("--simulate", type=int, metavar="NODES", help="Use a sparse random table.")
    parser.add_argument("--budget", default="1h")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-exchange", action="store_true")
    parser.add_argument("--store", help="Keep the run here.")
    flags = parser.parse_args()

    table = sparse_table(flags.simulate) if flags.simulate else pd.read_csv(flags.table)
    model = cpm.models.GaussianGraph(table, exchange=not flags.no_exchange)
    began = time.perf_counter()
    run = cpm.submit(
        model, budget=flags.budget, workers=flags.workers, seed=flags.seed, store=flags.store
    )
    result = run.result(progress=False)
    seconds = time.perf_counter() - began
    own, workers = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    cpu_seconds = sum(usage.ru_utime + usage.ru_stime for usage in (own, workers))
    peak_bytes = workers.ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    print(model)
    print(f"wall clock          {seconds:.0f} s on {flags.workers} worker(s)")
    print(f"CPU time            {cpu_seconds:.0f} s")
    print(f"worker's peak       {peak_bytes / 1e6:.0f} MB")
    print(f"pairs               {len(result.pairs())}")
    if len(result.pairs()):
        tuned = ("particles", "burn_in", "length", "lag", "final_moves")
        print("settings           ", ", ".join(f"{name}={result.settings[name]}" for name in tuned))
        print(f"largest edge error  {result.graph.edge_errors().max(axis=None):.4f}")
        print("log evidence        {:.2f} ± {:.2f}".format(*result.log_evidence))
        print(result.graph)
    for code, message in result.warnings:
        print(f"[{code}] {message}")


if __name__ == "__main__":
    main()
