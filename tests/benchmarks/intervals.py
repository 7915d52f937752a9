"""How often 95% intervals cover the truth, over seeded runs with default tuning.

Each run is what `estimate(model, pairs=..., seed=...)` computes, to the bit, without a cluster.
"""

import argparse
import os

os.environ["OMP_NUM_THREADS"] = "1"

from tests import problems
from tests.local import find_locally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--pairs", type=int, default=16)
    arguments = parser.parse_args()
    for problem in (problems.normal, problems.two_modes):
        model, truth = problem()
        covered = warned = 0
        for seed in range(arguments.runs):
            answer = find_locally(model, arguments.pairs, seed=seed).to_json()
            row = answer["estimates"]["x"]
            covered += row["ci_lower"] <= truth["x"] <= row["ci_upper"]
            warned += bool(answer["warnings"])
        share = covered / arguments.runs
        print(f"{problem.__name__}: {share:.1%} of {arguments.runs} runs; {warned} had a warning")


if __name__ == "__main__":
    main()
