"""The graph model beside BDgraph, on one table and one prior. It needs R with that package.

    apt-get install r-cran-bdgraph
    python -m tests.benchmarks.graph_peer --table examples/data/graph35.csv --edge-prior 0.1

Each method gives independent replicates on one core. Variance × time is the variance of an edge's
estimate times the CPU seconds of a replicate: BDgraph's burn-in counts, and so does the adaptation,
spread over the pairs.
"""

import argparse
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

import cpm_dask as cpm

WINE = Path(__file__).parents[2] / "examples" / "data" / "wine.csv"
#: For each replicate it prints "=", the CPU seconds, and the edges in the order of the summary.
PROGRAM = """
given <- commandArgs(TRUE)
y <- scale(as.matrix(read.csv(given[1])))
iterations <- as.integer(given[4])
for (seed in seq_len(as.integer(given[5]))) {
  set.seed(seed)
  seconds <- system.time(fit <- BDgraph::bdgraph(
    crossprod(y), n = nrow(y), g.prior = as.numeric(given[2]), df.prior = 3, algorithm = given[3],
    iter = iterations, burnin = iterations %/% 5, cores = 1, verbose = FALSE))
  links <- t(fit$p_links)
  used <- seconds[["user.self"]] + seconds[["sys.self"]]
  cat("\\n=", used, links[lower.tri(links)], "\\n")
}
"""


def own_replicates(flags):
    model = cpm.models.GaussianGraph(pd.read_csv(flags.table), graph_prior=flags.edge_prior)
    settings = {"particles": 64, "burn_in": 0, "length": flags.length, "lag": 1}
    tiny = cpm.models.GaussianGraph(np.eye(3))
    cpm.run_pair(cpm.adapt(tiny, seed=0, **settings), 0)  # Compile before the clock starts.
    began = time.process_time()
    spec = cpm.adapt(model, seed=1, **settings)
    pairs = [cpm.run_pair(spec, index).estimate for index in range(flags.replicates)]
    edges = pd.DataFrame(pairs).filter(regex=r"^edge\[").to_numpy()
    return edges, (time.process_time() - began) / flags.replicates


def peer_replicates(flags, algorithm):
    given = (flags.table, flags.edge_prior, algorithm, flags.iterations, flags.replicates)
    command = ["Rscript", "-e", PROGRAM, *map(str, given)]
    printed = subprocess.check_output(command, text=True).splitlines()
    lines = np.loadtxt([line[1:] for line in printed if line.startswith("=")])
    return lines[:, 1:], lines[:, 0].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", type=Path, default=WINE)
    parser.add_argument("--edge-prior", type=float, default=0.2)
    parser.add_argument("--replicates", type=int, default=16)
    parser.add_argument("--length", type=int, default=1, help="of a pair")
    parser.add_argument("--iterations", type=int, default=10_000, help="of a BDgraph chain")
    parser.add_argument("--algorithms", nargs="+", default=["bdmcmc", "rjmcmc"])
    flags = parser.parse_args()
    if shutil.which("Rscript") is None:
        parser.error("This benchmark needs R and its package BDgraph.")

    runs = {"cpm_dask": own_replicates(flags)}
    runs |= {f"BDgraph {name}": peer_replicates(flags, name) for name in flags.algorithms}
    own, rows = runs["cpm_dask"][0], {}
    for name, (edges, seconds) in runs.items():
        variances, gaps = edges.var(axis=0, ddof=1), np.abs(edges.mean(axis=0) - own.mean(axis=0))
        errors = np.sqrt((variances + own.var(axis=0, ddof=1)) / flags.replicates)
        rows[name] = {
            "seconds": seconds,
            "mean var × time": variances.mean() * seconds,
            "largest var × time": variances.max() * seconds,
            "mean gap": gaps.mean(),
            "largest gap": gaps.max(),
            "its error": errors[gaps.argmax()],
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
